"""What the command line asks of a study."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jaxgmm.engine.captured import captured
from jaxgmm.simulation.grid import Grid
from jaxgmm.simulation.job import Experiment
from jaxgmm.simulation.result import SweepResult
from jaxgmm.simulation.sweep import sweep
from jaxgmm.studies.figures import Figure

Outputs = Iterator[tuple[str, pd.DataFrame | Figure]]  # each with the stem of its file's name


@dataclass(frozen=True)
class Request:
    """The tables and figures that are wanted, and how to simulate them."""

    wanted: tuple[str, ...]
    replications: int | None = None
    seed: int = 0
    data: Path | None = None
    checkpoint: Path | None = None  # each experiment gets a folder in it
    options: Mapping[str, Any] = field(default_factory=dict)  # further arguments of `sweep`

    def sweep(
        self, experiment: Experiment, grid: Grid, default: int, **options: Any
    ) -> SweepResult:
        """Run a sweep, with the paper's number of replications unless another was asked for."""
        count = default if self.replications is None else self.replications
        if self.checkpoint is not None:
            function = getattr(experiment, "func", experiment)
            bound = hashlib.sha256(repr(captured(experiment)).encode()).hexdigest()[:8]
            name = f"{function.__module__.removeprefix('jaxgmm.studies.')}.{function.__name__}"
            options["checkpoint"] = self.checkpoint / f"{name}-{bound}"
        return sweep(experiment, grid, count, self.seed, **options, **self.options)
