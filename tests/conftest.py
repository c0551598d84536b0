import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

# Compiling is the main cost of the tests, so LLVM does not optimise unless a test asks. With XLA_FLAGS set, even to
# nothing, they compile as users do.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1"
    # XLA's older code generator takes half as long. An unknown flag is fatal, and later versions lack this one.
    if version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
# OpenBLAS's threads spin while they wait, which starves the other worker. It reads this when it is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)

MAPPINGS = Path("/proc/self/maps")
# About half of Linux's default limit.
MOST_MAPPINGS = 35_000
# With the files that mark themselves, these make the subset that `-m quick` runs in about a minute.
QUICK = {"test_layers.py", "test_minimize.py", "test_line_searches.py", "test_trust_steps.py", "test_program_size.py"}


def pytest_configure(config):
    """All the processes of one run share what they compile. The folder is new at each run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="karush-compiled-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name in QUICK:
            item.add_marker(pytest.mark.quick)


@pytest.fixture(scope="module", autouse=True)
def tidy_caches():
    """Compiled programs are dropped before they use up the memory mappings that Linux allows a process.

    The rest of JAX's caches hold millions of objects, which Python's collector would otherwise visit again and again.
    """
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        gc.unfreeze()
        jax.clear_caches()
    gc.collect()
    gc.freeze()


@pytest.fixture
def optimised():
    """For a test that spends longer on solving than on compiling, or that depends on how its function is rounded."""
    earlier = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", earlier)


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
