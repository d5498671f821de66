"""Export a fit's draws to ArviZ."""

from collections.abc import Collection
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.backend.coding import Params
from latentzoo.data.messages import warn
from latentzoo.inference.draws import leading_shape, unflatten
from latentzoo.inference.priors import log_priors, prior_draws
from latentzoo.inference.psis import Loo, imported_arviz
from latentzoo.inference.results import labels
from latentzoo.inference.results.by_draw import SAMPLE
from latentzoo.inference.results.result import MOST_BYTES, Result
from latentzoo.models.program import WithoutCode

_N_PRIOR = 500  # draws


def to_arviz(fit: Result, wanted: Collection[str], by_item: bool, seed: int) -> Any:
    """Export the `wanted` groups, among "posterior", "log_likelihood", "posterior_predictive",
    "prior" and "log_prior". Without "posterior", the draws in `fit` must be from the prior."""
    az = imported_arviz()
    wanted = {*wanted} - ({"log_likelihood"} if fit.log_likelihood is None else set())
    if isinstance(fit._program, WithoutCode) and "log_likelihood" in wanted:
        warn(f"The log-likelihood is left out. {fit._program.model.function.error()}")
        wanted.remove("log_likelihood")
    if not fit._has_rows and "log_likelihood" in wanted:
        warn("The log-likelihood is left out, since a fit with local_rows=True holds no rows.")
        wanted.remove("log_likelihood")
    if by_item and {"log_prior", "log_likelihood"} <= wanted:
        raise ValueError(
            "by_item=True repeats a row's log-likelihood for each item, which would mislead a "
            "sensitivity analysis. Ask for log_prior=True in an export of its own."
        )
    answers, groups = cache(lambda: _Answers(fit, wanted, by_item)), {}
    if "posterior" in wanted:
        groups["posterior"] = _parameters(fit)
    if fit._sample_stats:
        groups["sample_stats"] = _by_draw(fit, fit._sample_stats)
    if "log_likelihood" in wanted:
        groups["log_likelihood"] = answers().log_likelihood()
    if "log_prior" in wanted:
        groups["log_prior"] = _by_draw(fit, _log_prior(fit))
    if "posterior_predictive" in wanted:
        groups["posterior_predictive"] = answers().simulated(fit, seed)
    if "prior" in wanted:
        prior = _under_prior(fit, seed) if "posterior" in wanted else fit
        groups |= {
            "prior": _parameters(prior),
            "prior_predictive": answers().simulated(prior, seed),
        }
    if fit._has_rows or by_item:
        groups["observed_data"] = answers().observed()
    tree = xr.DataTree.from_dict(groups)
    return az.InferenceData.from_datatree(tree) if az.__version__.startswith("0.") else tree


