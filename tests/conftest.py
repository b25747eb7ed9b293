import jax
import pytest


@pytest.fixture
def float64():
    """Kernels follow JAX's precision. Models and sweeps set it themselves, and go without this."""
    with jax.enable_x64():
        yield
