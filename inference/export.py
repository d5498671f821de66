"""A fit's draws, in the form that ArviZ takes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from latentzoo.data.responses import Responses
from latentzoo.inference import labels, prediction
from latentzoo.inference.alignment import stack
from latentzoo.inference.problem import as_rows
from latentzoo.models.programs import row_cases

if TYPE_CHECKING:
    from latentzoo.inference.result import Fit

_MOST_BYTES = 4e9
_SAMPLE = ("chain", "draw")


def to_arviz(fit: "Fit", log_likelihood: bool, posterior_predictive: bool, seed: int) -> Any:
    import arviz as az

    family, responses = fit._family, fit.responses
    draws = stack([stack([fit._estimate])]) if fit._draws is None else fit._draws
    leading = draws["weights"].shape[:2]
    posterior = labels.as_dataset(family, responses.items, family.report(draws), _SAMPLE)
    fixed = [name for name, values in posterior.items() if values.size == 0]
    posterior = posterior.drop_vars(fixed + (["weights"] if family.n_classes == 1 else []))

    repeats, scale = _observations(responses)
    row_bytes = 8 * log_likelihood + responses._codes[0].nbytes * posterior_predictive
    size = repeats.sum() * np.prod(leading) * row_bytes
    if size > _MOST_BYTES:
        raise ValueError(
            f"{repeats.sum():,} rows by {np.prod(leading):,} draws would take {size / 1e9:.0f} GB. "
            "Pass log_likelihood=False and posterior_predictive=False, or fit fewer draws."
        )
    if size == 0:
        repeats = np.ones_like(repeats)
    rows = np.repeat(np.arange(len(responses)), repeats)
    index = responses.index[rows]
    row = {
        "row": index.to_numpy() if index.is_unique and index.nlevels == 1 else np.arange(len(rows))
    }
    item, sample = {"item": fit._coordinates["item"]}, {dim: posterior[dim] for dim in _SAMPLE}

    def group(values: np.ndarray, coords: dict[str, Any]) -> xr.Dataset:
        shape = [len(labels) for labels in coords.values()]
        return xr.Dataset({"responses": (list(coords), values.reshape(shape))}, coords)

    codes = responses._codes[rows]
    answered = family.coding.answered(codes)
    observed = codes if answered.all() else np.where(answered, codes, np.nan)
    groups = {"posterior": posterior, "observed_data": group(observed, row | item)}
    if fit._sample_stats:
        stats = {name: (_SAMPLE, values.copy()) for name, values in fit._sample_stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, sample)
    if log_likelihood:
        patterns = responses._patterns
        terms = prediction.pointwise_log_likelihood(
            family, fit._ensemble, as_rows(family, patterns)
        )
        terms = terms[:, patterns.of_row[rows]]
        terms *= scale[rows]
        groups["log_likelihood"] = group(terms, sample | row)
    if posterior_predictive:
        cases = row_cases(family, responses)
        cases = None if cases is None else cases[rows]
        simulated = prediction.simulate_each(family, fit._ensemble, len(rows), seed, cases)
        groups["posterior_predictive"] = group(np.array(simulated), sample | row | item)

    tree = xr.DataTree.from_dict(groups)
    return az.InferenceData.from_datatree(tree) if az.__version__.startswith("0.") else tree


def _observations(responses: Responses) -> tuple[np.ndarray, np.ndarray]:
    """How many observations each row stands for, and the weight of each.

    Leaving one out must leave out one respondent, so whole frequencies become repeated rows.
    """
    weights = responses._weights
    if responses._weight_kind == "survey" or (weights % 1).any():
        return (weights > 0).astype(int), weights
    return weights.astype(int), np.ones(len(weights))
