"""The drawings behind each result's `plot`. They take arrays, and return matplotlib's axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgmm.errors import JaxgmmError

_MOST_LABELS = 16


def _axes(ax: Any, **labels: str) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise JaxgmmError('Plots need matplotlib: install the "plot" extra.') from None
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(**{name: text.replace("$", r"\$") for name, text in labels.items()})
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Any) -> Any:
    for text in ax.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    return ax


def shares(ax: Any, names: Sequence[str], values: np.ndarray, label: str) -> Any:
    """A bar for each name."""
    ax = _axes(ax, xlabel=label)
    ax.barh(range(len(names)), values)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
    return ax


def criterion_by_size(
    ax: Any, sizes: np.ndarray, values: np.ndarray, name: str, chosen: str
) -> Any:
    """Each candidate's value against its size. The first is the chosen one."""
    ax, distinct = _axes(ax, xlabel="size of the set", ylabel=name), np.unique(sizes)
    ax.plot(sizes, values, "o", color="0.7", ms=4, label="candidates")
    ax.plot(distinct, [values[sizes == size].min() for size in distinct], label="best of each size")
    ax.plot(sizes[0], values[0], "*", color="C3", ms=15, label=f"chosen: {chosen}")
    ax.set_xticks(distinct)
    return _legend(ax)


def bias_and_variance(
    ax: Any, variance: np.ndarray, bias: np.ndarray, labels: Sequence[str], chosen: int
) -> Any:
    """Each candidate, and the line on which the two add to the same as for the chosen one."""
    ax = _axes(ax, xlabel="n × variance", ylabel="n × estimated squared bias")  # noqa: RUF001
    ax.plot(variance, bias, "o", label="candidates")
    ax.plot(variance[chosen], bias[chosen], "*", color="C3", ms=15, label="chosen")
    ax.axline((variance[chosen], bias[chosen]), slope=-1, color="0.6", ls="--", label="equal AMSE")
    middle = (np.nanmin(variance) + np.nanmax(variance)) / 2
    for j in range(len(labels)) if len(labels) <= _MOST_LABELS else [chosen]:
        side = {"ha": "right", "xytext": (-7, 5)} if variance[j] > middle else {"xytext": (7, 5)}
        style = {"textcoords": "offset points", "fontsize": "small", "parse_math": False}
        ax.annotate(labels[j].removeprefix("baseline "), (variance[j], bias[j]), **side, **style)
    ax.margins(0.12)
    return _legend(ax)


def p_value_curve(
    ax: Any,
    values: np.ndarray,
    p_values: np.ndarray,
    pieces: np.ndarray,
    level: float,
    target: str,
    method: str,
) -> Any:
    """The p-value of each value, with the confidence set drawn on the line of 1 - level."""
    ax = _axes(ax, xlabel=target, ylabel="p-value")
    (line,) = ax.plot(values, p_values, label=method)
    ax.axhline(1 - level, color="0.6", ls=":")
    ends = np.clip(pieces, values[0], values[-1]).T
    ax.hlines(np.full(len(pieces), 1 - level), *ends, color=line.get_color(), lw=6, alpha=0.5)
    ax.set(ylim=(0, 1.02), xmargin=0)
    return _legend(ax)


def region(ax: Any, grid: np.ndarray, inside: np.ndarray, names: Sequence[str], label: str) -> Any:
    """The points of a (rows, columns, 2) grid that are inside."""
    ax = _axes(ax, xlabel=names[0], ylabel=names[1])
    (patch,) = ax.fill([], [], alpha=0.4, label=label + " (none in view)" * (not inside.any()))
    ax.contourf(*np.moveaxis(grid, -1, 0), inside, [0.5, 1.5], colors=[patch.get_facecolor()])
    return _legend(ax)


def bands(ax: Any, curves: Mapping[str, tuple[Any, Any, Any]], x_label: str, y_label: str) -> Any:
    """For each label: x, y and y's standard error, drawn with a 95% band."""
    ax = _axes(ax, xlabel=x_label, ylabel=y_label)
    for label, (x, y, error) in curves.items():
        (line,) = ax.plot(x, y, "o-", ms=3, label=label)
        ax.fill_between(
            x, y - 1.96 * error, y + 1.96 * error, color=line.get_color(), alpha=0.2, lw=0
        )
    return _legend(ax)
