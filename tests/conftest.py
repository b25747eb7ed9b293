import os

import jax
import pytest

# The suite's time is nearly all compilation, which this older code generator almost halves.
if jax.__version_info__[:2] == (0, 10):
    os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(autouse=True)
def compile_quickly(request):
    """Only tests that simulate at length gain more from XLA's optimiser than it costs."""
    jax.config.update("jax_disable_most_optimizations", "simulates" not in request.keywords)


@pytest.fixture
def float64():
    """Kernels follow JAX's precision. Models and sweeps set it themselves, and go without this."""
    with jax.enable_x64():
        yield
