"""The drawings behind each result's `plot`. They take arrays, and return matplotlib's axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxgmm.errors import JaxgmmError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 16


def _axes(ax: Axes | None, **labels: str) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise JaxgmmError('Plots need matplotlib: install the "plot" extra.') from None
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(**{name: text.replace("$", r"\$") for name, text in labels.items()})
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Axes) -> Axes:
    for text in ax.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    return ax


def shares(ax: Axes | None, names: Sequence[str], values: np.ndarray, label: str) -> Axes:
    """A bar for each name."""
    ax = _axes(ax, xlabel=label)
    ax.barh(range(len(names)), values)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
    return ax


def criterion_by_size(
    ax: Axes | None, sizes: np.ndarray, values: np.ndarray, name: str, chosen: str
) -> Axes:
    """Each candidate's value against its size. The first is the chosen one."""
    ax, distinct = _axes(ax, xlabel="size of the set", ylabel=name), np.unique(sizes)
    ax.plot(sizes, values, "o", color="0.7", ms=4, label="candidates")
    ax.plot(distinct, [values[sizes == size].min() for size in distinct], label="best of each size")
    ax.plot(sizes[0], values[0], "*", color="C3", ms=15, label=f"chosen: {chosen}")
    ax.set_xticks(distinct)
    return _legend(ax)


def bias_and_variance(
    ax: Axes | None, variance: np.ndarray, bias: np.ndarray, labels: Sequence[str], chosen: int
) -> Axes:
    """Each candidate, and the line on which the two add to the same as for the chosen one."""
    ax = _axes(ax, xlabel="n × variance", ylabel="n × estimated squared bias")  # noqa: RUF001
    ax.plot(variance, bias, "o", label="candidates")
    ax.plot(variance[chosen], bias[chosen], "*", color="C3", ms=15, label="chosen")
    ax.axline((variance[chosen], bias[chosen]), slope=-1, color="0.6", ls="--", label="equal AMSE")
    middle = (np.nanmin(variance) + np.nanmax(variance)) / 2
    for j in range(len(labels)) if len(labels) <= _MOST_LABELS else [chosen]:
        on_the_right = variance[j] > middle
        ax.annotate(
            labels[j].removeprefix("baseline "),
            (variance[j], bias[j]),
            xytext=(-7 if on_the_right else 7, 5),
            textcoords="offset points",
            ha="right" if on_the_right else "left",
            fontsize="small",
            parse_math=False,
        )
    ax.margins(0.12)
    return _legend(ax)


def p_value_curve(
    ax: Axes | None,
    values: np.ndarray,
    p_values: np.ndarray,
    pieces: np.ndarray,
    level: float,
    target: str,
    method: str,
) -> Axes:
    """The p-value of each value, with the confidence set drawn on the line of 1 - level."""
    ax = _axes(ax, xlabel=target, ylabel="p-value")
    (line,) = ax.plot(values, p_values, label=method)
    ax.axhline(1 - level, color="0.6", ls=":")
    ends = np.clip(pieces, values[0], values[-1]).T
    ax.hlines(np.full(len(pieces), 1 - level), *ends, color=line.get_color(), lw=6, alpha=0.5)
    ax.set(ylim=(0, 1.02), xmargin=0)
    return _legend(ax)


def region(
    ax: Axes | None, grid: np.ndarray, inside: np.ndarray, names: Sequence[str], label: str
) -> Axes:
    """The points of a (rows, columns, 2) grid that are inside."""
    ax = _axes(ax, xlabel=names[0], ylabel=names[1])
    (patch,) = ax.fill(
        [], [], alpha=0.4, label=label if inside.any() else f"{label} (none in view)"
    )
    ax.contourf(*np.moveaxis(grid, -1, 0), inside, [0.5, 1.5], colors=[patch.get_facecolor()])
    return _legend(ax)


def bands(
    ax: Axes | None, curves: Mapping[str, Sequence[np.ndarray]], x_label: str, y_label: str
) -> Axes:
    """For each label: x, y and y's standard error, drawn with a 95% band."""
    ax = _axes(ax, xlabel=x_label, ylabel=y_label)
    for label, (x, y, error) in curves.items():
        (line,) = ax.plot(x, y, "o-", ms=3, label=label)
        ax.fill_between(
            x, y - 1.96 * error, y + 1.96 * error, color=line.get_color(), alpha=0.2, lw=0
        )
    return _legend(ax)
