"""Several fits side by side, as in a journal."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError
from jaxgmm.inputs.names import Labels, positions
from jaxgmm.results.display import Summary, number, summarise
from jaxgmm.results.fit import Fit


def table(
    fits: Iterable[Fit] | Mapping[str, Fit], keep: Labels | None = None, title: str = "Estimates"
) -> Summary:
    """A column for each fit, with standard errors in parentheses. Use `to_latex()` for a paper.

    Args:
        fits: of single data sets; a dict names the columns.
        keep: the coefficients to show, by default all.
    """
    listed = [fits] if isinstance(fits, Fit) else fits
    named = (
        listed if isinstance(listed, Mapping) else {f"({j})": f for j, f in enumerate(listed, 1)}
    )
    if not named or any(not isinstance(fit, Fit) or np.ndim(fit.status) for fit in named.values()):
        raise InputError("A table takes the results of `fit`, each on one data set.")
    names = list(dict.fromkeys(name for fit in named.values() for name in fit.names))
    shown = names if keep is None else [names[j] for j in positions("coefficient", keep, names)]

    def column(fit: Fit) -> list[str]:
        pairs = zip(fit.names, fit.params, fit.std_errors, strict=True)
        cells = {name: (number(value), f"({number(error)})") for name, value, error in pairs}
        j = "" if np.isnan(fit.j_test.p_value) else f"{fit.j_test.p_value:.3f}"
        facts = [fit.estimator.upper(), fit.cov_type, f"{fit.n:,}", j]
        return [cell for name in shown for cell in cells.get(name, ("", ""))] + facts

    index = [label for name in shown for label in (name, "")]
    index += ["Estimator", "Covariance", "Observations", "J test, p-value"]
    frame = pd.DataFrame({label: column(fit) for label, fit in named.items()}, index)
    return summarise(title, frame, ["Standard errors in parentheses."])
