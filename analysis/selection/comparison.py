"""Fit several models to one table, and compare them."""

from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, fields
from html import escape
from itertools import zip_longest
from math import log
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from latentzoo.analysis.checks.validation import held_out
from latentzoo.analysis.selection import evidence
from latentzoo.analysis.selection.containment import with_nested_starts
from latentzoo.data.messages import choice, listing, warn, whole_number
from latentzoo.data.responses import Responses, as_responses
from latentzoo.data.settings import ItemTable
from latentzoo.inference.batch import fit_all
from latentzoo.inference.estimation import Request, announce, checked_settings
from latentzoo.inference.registry import gives_draws, latents_of, resolve
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.records import describe
from latentzoo.inference.running.resources import Directory, Resources
from latentzoo.inference.running.tables import FAILURES
from latentzoo.models.base import Model
from latentzoo.models.mclt import MCLT

INFORMATION_CRITERIA = ("bic", "bic_star", "aic", "adjusted_bic", "icl")
CRITERIA = (*INFORMATION_CRITERIA, "held_out", "loo", "marginal_likelihood")

_LEAST_SIZES = {"n_classes": 1, "n_traits": 0, "n_states": 1, "n_types": 1, "n_factors": 1}
_NEAR_DUPLICATE = 0.9  # of `class_overlap`


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of `select`.

    Attributes:
        table: One row per model, in the order given. `delta` is the criterion less its lowest
            value, and `entropy` is relative. With "loo", `delta_error` is the standard error of
            `delta`, and `pareto_k` the largest k. With "marginal_likelihood" there are its
            `log_marginal_likelihood`, that one's `error`, and each model's posterior `probability`
            if all are equally likely beforehand. `note` holds a fit's warnings and any
            near-duplicate classes, or the reason why there is no fit.
        fits: The fits in that order, with None for a model that could not be fitted.
        best: The fit with the lowest criterion.
        criterion: The name of the criterion.

    Example:
        >>> lz.select([lz.LCA(1), lz.LCA(2)], votes).table
    """

    table: pd.DataFrame
    fits: tuple[Fit | None, ...]
    best: Fit
    criterion: str
    _cautions: tuple[tuple[str, ...], ...] = ()  # each model's warnings about its criterion

    def __repr__(self) -> str:
        table = self._shown.to_string(index=False, float_format="{:.1f}".format, na_rep="")
        notes = (
            fill(text, 100, initial_indent=f"[{number}] ", subsequent_indent="    ")
            for text, number in self._footnotes.items()
        )
        return "\n".join([table, *notes, *(fill(text, 100) for text in self._conclusion)])

    def _repr_html_(self) -> str:
        table = self._shown.to_html(index=False, float_format="{:.1f}".format, na_rep="")
        notes = "".join(f"<li>{escape(text)}</li>" for text in self._footnotes)
        return f"{table}<ol>{notes}</ol>{''.join(f'<p>{escape(t)}</p>' for t in self._conclusion)}"

    @property
    def _row_notes(self) -> list[list[str]]:
        lines = zip_longest(self.fits, self.table["note"], self._cautions, fillvalue=())
        return [_notes(fit, more) if fit else [f"Not fitted: {note}"] for fit, note, more in lines]

    @property
    def _footnotes(self) -> dict[str, int]:
        texts = dict.fromkeys(text for notes in self._row_notes for text in notes)
        return {text: number for number, text in enumerate(texts, 1)}

    @property
    def _shown(self) -> pd.DataFrame:
        """Return the table as it is printed: fewer columns, and the notes as footnote marks."""
        hidden = {"model", "converged", "bic_star", "adjusted_bic"} - {self.criterion}
        hidden |= {"aic", "icl"} if self.criterion in ("loo", "marginal_likelihood") else set()
        hidden |= (
            {"marginal_likelihood", "delta", "entropy"} if "probability" in self.table else set()
        )
        places = {"entropy": 3, "state_entropy": 3, "smallest_class": 3, "pareto_k": 2}
        places |= {"log_marginal_likelihood": 2, "error": 2, "probability": 3}
        shares = {
            name: self.table[name].map(f"{{:.{places[name]}f}}".format, na_action="ignore")
            for name in self.table.columns.intersection(list(places))
        }
        numbers = self._footnotes
        marks = ["".join(f"[{numbers[text]}]" for text in notes) for notes in self._row_notes]
        return self.table.assign(**shares, note=marks).drop(columns=list(hidden))

    @property
    def _conclusion(self) -> list[str]:
        lines, table = [f"Best by {self.criterion}: {self.best.model!r}"], self.table
        if self.criterion == "loo":
            close = table[(table["delta"] > 0) & (table["delta"] < 2 * table["delta_error"])]
            if len(close):
                lines.append(f"Within two standard errors of it: {', '.join(close['model'])}")
        return lines + self._edge_warnings

    @property
    def _edge_warnings(self) -> list[str]:
        """Return a warning for each size, such as `n_classes`, that is best at the grid's edge."""
        tried, notes = self.table, []
        if "family" in tried:
            tried = tried[tried["family"] == type(self.best.model).__name__]
        best = tried.loc[next(at for at, fit in enumerate(self.fits) if fit is self.best)]
        for name in tried.columns.intersection(list(_LEAST_SIZES)):
            sizes, least = tried[name].dropna(), _LEAST_SIZES[name]
            if sizes.nunique() < 2 or pd.isna(size := best[name]):
                continue
            if size == sizes.max() or (size == sizes.min() and size > least):
                end, more = ("largest", "more") if size == sizes.max() else ("smallest", "fewer")
                notes.append(
                    f"The best model lies at the edge of the grid: {name}={int(size)} is the {end} "
                    f"that was tried, and {more} may be better."
                )
        return notes


