import gc
import os
import time
from importlib.metadata import version

# Nearly all of the suite's time is compilation, so XLA is asked to optimise little.
flags = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000, 50, 100)  # tracing makes many small objects, and collecting them took a third of its time

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering need not copy a traceback for each operation
jax.config.update("jax_num_cpu_devices", 4)


def pytest_addoption(parser):
    parser.addoption("--deadline", type=float, default=np.inf, help="a Unix time, after which no test is started")


def pytest_runtest_setup(item):
    if time.time() > item.config.getoption("--deadline"):
        pytest.skip("not started before --deadline")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each one holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(params=[64, 32])
def tol(request):
    """Runs the test in each of JAX's precisions, and gives the accuracy to expect."""
    with jax.enable_x64(request.param == 64):
        yield 1e-6 if request.param == 64 else 1e-3


@pytest.fixture
def draw():
    """Gives seeded normal arrays of any shape."""
    rng = np.random.default_rng(0)
    return lambda *shape: jnp.asarray(rng.normal(size=shape))