class _Answers:
    """Builds ArviZ's groups of data by row: one (row, item) array, or a variable for each item.

    LOO must leave out one respondent at a time, so a row with a whole frequency is repeated. In a
    nested table, a case's frequency repeats only its term of the log-likelihood.
    """

    def __init__(self, fit: Result, wanted: set[str], by_item: bool) -> None:
        units, responses, n_draws = fit._units, fit.responses, np.prod(_shape(fit))
        nested, n_units = units.name != "row", units.counts.sum()
        n_copies = n_draws * ("posterior_predictive" in wanted) + _N_PRIOR * ("prior" in wanted)
        n_cells = (len(responses) if nested else n_units) * len(responses.items)
        n_terms = (n_cells if by_item else n_units) * ("log_likelihood" in wanted)
        width = 4 if responses._gap_counts.any() else responses._codes.itemsize
        size = 8 * n_draws * n_terms + max(width, responses._codes.itemsize) * n_copies * n_cells
        if size > MOST_BYTES:
            raise ValueError(
                f"{n_units:,} {units.name}s by {n_draws:,} draws would take {size / 1e9:.0f} GB. "
                "Pass log_likelihood=False and posterior_predictive=False, or fit fewer draws."
            )
        self.fit, self.by_item = fit, by_item
        self.picks = np.repeat(np.arange(len(units.counts)), units.counts if size else 1)
        self.rows = np.arange(len(responses)) if nested else self.picks
        self.labels = _labels(responses.index[self.rows])
        self.answered = fit._coding.answered(responses._codes[self.rows])

    def observed(self) -> xr.Dataset:
        return self._group(self.fit.responses._codes[self.rows], {})

    def simulated(self, fit: Result, seed: int) -> xr.Dataset:
        """Return a copy of the data from each draw, with the same gaps unless they are modelled."""
        if self.by_item and fit.model._models_gaps:
            raise ValueError("With gaps='level' each copy has its own gaps, so drop by_item=True.")
        codes = np.array(fit._replicate(self.rows, seed))
        return self._group(codes.reshape(*_shape(fit), *codes.shape[1:]), _sample(fit))

    def log_likelihood(self) -> xr.Dataset:
        fit, units, picks = self.fit, self.fit._units, self.picks
        if self.by_item and units.name != "row":
            picks = fit._case_of_row  # type: ignore[attr-defined]
        pointwise = fit._pointwise()
        if fit._draws is not None and "_loo" not in vars(fit):  # for the fit's printout
            vars(fit)["_loo"] = Loo.of(units, pointwise)
        terms = (pointwise[:, units.places[picks]] * units.powers[picks]).reshape(*_shape(fit), -1)
        if self.by_item:
            return self._items(lambda item: terms, _sample(fit))
        coords = _sample(fit) | {units.name: _labels(units.index[picks])}
        return xr.Dataset({"responses": (list(coords), terms)}, coords)

    def _group(self, codes: np.ndarray, sample: dict[str, Any]) -> xr.Dataset:
        if self.by_item:
            kinds = [
                float if i.kind == "continuous" else np.int32 for i in self.fit.responses.items
            ]
            return self._items(lambda k: np.nan_to_num(codes[..., k]).astype(kinds[k]), sample)
        answered = (
            self.fit._coding.answered(codes) if self.fit.model._models_gaps else self.answered
        )
        if not answered.all():
            codes = np.where(answered, codes, np.float32(np.nan) if sample else np.nan)
        coords = sample | {"row": self.labels, "item": self.fit._coordinates["item"]}
        return xr.Dataset({"responses": (list(coords), codes)}, coords)

    def _items(self, column: Any, sample: dict[str, Any]) -> xr.Dataset:
        """Return each item as a variable over the rows that answered it."""
        names = [str(item.name) for item in self.fit.responses.items]
        dims = [f"{name}_row" for name in names]
        if len({*names, *dims, *SAMPLE}) < 2 * len(names) + 2 or any("/" in n for n in names):
            raise ValueError(
                "With by_item=True the items name ArviZ's variables, so they must differ as text, "
                "have no '/', and not be 'chain', 'draw', or another item's name with '_row'."
            )
        variables = {
            name: xr.DataArray(
                column(item)[..., kept], sample | {dim: self.labels[kept]}, (*sample, dim)
            )
            for item, (name, dim, kept) in enumerate(zip(names, dims, self.answered.T, strict=True))
        }
        return xr.Dataset(variables)


def _parameters(fit: Result) -> xr.Dataset:
    program, draws = fit._program, unflatten(fit._ensemble, _shape(fit))
    found = labels.as_dataset(program, program.report(draws), SAMPLE)
    return found.drop_vars(
        [n for n, v in found.items() if not v.size or program.is_constant(str(n))]
    )


def _under_prior(fit: Result, seed: int) -> Result:
    """Return the fit with draws from the prior in place of its own."""
    fit.model._check_code()
    if fit.log_likelihood is None or fit._program.model != fit.model:
        raise ValueError(f"Method {fit.method!r} used no prior. Use lz.sample_prior.")
    return fit._with_draws(prior_draws(fit._program, _N_PRIOR, seed))


def _log_prior(fit: Result) -> Params:
    fit._check_draws("log_prior=True")
    fit.model._check_code()
    if not fit.model._oblique:
        return log_priors(fit._program, fit._ensemble)
    if "lprior" not in fit._sample_stats:
        raise ValueError("This fit was saved without its log prior. Fit it again.")
    return {"parameters": fit._sample_stats["lprior"]}


def _by_draw(fit: Result, values: Params) -> xr.Dataset:
    variables = {name: (SAMPLE, v.reshape(_shape(fit)).copy()) for name, v in values.items()}
    return xr.Dataset(variables, _sample(fit))


def _shape(fit: Result) -> tuple[int, ...]:
    return (1, 1) if fit._draws is None else leading_shape(fit._draws, 2)


def _sample(fit: Result) -> dict[str, Any]:
    return dict(zip(SAMPLE, map(np.arange, _shape(fit)), strict=True))


def _labels(index: pd.Index) -> np.ndarray:
    return index.to_numpy() if index.is_unique and index.nlevels == 1 else np.arange(len(index))