def select(
    models: Iterable[Model],
    data: Any,
    criterion: str | None = None,
    *,
    folds: int = 5,
    budget: float = evidence.BUDGET,
    method: str | None = None,
    seed: int = 0,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    executor: Executor | None = None,
    checkpoint: Directory | None = None,
    **options: Any,
) -> Selection:
    """Fit each model and pick the one with the lowest criterion.

    Args:
        models: The models to compare, as from `grid`.
        criterion: A fit's "bic", "bic_star", "aic", "adjusted_bic" or "icl"; or minus twice the
            log-likelihood of unseen rows, by cross-validation ("held_out") or, for draws, by
            Pareto-smoothed "loo"; or minus twice the log of the "marginal_likelihood", for which
            the default method is "map". By default it is "loo" for a method that gives draws, and
            otherwise "bic".
        folds: The number of folds for "held_out".
        budget: That of `marginal_likelihood`, for each model.
        executor: Shares out the models among its workers, as in `fit_many`.
        data, method, seed, progress, device, dtype, checkpoint, **options: As in `fit`, and they
            give the same fits.

    Returns:
        A `Selection`.

    Example:
        >>> lz.select(lz.grid(lz.LCA, n_classes=[1, 2, 3]), votes).best
    """
    if criterion is not None:
        choice("criterion", criterion, CRITERIA)
    if integrates := criterion == "marginal_likelihood":
        method = method or "map"
    candidates = list(models) if isinstance(models, Iterable) else [models]
    if not candidates:
        raise ValueError("There are no models to choose from. Make some with lz.grid.")
    for model in candidates:
        used, checked = resolve(model, method, options)
        criterion = criterion or ("loo" if gives_draws(used, checked) else "bic")
        if criterion == "loo" and not gives_draws(used, checked):
            raise ValueError("criterion='loo' needs draws. Pass method='hmc'.")
        if used == "moments" and len(candidates) > 1:
            raise ValueError(
                "LLS by 'moments' has no likelihood to compare. Pass method='ml', or let "
                "lz.LLS() estimate the number of types."
            )
    assert criterion is not None
    resources = Resources.of(progress, device, dtype, executor, checkpoint)
    settings = checked_settings(candidates[0], method, seed, options)
    folds, responses = whole_number("folds", folds, 2), as_responses(data)
    if folds != 5 and criterion != "held_out":
        warn("folds= has no effect unless criterion='held_out'.")
    limits = evidence.checked_limits(budget=budget)
    if integrates:
        evidence.check_simple_sample(responses)
        settings |= limits
    elif budget != evidence.BUDGET:
        warn("budget= has no effect unless criterion='marginal_likelihood'.")
    check_comparable(candidates, responses)
    requests = [Request.of(model, responses, method, seed, options) for model in candidates]
    held = folds if criterion == "held_out" else None

    def work() -> tuple[list[Fit | Exception], list[Any]]:
        results = with_nested_starts(fit_all(requests, resources, "Models"), resources)
        fits = [result for result in results if isinstance(result, Fit)]
        if integrates:
            posed = [Request.of(fit.model, responses, "hmc", seed, {}) for fit in fits]
            scores: list[Any] = evidence.marginal_likelihoods(posed, resources, limits)
        elif held:
            scores = held_out(fits, held, resources)
        else:
            scores = [_score(fit, criterion) for fit in fits]
        return results, [scores.pop(0) if isinstance(one, Fit) else one for one in results]

    results, scores = resources.run(
        work, lambda: describe("select", candidates, [responses], **settings, folds=held)
    )
    return _selection(candidates, results, scores, criterion)


