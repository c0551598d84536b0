"""The split of the directions, against SciPy's null space and NumPy's pseudo-inverse."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from karush._linalg import null_space

pytestmark = pytest.mark.quick
split = jax.jit(lambda *arguments: null_space.split(*arguments, 1e-13))
IS_FREE = np.array([True, True, False, True, True, True])
NORMALS = np.random.default_rng(0).normal(size=(4, 6))


@pytest.mark.parametrize("scales", [np.ones(4), np.array([1e-200, 1, 1e200, 1e-8])])
def test_the_rows_are_the_null_space_and_the_pseudo_inverse(scales):
    found = split(scales[:, None] * NORMALS, np.array([1, 0, 2, 1]), IS_FREE)
    taken = NORMALS[[0, 2, 3]]
    basis = scipy.linalg.null_space(np.vstack([taken, np.eye(6)[2]]))
    assert_allclose(found.null_rows.T @ found.null_rows, basis @ basis.T, atol=1e-14)

    changes = np.array([1.0, 2, 3, 4])
    assert_allclose(found.move(scales * changes), np.linalg.pinv(taken * IS_FREE) @ changes[[0, 2, 3]], atol=1e-13)
    # The variable that is not free moves alone, and the others keep the constraints.
    assert found.rows[2, 2] == 1
    assert_allclose(taken @ found.rows[2], 0, atol=1e-14)


def test_a_normal_that_depends_on_those_of_higher_priority_is_left_out():
    """After the first two, the rows hold rounding errors along the third. They must not pass for a pivot."""
    normals = np.zeros((4, 6))
    normals[:, :3] = [[1, 0, 0], [0.3, 0.7, 0], [0.9, -0.1, 0], [0, 0, 1]]
    found = split(normals, np.array([1, 2, 2, 1]), IS_FREE)
    assert sorted(found.owners.tolist()) == [-1, -1, -1, -1, 1, 2] and found.is_null.sum() == 3
