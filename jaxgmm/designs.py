"""Data-generating processes for the experiments that `jaxgmm.sweep` runs."""

from jaxgmm.simulation.designs import *  # noqa: F403
from jaxgmm.simulation.designs import __all__ as __all__
