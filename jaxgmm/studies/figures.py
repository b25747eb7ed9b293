"""A study's figures: panels of curves, described as data and drawn with matplotlib."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

_STYLES = ("-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (8, 2)))


@dataclass(frozen=True)
class Panel:
    """Curves over one x axis."""

    title: str
    x_label: str
    y_label: str
    x: ArrayLike
    curves: Mapping[str, ArrayLike]
    shade: tuple[str, str] | None = None  # two curves, with the space between them filled
    y_limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Figure:
    """Panels in rows."""

    title: str
    panels: Sequence[Panel]
    columns: int = 2

    def save(self, path: Path) -> None:
        """Draw the figure into an image file."""
        from matplotlib.figure import Figure as Canvas  # an extra

        rows = -(-len(self.panels) // self.columns)
        canvas = Canvas(figsize=(4.8 * self.columns, 3.3 * rows + 0.9), layout="constrained")
        canvas.suptitle(self.title)
        names = list(dict.fromkeys(name for panel in self.panels for name in panel.curves))
        lines = {}
        for place, panel in enumerate(self.panels, 1):
            axes = canvas.add_subplot(rows, self.columns, place)
            for name, y in panel.curves.items():
                j = names.index(name)
                (lines[name],) = axes.plot(panel.x, y, color=f"C{j}", ls=_STYLES[j % len(_STYLES)])
            if panel.shade:
                low, high = (panel.curves[name] for name in panel.shade)
                axes.fill_between(panel.x, low, high, color="0.9")
            axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
            axes.set(ylim=panel.y_limits)
        canvas.legend(lines.values(), lines, loc="outside lower center", ncols=6, frameon=False)
        canvas.savefig(path, dpi=120)


def density(draws: np.ndarray, x: np.ndarray, bandwidth: float | None = None) -> np.ndarray:
    """A Gaussian kernel estimate on an even grid, by default with Silverman's bandwidth."""
    from scipy.ndimage import gaussian_filter1d

    if bandwidth is None:
        low, high = np.nanquantile(draws, [0.25, 0.75])
        bandwidth = 0.9 * (high - low) / 1.34 * draws.size**-0.2
    step = x[1] - x[0]
    margin = int(4 * bandwidth / step) + 1
    edges = x[0] + step * (np.arange(-margin, x.size + margin + 1) - 0.5)
    counts = np.histogram(draws, edges)[0] / (draws.size * step)
    return gaussian_filter1d(counts, bandwidth / step)[margin:-margin]
