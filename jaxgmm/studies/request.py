"""What the command line asks of a study."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jaxgmm.simulation.sweep import SweepResult, sweep
from jaxgmm.studies.figures import Figure

Outputs = Iterator[tuple[str, pd.DataFrame | Figure]]  # each with the stem of its file's name


@dataclass(frozen=True)
class Request:
    """The tables and figures that are wanted, and how to simulate them."""

    wanted: tuple[str, ...]
    replications: int | None = None
    seed: int = 0
    data: Path | None = None

    def sweep(
        self, experiment: Callable[..., Any], grid: Mapping[str, Any], default: int, **options: Any
    ) -> SweepResult:
        """Run a sweep, with the paper's number of replications unless another was asked for."""
        count = default if self.replications is None else self.replications
        return sweep(experiment, grid, count, self.seed, **options)
