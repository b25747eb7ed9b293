"""Instrumental-variable and GMM econometrics at simulation scale, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxgmm import moved_classes, source
from jaxgmm.errors import CheckpointError, EstimationError, InputError, JaxgmmError, JaxgmmWarning

if TYPE_CHECKING:
    from jaxgmm import designs, kernels
    from jaxgmm.inputs.instrument_moments import instrument_moments
    from jaxgmm.kernels.core.status import Status
    from jaxgmm.models.dynamic_panel import DynamicPanel
    from jaxgmm.models.gmm import GMM
    from jaxgmm.models.iv import IV
    from jaxgmm.results.side_by_side import table
    from jaxgmm.simulation.bootstrap import bootstrap
    from jaxgmm.simulation.result import load
    from jaxgmm.simulation.sweep import sweep

__version__ = source.VERSION
__all__ = [
    "GMM",
    "IV",
    "CheckpointError",
    "DynamicPanel",
    "EstimationError",
    "InputError",
    "JaxgmmError",
    "JaxgmmWarning",
    "Status",
    "bootstrap",
    "designs",
    "instrument_moments",
    "kernels",
    "load",
    "sweep",
    "table",
]

moved_classes.register()

# Names load on first use, so that `jaxgmm --help` need not import JAX.
_MODULES = {"kernels": "jaxgmm.kernels", "designs": "jaxgmm.designs"}
_MEMBERS = {
    "DynamicPanel": "jaxgmm.models.dynamic_panel",
    "GMM": "jaxgmm.models.gmm",
    "instrument_moments": "jaxgmm.inputs.instrument_moments",
    "IV": "jaxgmm.models.iv",
    "Status": "jaxgmm.kernels.core.status",
    "bootstrap": "jaxgmm.simulation.bootstrap",
    "table": "jaxgmm.results.side_by_side",
    "load": "jaxgmm.simulation.result",
    "sweep": "jaxgmm.simulation.sweep",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(_MODULES[name])
    if name in _MEMBERS:
        return getattr(import_module(_MEMBERS[name]), name)
    raise AttributeError(f"module 'jaxgmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
