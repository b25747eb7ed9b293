"""Several fits side by side, as in a journal."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError
from jaxgmm.inputs.names import Labels, positions
from jaxgmm.results.display import Summary, number, summarise
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis_test import Test
from jaxgmm.results.panel.fit import PanelFit

_OF_PANELS = ["AR(1) test, p-value", "AR(2) test, p-value", "Instruments", "Equations"]


def _p_value(test: Test) -> str:
    return "" if np.isnan(test.p_value) else f"{test.p_value:.3f}"


def _panel_facts(fit: Fit) -> list[str]:
    if not isinstance(fit, PanelFit):
        return [""] * len(_OF_PANELS)
    tests = [_p_value(fit.serial_test(order)) for order in (1, 2)]
    equations = f"{fit._equations}, orthogonal" if fit._orthogonal else fit._equations
    return [*tests, str(fit.instruments), equations]


def table(
    fits: Iterable[Fit] | Mapping[str, Fit], keep: Labels | None = None, title: str = "Estimates"
) -> Summary:
    """Set fits side by side, with standard errors in parentheses.

    Args:
        fits: results of `fit` on single data sets. A dict names the columns.
        keep: the coefficients to show, by default all.
        title: the table's heading, and its caption in LaTeX.

    Returns:
        The table as text, which also has `to_latex()`.

    Example:
        >>> import numpy as np, jaxgmm as jg
        >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
        >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
        >>> model = jg.IV(2 * x + u, x, np.transpose(z))
        >>> jg.table([model.fit("ols"), model.fit()], keep="x")
        Estimates
        ---------------------------------------------
                                   (1)            (2)
        x                       2.1948         1.9474
                              (0.0419)       (0.0611)
        Estimator                  OLS           2SLS
        Covariance       homoskedastic  homoskedastic
        Observations               200            200
        J test, p-value                         0.948
        ---------------------------------------------
        Standard errors in parentheses.
    """
    listed = [fits] if isinstance(fits, Fit) else fits
    named = (
        listed if isinstance(listed, Mapping) else {f"({j})": f for j, f in enumerate(listed, 1)}
    )
    if not named or any(not isinstance(fit, Fit) or np.ndim(fit.status) for fit in named.values()):
        raise InputError("A table takes the results of `fit`, each on one data set.")
    names = list(dict.fromkeys(name for fit in named.values() for name in fit.names))
    shown = names if keep is None else [names[j] for j in positions("coefficient", keep, names)]

    clustered = any(fit.clusters is not None for fit in named.values())
    panels = any(isinstance(fit, PanelFit) for fit in named.values())

    def column(fit: Fit) -> list[str]:
        pairs = zip(fit.names, fit.params, fit.std_errors, strict=True)
        cells = {name: (number(value), f"({number(error)})") for name, value, error in pairs}
        clusters = ["" if fit.clusters is None else f"{fit.clusters:,}"] if clustered else []
        cov = "two-way" if fit._facts.two_way else fit.cov_type
        cov += "" if fit.errors == "sandwich" else f", {fit.errors}"
        facts = [fit.estimator.upper(), cov, f"{fit.n:,}", *clusters, _p_value(fit.j_test)]
        facts += _panel_facts(fit) if panels else []
        return [cell for name in shown for cell in cells.get(name, ("", ""))] + facts

    index = [label for name in shown for label in (name, "")]
    index += ["Estimator", "Covariance", "Observations"]
    index += ["Clusters", "J test, p-value"] if clustered else ["J test, p-value"]
    index += _OF_PANELS if panels else []
    frame = pd.DataFrame({label: column(fit) for label, fit in named.items()}, index)
    return summarise(title, frame, ["Standard errors in parentheses."])
