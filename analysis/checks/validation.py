"""Cross-validation: of whole rows, and of single cells as by McParland and others."""

from concurrent.futures import Executor
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.analysis.refits import refit_each
from latentzoo.data.items import GAP
from latentzoo.data.messages import warn, whole_number
from latentzoo.data.responses import Responses
from latentzoo.inference.batch import fit_all
from latentzoo.inference.estimation import Request
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.records import describe_fits
from latentzoo.inference.running.resources import Directory, Resources


@dataclass(frozen=True, eq=False, repr=False)
class CellValidation:
    """The result of `cross_validate_cells`. Averages are weighted, and over the answered cells.

    Attributes:
        imputed: Each answer's best guess while it was hidden.
        probabilities: The probability given to each hidden categorical answer, which is how often
            a random imputation would be right.
        table: By item: the mean `probability`; the `accuracy` of the best guess, or for a
            continuous item its root mean square error, `rmse`; and the `baseline` of that figure,
            from always guessing the item's commonest level or its mean.
        mean_probability: The mean of `probabilities`, or None if no item is categorical.
        accuracy: The share of categorical answers guessed right, or None likewise.

    Example:
        >>> lz.cross_validate_cells(fit, folds=3).accuracy
    """

    imputed: pd.DataFrame
    probabilities: pd.DataFrame
    table: pd.DataFrame
    mean_probability: float | None
    accuracy: float | None

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3f}".format, na_rep="", max_rows=60)
        return f"{table}\n{self._averages}".rstrip()

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.3f}".format, na_rep="", max_rows=60)
        return f"{table}<p>{escape(self._averages)}</p>"

    @property
    def _averages(self) -> str:
        if self.accuracy is None:
            return ""
        return f"Mean probability {self.mean_probability:.3f}, accuracy {self.accuracy:.3f}"


def cross_validate_cells(
    fit: Fit,
    folds: int = 10,
    *,
    seed: int = 0,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    executor: Executor | None = None,
    checkpoint: Directory | None = None,
) -> CellValidation:
    """Hide each answer once, and predict it from a refit. A weighted row is hidden as one.

    Args:
        fit: Any fit. The refits use its own method, options and seed.
        folds: The number of random groups of answers, which are hidden in turn.
        seed: The seed of those groups.
        progress, device, dtype, executor, checkpoint: As in `fit_many`.

    Returns:
        A `CellValidation`.

    Example:
        >>> lz.cross_validate_cells(fit, folds=3).table
    """
    resources = Resources.of(progress, device, dtype, executor, checkpoint)
    responses, coding = fit.responses, fit._coding
    codes, answered = responses._codes, coding.answered(responses._codes)
    if whole_number("folds", folds, 2) > answered.sum():
        raise ValueError(f"folds={folds} is more than the {answered.sum()} answers.")
    fold_of = np.full(codes.shape, -1)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    fold_of[answered] = rng.permutation(answered.sum()) % folds

    categorical = np.array([item.categorical for item in responses.items])
    gaps = np.where(categorical, GAP, np.nan).astype(codes.dtype)
    # Each answer's place among the responses. A continuous item has only one.
    chosen = coding.item_of.searchsorted(range(codes.shape[1]))
    chosen = chosen + np.where(answered & categorical, codes, 0).astype(int)
    guesses, probs, converged = codes.copy(), np.full(codes.shape, np.nan), list[bool]()

    def predict_hidden() -> None:
        tables = (responses._with(np.where(fold_of == fold, gaps, codes)) for fold in range(folds))
        for fold, refit in enumerate(refit_each([fit], tables, resources, "Folds")):
            if isinstance(refit, Exception):
                raise refit
            _, expected, of_row = refit._expectations(None)
            expected, hidden = expected[of_row], fold_of == fold
            guesses[hidden] = coding.best_guess(expected)[hidden]
            probs[hidden] = np.take_along_axis(expected, chosen, 1)[hidden]
            converged.append(refit.converged)

    resources.run(
        predict_hidden, lambda: describe_fits("cross_validate_cells", [fit], folds=folds, seed=seed)
    )
    if unfinished := converged.count(False):
        warn(f"{unfinished} of the {folds} refits did not converge.")

    weights = answered * responses._weights[:, None]
    table, mass = _by_item(fit, weights, guesses, probs), weights.sum(0)
    counted = categorical & (mass > 0)
    mean_probability, accuracy = (
        float(np.average(table[name][counted], weights=mass[counted])) if counted.any() else None
        for name in ("probability", "accuracy")
    )
    return CellValidation(
        responses._decode(guesses.T, responses.index),
        pd.DataFrame(probs, responses.index, responses._item_index).loc[:, categorical],
        table.dropna(axis=1, how="all"),
        mean_probability,
        accuracy,
    )


def _by_item(fit: Fit, weights: np.ndarray, guesses: np.ndarray, probs: np.ndarray) -> pd.DataFrame:
    """Return `CellValidation.table`. The arrays are (row, item), and a gap has a weight of 0."""
    codes, rows = fit.responses._codes, list[dict[str, float]]()
    for item, kept in enumerate(weights.T > 0):
        truth, guess, prob, mass = (v[kept, item] for v in (codes, guesses, probs, weights))
        share = mass / mass.sum()
        if not kept.any():
            rows.append({})
        elif item in fit._coding.measured:
            rmse, baseline = (np.sqrt(share @ (truth - v) ** 2) for v in (guess, share @ truth))
            rows.append({"rmse": rmse, "baseline": baseline})
        else:
            commonest = np.bincount(truth.astype(int), share).max()
            hits = share @ (guess == truth)
            rows.append({"probability": share @ prob, "accuracy": hits, "baseline": commonest})
    columns = ["probability", "accuracy", "rmse", "baseline"]
    return pd.DataFrame(rows, fit.responses._item_index, columns)


def held_out(fits: list[Fit], folds: int, resources: Resources) -> list[float | Exception]:
    """Return each fit's cross-validated deviance, or the error of a refit that failed."""
    # The fits share one table, unless a model reshapes it, as GrowthMixture does a wide one.
    by_table = {id(fit.responses): fit for fit in fits}
    splits = {key: _split(fit, folds) for key, fit in by_table.items()}
    requests = [Request.like(fit, seen) for fit in fits for seen, _ in splits[id(fit.responses)]]
    refits = fit_all(requests, resources, "Folds")

    def deviance(number: int, fit: Fit) -> float | Exception:
        total = 0.0
        for at, (_, hidden) in enumerate(splits[id(fit.responses)], number * folds):
            if isinstance(refit := refits[at], Exception):
                return refit
            total += hidden @ refit.score_samples().to_numpy()
        return -2 * total

    return [deviance(number, fit) for number, fit in enumerate(fits)]


def _split(fit: Fit, folds: int) -> list[tuple[Responses, np.ndarray]]:
    """Return, for each fold of rows, cases or clusters, the training data and held-out weights."""
    units, rng = fit._units, np.random.default_rng([fit.seed, 8])
    hidden = map(units.reweighted, units.dealt(folds, rng, "folds"))
    return [
        (fit._reweighted(np.maximum(units.weights - fold, 0).round(12)), fold) for fold in hidden
    ]
