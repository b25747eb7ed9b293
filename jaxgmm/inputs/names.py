"""From a user's names for coefficients, instruments and moments to their positions."""

import contextlib
import numbers
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np

from jaxgmm.engine.chunks import PyTree
from jaxgmm.errors import InputError, check_option

Labels = str | int | Iterable[str | int]  # names or positions, one or several
Names = str | Iterable[str]
ParameterFunction = Callable[[jax.Array], jax.typing.ArrayLike]  # written with `jax.numpy`


def positions(role: str, labels: Labels, names: Sequence[str]) -> tuple[int, ...]:
    """Names or positions, one or several, as positions."""
    found = []
    for label in (
        labels if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    ):
        if isinstance(label, numbers.Integral) and not isinstance(label, bool):
            if not -len(names) <= int(label) < len(names):
                raise InputError(f"There is no {role} at position {label}: there are {len(names)}.")
            found.append(int(label) % len(names))
        else:
            check_option(role, label, names)
            found.append(list(names).index(str(label)))
    return tuple(found)


def distinct_names(role: str, names: Names | None, stem: str, count: int) -> tuple[str, ...]:
    """`count` distinct names, by default the stem with a number."""
    if names is None:
        return tuple(f"{stem}{j + 1}" for j in range(count))
    found = tuple(map(str, [names] if isinstance(names, str) else names))
    if len(set(found)) != count or len(found) != count:
        raise InputError(f"`{role}` must hold {count} distinct names, not {list(found)}.")
    return found


def check_indexing(function: Callable[..., object], count: int, *rest: PyTree) -> None:
    """Raise `IndexError` if `function` indexes past `count` parameters, which JAX lets pass."""
    with (
        jax.enable_x64(),
        np.errstate(all="ignore"),
        contextlib.suppress(AttributeError, TypeError),
    ):
        jax.eval_shape(lambda *others: function(np.ones(count), *others), *rest)


def function_names(function: ParameterFunction, count: int) -> tuple[str, ...]:
    """A name for each output of a function of `count` parameters, after a check that it is one."""
    try:
        with jax.enable_x64():
            size = jax.eval_shape(lambda at: jax.numpy.asarray(function(at)), np.zeros(count)).size
        check_indexing(function, count)
    except (TypeError, IndexError) as error:
        raise InputError(
            f"The target must be a function from the {count} parameters to a number or an array, "
            f"written with jax.numpy: {str(error).splitlines()[0]}"
        ) from None
    stem = getattr(function, "__name__", "<")
    stem = "target" if stem.startswith("<") else stem
    return (stem,) if size == 1 else tuple(f"{stem}[{j}]" for j in range(size))


def target_positions(target: Labels | None, names: Sequence[str], default: int) -> tuple[int, ...]:
    """The positions of the coefficients under test: the first `default` unless named."""
    found = positions("coefficient", range(default) if target is None else target, names)
    if not found or len(set(found)) < len(found):
        raise InputError("`target` must name at least one coefficient, and each only once.")
    return found


def check_one_target(found: tuple[int, ...], names: Sequence[str]) -> None:
    """Refuse a confidence set for several coefficients."""
    if len(found) != 1:
        raise InputError(
            f"Name one coefficient with `target`: {', '.join(names)}. "
            "For several at once, use `confidence_region`."
        )
