import os

import jax
import numpy as np
import pytest

# Compiling is the main cost of the tests, and XLA's older code generator takes half as long. An unknown flag
# is fatal, so only versions known to have this one get it.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def hs71():
    """Problem 71 of Hock and Schittkowski (1981). Every test that uses it as it is shares one compiled solver."""
    return dict(
        fun=lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        x0=np.array([1.0, 5.0, 5.0, 1.0]),
        eq=lambda x: x @ x - 40,
        ineq=lambda x: x.prod() - 25,
        lower=1.0,
        upper=5.0,
    )


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
