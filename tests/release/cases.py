"""Seeded programs as users write them, whose numbers every later release must give again.

They use public names only. `RandomState` is the generator whose stream NumPy keeps fixed.
"""

import contextlib
import io
import json
import math
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm as jg
from jaxgmm import kernels as k
from jaxgmm.cli import main

FORMULA = "y ~ w + C(g) + [x ~ z1 + z2 + z3]"


def frame():
    z1, z2, z3, w, u, v, weight = np.random.RandomState(0).normal(size=(7, 240))
    x = 0.6 * z1 + 0.3 * z2 + 0.4 * w + 0.5 * u + v
    columns = {"y": 1 + 2 * x - w + u, "x": x, "w": w, "z1": z1, "z2": z2, "z3": z3}
    labels = {"g": np.arange(240) % 3, "firm": np.arange(240) // 4}
    return pd.DataFrame(columns | labels | {"weight": np.exp(weight / 4)})


def model(**settings):
    return jg.IV.from_formula(FORMULA, frame(), **settings)


def draws(experiment, grid=None, **options):
    result = jg.sweep(experiment, grid, 3, **options)
    return {name: result.draws(name) for name in result.replay(0)}


def uniform(key, *, shift=0.0):
    return {"draw": jax.random.uniform(key) + shift}


def keys_of_a_seed():
    grid = {"shift": [0.0, 1.0]}
    return {
        "common": draws(uniform, grid, seed=7),
        "independent": draws(uniform, grid, seed=7, independent=True),
        "large seed": draws(uniform, seed=2**40 + 1),
        "float32": draws(uniform, dtype="float32"),
    }


def rows_of_the_designs():
    def experiment(key):
        variants = {
            "normal": {},
            "t": {"errors": "t"},
            "skewed": {"errors": "skewed", "df": 3.0},
            "dependent": {"heteroskedasticity": 0.5, "autocorrelation": 0.4},
            "invalid": {"direct": [0.0, 0.3], "instrument_cov": [[1.0, 0.2], [0.2, 2.0]]},
        }
        found = {}
        for name, options in variants.items():
            data = jg.designs.LinearIV(20, [0.5, 0.1], 1.0, 0.5, **options).rows(
                jax.random.clone(key)
            )
            found[name] = jnp.array([data.y[0], data.x[7, 0], data.z[-1, 1]])
        euler = jg.designs.Euler(20).rows(key)
        return found | {name: values[-1] for name, values in euler.items()}

    return draws(experiment, seed=1)


def selection_in_a_sweep():
    def experiment(key, *, rho):
        design = jg.designs.LinearIV(50, [0.5, 0.3, 0.0], 1.0, rho, intercept=True)
        gram = design.gram(key)
        chosen = k.search(k.rmsc(gram), k.all_subsets(3)).chosen
        fit = k.tsls(k.project(gram, chosen))
        return {"size": chosen.sum(), "error": fit.params[0] - 1}

    return jg.sweep(experiment, {"rho": [0.1, 0.9]}, 200, seed=2)


def linear_fits():
    return {
        "liml": model(small_sample=True, weights="weight").fit("liml"),
        "robust": model(cov="robust").fit(),
        "cluster": model(cov="cluster", clusters="firm").fit("two-step"),
        "hac": model(cov="hac", lags=3).fit(),
    }


def linear_inference():
    own = model()
    return {
        "diagnostics": own.diagnostics(),
        "test": own.test(2.0, "ar"),
        "set": own.confidence_set("clr"),
        "selection": own.select(),
        "relevance": own.relevance(),
    }


def focused_selection():
    choice = model().fmsc(["z2", "z3"])
    return {
        "choice": choice,
        "interval": choice.interval("one-step", draws=400, seed=3),
        "sensitivity": model().sensitivity(["z2", "z3"], bound=0.2),
    }


def bootstraps():
    clustered = model(cov="cluster", clusters="firm")
    return {
        "pairs": jg.bootstrap(model(), replications=5, seed=4),
        "cluster": jg.bootstrap(clustered, replications=5, seed=4),
        "wild": jg.bootstrap(clustered, kind="wild", replications=5, seed=4),
    }


def nonlinear_fit():
    def moments(theta, data):
        z = jnp.column_stack([data["z1"], data["z2"], data["z3"]])
        return z * (data["y"] - jnp.exp(theta[0]) * data["x"])[:, None]

    own = jg.GMM(moments, frame(), {"log slope": 0.0})
    return {"fit": own.fit(), "diagnostics": own.diagnostics()}


def command_line():
    with tempfile.TemporaryDirectory() as folder:
        path, saved = Path(folder, "data.csv"), Path(folder, "saved")
        frame().to_csv(path, index=False)
        found = {}
        for command in ("fit", "select"):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                main([command, str(path), FORMULA, "--json"])
            found[command] = json.loads(printed.getvalue())
        # A study finds its checkpoint by this name, and would otherwise start again.
        study = ["reproduce", "hijs2007", "--tables", "4", "--replications", "2"]
        with contextlib.redirect_stdout(io.StringIO()):
            main([*study, "--checkpoint", str(saved)])
        return found | {"checkpoints": [part.name for part in saved.iterdir()]}


CASES = {
    case.__name__: case
    for case in (
        keys_of_a_seed,
        rows_of_the_designs,
        selection_in_a_sweep,
        linear_fits,
        linear_inference,
        focused_selection,
        bootstraps,
        nonlinear_fit,
        command_line,
    )
}


def plain(value):
    """A case's result as JSON's types. A result object is its frame, by row and then by column."""
    if hasattr(value, "to_frame"):
        return plain(value.to_frame().to_dict("index"))
    if isinstance(value, dict):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list):
        return [plain(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def differences(released, current, where):
    """Where the numbers differ by more than rounding. Keys may be added, but keep their order."""
    if isinstance(released, dict) and isinstance(current, dict):
        if [key for key in current if key in released] != list(released):
            yield f"{where} had the keys {list(released)}, and has {list(current)}"
            return
        for key in released:
            yield from differences(released[key], current[key], f"{where}[{key!r}]")
    elif isinstance(released, list) and isinstance(current, list) and len(released) == len(current):
        for j, (old, new) in enumerate(zip(released, current, strict=True)):
            yield from differences(old, new, f"{where}[{j}]")
    elif isinstance(released, float) and isinstance(current, float):
        if not math.isclose(released, current, rel_tol=1e-8, abs_tol=1e-11):
            yield f"{where} was {released!r}, and is {current!r}"
    elif released != current:
        yield f"{where} was {released!r}, and is {current!r}"