def _selection(models: list[Model], results: list, scores: list, criterion: str) -> Selection:
    """Tabulate the models and issue warnings. `scores` holds each model's value of the criterion,
    or the exception if fitting the model or computing that value failed."""
    failures = {at: score for at, score in enumerate(scores) if isinstance(score, Exception)}
    fitted = {at: fit for at, fit in enumerate(results) if at not in failures}
    if not fitted:
        raise failures[0]
    for at, failure in failures.items():
        warn(f"{models[at]!r} was not fitted: {failure}")
    integrates = criterion == "marginal_likelihood"
    values = pd.Series(
        {at: -2 * scores[at].log_value if integrates else scores[at] for at in fitted}, dtype=float
    )
    best = fitted[values.fillna(np.inf).idxmin()]
    stopped = [fit.model for fit in fitted.values() if fit is not best and not fit.converged]
    if stopped and not integrates:
        warn(f"These did not converge, so their criteria may be too high: {listing(stopped)}.")
    announce(best)

    fits = tuple(map(fitted.get, range(len(models))))
    cautions = tuple(_cautions(*pair, criterion) for pair in zip(fits, scores, strict=True))
    table = _settings(models, fits).join(_figures(fitted, criterion, values, scores))
    if table["n_parameters"].hasnans:
        table["n_parameters"] = table["n_parameters"].astype("Int64")
    table["converged"] = [fit is not None and fit.converged for fit in fits]
    table["note"] = [
        " ".join(_notes(fit, cautions[at])) if fit else str(failures[at])
        for at, fit in enumerate(fits)
    ]
    selection = Selection(table, fits, best, criterion, cautions)
    named = [f"{fit.model!r}: {text}" for at, fit in fitted.items() for text in cautions[at]]
    for message in _duplicate_warnings(best) + named + selection._edge_warnings:
        warn(message)
    return selection


def check_comparable(models: list[Model], responses: Responses) -> None:
    """Refuse models whose likelihoods are of different data."""
    described: dict[str, Model] = {}
    for model in models:
        text = "cases" if latents_of(model, responses) == "nested" else "rows"
        if model._models_gaps and responses._gap_counts.any():
            text += " with their gaps as answers"
        with suppress(*FAILURES):  # fitting the model will report the error
            sites = () if model._is_vetted else model._sized(responses).outline.observed
            columns = sorted(k for site in sites if not site.is_discrete for k in site.columns)
            items = [responses.items[k] for k in columns]
            if names := [item.name for item in items if item.kind != "continuous"]:
                text += f" with a density for {listing(names)}"
            described.setdefault(text, model)
    if len(described) > 1:
        (one, first), (other, second), *_ = described.items()
        raise ValueError(
            f"The likelihoods are of different data, so they cannot be compared: {first!r} models "
            f"{one}, and {second!r} {other}. Compare their lz.cross_validate_cells instead."
        )


