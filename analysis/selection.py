"""Fit several models to one table, and compare them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from html import escape
from itertools import product
from math import log
from typing import Any

import pandas as pd

from latentzoo.data.messages import listing, suggestion, warn
from latentzoo.data.responses import as_responses
from latentzoo.inference.fitting import announce, fit_quietly
from latentzoo.inference.methods import METHODS, resolve
from latentzoo.inference.progress import progress_bar
from latentzoo.inference.result import Fit
from latentzoo.models.base import Model
from latentzoo.models.mclt import MCLT

CRITERIA = ("bic", "bic_star", "aic")


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of `select`.

    Attributes:
        table: One row per model, in the order given. `delta` is the criterion less its lowest
            value, and `note` holds a fit's warnings or the reason why there is no fit.
        fits: The fits in that order, with None for a model that could not be fitted.
        best: The fit with the lowest criterion.
        criterion: The name of the criterion.
    """

    table: pd.DataFrame
    fits: tuple[Fit | None, ...]
    best: Fit
    criterion: str

    def __repr__(self) -> str:
        return (
            f"{self._shown.to_string(index=False, float_format='{:.1f}'.format)}\n{self._verdict}"
        )

    def _repr_html_(self) -> str:
        table = self._shown.to_html(index=False, float_format="{:.1f}".format)
        return f"{table}<p>{escape(self._verdict)}</p>"

    @property
    def _shown(self) -> pd.DataFrame:
        flags = [_flag(fit) for fit in self.fits]
        return self.table.drop(columns=["model", "converged"]).assign(note=flags)

    @property
    def _verdict(self) -> str:
        return f"Best by {self.criterion}: {self.best.model!r}"


def grid(model: type[Model], **settings: Any) -> list[Model]:
    """Every combination of `settings`, each a value or several. Equivalent models appear once.

    Example: `lz.grid(lz.MLTA, n_classes=range(1, 5), n_traits=[0, 1, 2])`. A combination that is no
    model, such as Rasch slopes with two traits, is left out with a warning.
    """
    if not isinstance(model, type) or model not in METHODS:
        raise TypeError(f"grid takes a model class, such as lz.MLTA, not {model!r}.")
    choices = {
        name: list(given) if _depth(given) > model._nesting.get(name, 0) else [given]
        for name, given in settings.items()
    }
    if empty := [name for name, values in choices.items() if not values]:
        raise ValueError(f"There is no value to try for {listing(empty)}.")
    models: dict[Model, Model] = {}
    refusals: dict[tuple[Any, ...], ValueError] = {}
    usable: set[tuple[str, int]] = set()
    for places in product(*(range(len(values)) for values in choices.values())):
        combination = tuple(zip(choices, places, strict=True))
        try:
            candidate = model(**{name: choices[name][place] for name, place in combination})
        except ValueError as error:
            refusals[combination] = error
        else:
            models.setdefault(candidate._simplest(), candidate)
            usable.update(combination)
    for combination, refusal in refusals.items():
        if not usable.issuperset(combination):  # a value that fits no combination is a mistake
            raise refusal
    for reason in dict.fromkeys(map(str, refusals.values())):
        warn(f"Left out of the grid: {reason}")
    return list(models.values())


def select(
    models: Iterable[Model],
    data: Any,
    criterion: str = "bic",
    *,
    method: str | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Selection:
    """Fit each model and pick the best by "bic", "bic_star" or "aic".

    The other arguments are those of `fit`, and each fit is the one that `fit` would give.
    """
    if criterion not in CRITERIA:
        raise ValueError(
            f"There is no criterion {criterion!r}.{suggestion(criterion, CRITERIA)} "
            f"Choose from {listing(CRITERIA)}."
        )
    candidates = list(models) if isinstance(models, Iterable) else [models]
    if not candidates:
        raise ValueError("There are no models to choose from. Make some with lz.grid.")
    for model in candidates:
        if resolve(model, method, options)[0] == "moments" and len(candidates) > 1:
            raise ValueError(
                "LLS by 'moments' has no likelihood to compare. Pass method='ml', or let "
                "lz.LLS() estimate the number of types."
            )
    responses = as_responses(data)

    results: list[Fit | Exception] = []
    with progress_bar("Models", len(candidates), progress) as bar:
        for model in candidates:
            bar.set_description(repr(model), refresh=False)
            try:
                results.append(fit_quietly(model, responses, method, seed, progress, options))
            except (ValueError, FloatingPointError) as error:
                results.append(error)
            bar.update()

    fits = tuple(result if isinstance(result, Fit) else None for result in results)
    failures = [
        pair for pair in zip(candidates, results, strict=True) if not isinstance(pair[1], Fit)
    ]
    if not any(fits):
        raise failures[0][1]  # type: ignore[misc]
    for model, failure in failures:
        warn(f"{model!r} was not fitted: {failure}")
    best = min(filter(None, fits), key=lambda fit: getattr(fit, criterion))
    if stopped := [fit.model for fit in fits if fit and fit is not best and not fit.converged]:
        warn(f"These did not converge, so their criteria may be too high: {listing(stopped)}.")
    announce(best)
    return Selection(_table(candidates, results, criterion), fits, best, criterion)


def paper_bic(fit: Fit) -> float:
    """An MCLT fit's BIC with `paper_n_parameters`, to compare with that paper's tables."""
    if not isinstance(fit.model, MCLT):
        raise TypeError(f"Only MCLT's paper has a count of its own; use fit.bic for {fit.model!r}.")
    count = fit.model.paper_n_parameters(
        fit._family.coding.n_logits, fit.params.sizes.get("block", 0)
    )
    return fit.bic + (count - fit.n_parameters) * log(fit.responses.sample_size)


def _depth(value: Any) -> int:
    """How many levels of lists it has."""
    if not isinstance(value, Iterable) or isinstance(value, str):
        return 0
    return 1 if isinstance(value, Iterator) else 1 + max(map(_depth, value), default=0)


def _flag(fit: Fit | None) -> str:
    if fit is None:
        return "failed"
    if not fit.converged:
        return "not converged"
    return "warned" if fit.warnings else ""


def _table(models: list[Any], results: list[Fit | Exception], criterion: str) -> pd.DataFrame:
    settings = pd.DataFrame(
        {"model": repr(model)}
        | {
            field.name: getattr(model, field.name)
            for field in fields(model)
            if field.name != "priors"
        }
        for model in models
    )
    unused = [
        field.name
        for field in fields(models[0])
        if (field.kw_only or field.name in models[0]._nesting) and field.name in settings
        if (settings[field.name].map(repr) == repr(field.default)).all()
    ]
    settings = settings.drop(columns=unused)
    if len({type(model) for model in models}) > 1:
        settings.insert(1, "family", [type(model).__name__ for model in models])
    figures = pd.DataFrame(
        {
            name: getattr(result, name, None)
            for name in ("log_likelihood", "n_parameters", *CRITERIA)
        }
        for result in results
    )
    figures = figures.apply(pd.to_numeric)
    if figures["n_parameters"].hasnans:
        figures["n_parameters"] = figures["n_parameters"].astype("Int64")
    return pd.concat([settings, figures], axis=1).assign(
        delta=figures[criterion] - figures[criterion].min(),
        converged=[isinstance(result, Fit) and result.converged for result in results],
        note=[" ".join(r.warnings) if isinstance(r, Fit) else str(r) for r in results],
    )
