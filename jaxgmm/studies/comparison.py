"""Our simulated cells beside a paper's, with a verdict for each."""

from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

_PROPORTIONS = ("coverage", "selection_prob")


def compare(name: str, cells: list[dict[str, Any]], ours: int, theirs: int) -> pd.DataFrame:
    """Join `cells`, which hold the key columns, `value` and `mc_se`, to the published table `name`.

    A cell agrees when the gap is within four standard errors, counting both simulations (of `ours`
    and `theirs` replications), plus half of the last printed digit.
    """
    with (files("jaxgmm.studies") / "published" / f"{name}.csv").open() as source:
        printed = pd.read_csv(source, dtype=str, keep_default_na=False)
    keys = [column for column in printed.columns if column != "value"]
    computed = pd.DataFrame(cells).astype(dict.fromkeys(keys, str))
    table = printed[keys].merge(computed, on=keys, how="left", validate="one_to_one")
    table["published"] = published = printed["value"].astype(float)
    variance = table["mc_se"] ** 2 * (1 + ours / theirs)
    # A rare event that one simulation never saw still has a variance: pool the two frequencies.
    share = (ours * table["value"] + theirs * published) / (ours + theirs)
    pooled = share * (1 - share) * (1 / ours + 1 / theirs)
    variance = variance.where(~table["statistic"].isin(_PROPORTIONS), pooled)
    rounding = printed["value"].map(lambda text: 0.5 * 10.0 ** -len(text.partition(".")[2]))
    agrees = (table["value"] - published).abs() <= 4 * np.sqrt(variance) + rounding
    return table.assign(verdict=np.where(agrees, "agrees", "differs"))