def paper_bic(fit: Fit) -> float:
    """BIC as the MCLT paper counts parameters, to compare with that paper's tables.

    Args:
        fit: A fit of `MCLT`.

    Returns:
        The BIC with `MCLT.paper_n_parameters` in place of `fit.n_parameters`.

    Example:
        >>> lz.paper_bic(lz.fit(lz.MCLT(2, 1), votes, starts=2))
    """
    if not isinstance(fit.model, MCLT):
        raise TypeError(f"Only MCLT's paper has a count of its own; use fit.bic for {fit.model!r}.")
    count = fit.model.paper_n_parameters(fit._coding.n_logits, fit.params.sizes.get("block", 0))
    return fit.bic + (count - fit.n_parameters) * fit.design_effect * log(fit._effective_size)


def _score(fit: Fit, criterion: str) -> float | Exception:
    try:
        return fit._loo.deviance if criterion == "loo" else getattr(fit, criterion)
    except (*FAILURES, MemoryError) as error:
        return error


def _cautions(fit: Fit | None, score: Any, criterion: str) -> tuple[str, ...]:
    """Return warnings about the value of the criterion."""
    if fit is None or criterion != "loo" or not (count := fit._loo.n_unreliable):
        return getattr(score, "warnings", ())
    return (f"LOO is unreliable for {count} {fit._units.name}(s). Use criterion='held_out'.",)


def _notes(fit: Fit, cautions: Iterable[str]) -> list[str]:
    return [*fit.warnings, *_duplicate_warnings(fit), *cautions]


def _duplicate_warnings(fit: Fit) -> list[str]:
    if fit._class_axis == "type":  # LLS's types are meant to overlap
        return []
    alike = np.triu(fit._separation.overlaps, 1) > _NEAR_DUPLICATE
    pairs = fit.class_sizes.index.to_numpy()[np.argwhere(alike)]
    return [f"Classes {a} and {b} are near duplicates; see lz.class_overlap." for a, b in pairs]


def _settings(models: list[Any], fits: tuple[Fit | None, ...]) -> pd.DataFrame:
    """Return the columns that describe the models, less any optional setting that none uses."""
    models = [fit.model if fit else model for fit, model in zip(fits, models, strict=True)]
    rows = []
    for model, fit in zip(models, fits, strict=True):
        row = {n: repr(v) if isinstance(v, ItemTable) else v for n, v in model._settings().items()}
        if fit and not row:  # a user's program has no settings, but it has sizes
            row = {"n_classes": fit._program.n_classes, "n_traits": fit._program.n_traits}
        rows.append({"model": repr(model)} | row)
    table = pd.DataFrame(rows).drop(columns="priors", errors="ignore")
    unused = [
        field.name
        for field in fields(models[0])
        if (field.kw_only or field.name in models[0]._nesting) and field.name in table
        if (table[field.name].map(repr) == repr(field.default)).all()
    ]
    if len({type(model) for model in models}) > 1:
        table.insert(1, "family", [type(model).__name__ for model in models])
    return table.drop(columns=unused)


def _figures(
    fitted: dict[int, Fit], criterion: str, values: pd.Series, scores: list
) -> pd.DataFrame:
    """Return the table's numeric columns, indexed like `fitted`. `values` are the criterion's."""
    fits = list(fitted.values())
    names = ["log_likelihood", "n_parameters", *INFORMATION_CRITERIA, "entropy"]
    names += ["state_entropy"] if hasattr(fits[0], "predict_state") else []
    names += ["design_effect"] if fits[0]._units.is_survey else []
    rows = [[getattr(fit, name, None) for name in names] for fit in fits]
    table = pd.DataFrame(rows, list(fitted), names).apply(pd.to_numeric)
    table["smallest_class"] = [fit.class_sizes.min() for fit in fits]
    table[criterion], table["delta"] = values, values - values.min()
    if criterion == "loo":
        table["delta_error"] = [fit._loo.error(fitted[values.idxmin()]._loo) for fit in fits]
        table["pareto_k"] = [fit._loo.pareto_k for fit in fits]
    if criterion == "marginal_likelihood":
        table["log_marginal_likelihood"] = logs = -values / 2
        table["error"] = [scores[at].error for at in fitted]
        table["probability"] = softmax(logs.fillna(-np.inf)) + 0 * logs
    return table
