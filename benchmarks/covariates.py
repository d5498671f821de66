"""One-step and three-step estimates beside StepMix's, and their bias and coverage.

python -m benchmarks.covariates [stepmix] [coverage]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import latentzoo as lz

SLOPE, MEANS = 1.0, np.array([0.0, 1.0])
METHODS = ("naive", "bch", "ml")


def survey(seed: int, n_rows: int) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Six items that tell two classes apart fairly well, a covariate and a distal outcome."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n_rows)
    classes = (rng.random(n_rows) < expit(SLOPE * x - 0.9)).astype(int)
    items = rng.random((n_rows, 6)) < np.array([0.25, 0.75])[classes, None]
    outcome = rng.normal(MEANS[classes])
    return pd.DataFrame(items * 1), pd.Series(x, name="x"), pd.Series(outcome, name="y")


def ours(items: pd.DataFrame, x: pd.Series, y: pd.Series) -> pd.DataFrame:
    """By (quantity, method): the estimate and its standard error."""
    options = {"starts": 2, "progress": False}
    joint = lz.fit(lz.LCA(2), lz.Responses(items.assign(x=x), covariates="x"), **options)
    fit = lz.fit(lz.LCA(2), items, **options)
    rows = {("slope", "one step"): lz.odds_ratios(joint).iloc[0, :2].tolist()}
    for method in METHODS:
        rows["slope", method] = lz.three_step_covariates(fit, x, method).iloc[0, :2].tolist()
        rows["mean", method] = lz.three_step_outcomes(fit, y, method).iloc[1, :2].tolist()
    index = pd.MultiIndex.from_tuples(rows, names=["quantity", "method"])
    return pd.DataFrame(rows.values(), index, ["estimate", "error"]).sort_index()


def theirs(items: pd.DataFrame, x: pd.Series, y: pd.Series) -> pd.Series:
    from stepmix.stepmix import StepMix

    def estimate(quantity: str, method: str) -> float:
        steps = {"n_steps": 3, "correction": {"bch": "BCH", "ml": "ML"}.get(method)}
        regression = {"method": "newton-raphson", "lr": 1.0, "max_iter": 20}
        model = StepMix(
            2,
            measurement="binary",
            structural="covariate" if quantity == "slope" else "gaussian_diag",
            structural_params=regression if quantity == "slope" else {},
            abs_tol=1e-13,
            random_state=0,
            progress_bar=0,
            **({} if method == "one step" else steps),
        ).fit(items.to_numpy(), (x if quantity == "slope" else y).to_numpy()[:, None])
        params = model.get_parameters()
        low, high = np.argsort(params["measurement"]["pis"].mean(1))
        if quantity == "slope":
            return params["structural"]["beta"][high, 1] - params["structural"]["beta"][low, 1]
        return params["structural"]["means"][high, 0]

    cells = [("slope", "one step"), *((q, m) for q in ("slope", "mean") for m in METHODS)]
    return pd.Series({cell: estimate(*cell) for cell in cells}).sort_index()


def stepmix() -> None:
    data = survey(0, 2000)
    print(ours(*data).assign(StepMix=theirs(*data).to_numpy()).round(4))


def coverage(replications: int = 300, n_rows: int = 1000) -> None:
    tables = pd.concat([ours(*survey(seed, n_rows)) for seed in range(replications)])
    truth = np.where(tables.index.get_level_values("quantity") == "slope", SLOPE, MEANS[1])
    misses = tables["estimate"] - truth
    figures = pd.DataFrame({"bias": misses, "coverage": misses.abs() < 1.96 * tables["error"]})
    groups = figures.groupby(level=[0, 1])
    print(f"{replications} samples of {n_rows:,} rows")
    print(groups.mean().join(groups.sem(), rsuffix=" error").round(3))


PARTS = {"stepmix": stepmix, "coverage": coverage}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
