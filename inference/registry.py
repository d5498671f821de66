"""Which methods fit which models, with what tuning, and the options that the methods take."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from inspect import Parameter, signature
from math import prod
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading.sites import innermost_support
from latentzoo.data.messages import listing, suggestion, whole_number
from latentzoo.data.responses import Responses
from latentzoo.inference.optimize.lls import fit_dirichlet, fit_moments
from latentzoo.inference.optimize.ml import fit_ml
from latentzoo.inference.problems.base import Outcome
from latentzoo.inference.running.threads import in_float64
from latentzoo.inference.sampling.gibbs import fit_gibbs
from latentzoo.inference.sampling.hmc import fit_hmc
from latentzoo.inference.sampling.latent_classes import fit_latent_classes
from latentzoo.inference.sampling.nuts import fit_nuts
from latentzoo.inference.symmetries import Symmetries
from latentzoo.inference.tuning.base import Tuning
from latentzoo.inference.tuning.diagnostic import DiagnosticTuning, HelpfulSkills
from latentzoo.inference.tuning.general import (
    ChainTuning,
    GrowthTuning,
    LimitedLoadings,
    LimitedSlopes,
)
from latentzoo.inference.tuning.hierarchical import HierarchicalTuning
from latentzoo.inference.tuning.lca import LCATuning
from latentzoo.inference.tuning.lls import LLSTuning
from latentzoo.inference.tuning.mclt import MCLTTuning
from latentzoo.inference.tuning.mfamd import MFAMDTuning
from latentzoo.inference.tuning.mlta import MLTATuning
from latentzoo.inference.variational.svi import fit_svi
from latentzoo.inference.variational.vem import fit_vem
from latentzoo.models.base import Model
from latentzoo.models.diagnostic import DiagnosticClasses
from latentzoo.models.family import Family
from latentzoo.models.growth import GrowthMixture
from latentzoo.models.hierarchical import HierarchicalMixture
from latentzoo.models.lca import LCA
from latentzoo.models.lls import LLS
from latentzoo.models.mclt import MCLT
from latentzoo.models.mfamd import MFAMD
from latentzoo.models.mlta import LTA, MLTA
from latentzoo.models.program import Program
from latentzoo.models.transitions import LatentTransition

Fitter = Callable[..., list[Outcome]]
"""A fitter takes a problem for each table. Its keyword-only arguments are its method's options."""

SAMPLERS = ("hmc", "nuts", "gibbs")


class Entry(NamedTuple):
    """How a family is fitted. Its default method comes first."""

    methods: tuple[str, ...] = ("ml", "hmc", "nuts", "svi", "map")
    tuning: type[Tuning] = Tuning
    latents: str = "rows"  # a class and traits for each row; or "nested", or "scores"
    general: type[Tuning] = Tuning  # used if constraints or settings rule out the family's `tuning`


FAMILIES: dict[type[Model], Entry] = {
    LCA: Entry(("ml", "hmc", "nuts", "gibbs", "svi", "map"), LCATuning),
    LTA: Entry(("ml", "vem", "svi", "hmc", "nuts", "map"), MLTATuning, general=LimitedSlopes),
    MLTA: Entry(("ml", "vem", "svi", "hmc", "nuts", "map"), MLTATuning, general=LimitedSlopes),
    MCLT: Entry(("ml", "vem", "svi", "hmc", "nuts", "map"), MCLTTuning, general=LimitedSlopes),
    MFAMD: Entry(
        ("ml", "hmc", "nuts", "gibbs", "svi", "map"), MFAMDTuning, general=LimitedLoadings
    ),
    HierarchicalMixture: Entry(tuning=HierarchicalTuning, latents="nested"),
    LLS: Entry(("moments", "ml", "svi", "hmc", "nuts", "map"), LLSTuning, "scores"),
    GrowthMixture: Entry(tuning=GrowthTuning, latents="nested", general=GrowthTuning),
    LatentTransition: Entry(tuning=ChainTuning, latents="nested", general=ChainTuning),
    DiagnosticClasses: Entry(tuning=DiagnosticTuning, general=HelpfulSkills),
    Program: Entry(),
}

FITTERS: Mapping[str, Fitter] = {
    "ml": fit_ml,
    "map": fit_ml,
    "vem": fit_vem,
    "svi": fit_svi,
    "hmc": fit_hmc,
    "nuts": fit_nuts,
    "gibbs": fit_gibbs,
    "moments": fit_moments,
}

_UPPER_ENDS = {"tolerance": float("inf"), "target_accept": 1.0}  # the other options are counts
_MAY_BE_ZERO = ("warmup", "refine")
_MOST_DRAWS = 10_000_000  # in all chains


def entry_of(model: Model) -> Entry:
    """Return how a model is fitted. A subclass is fitted as its family is, unless it has a program
    of its own, which that family's tuning and special methods do not know."""
    entry = next(FAMILIES[kind] for kind in type(model).__mro__ if kind in FAMILIES)
    if isinstance(model, Family) and not model._is_vetted:
        return Entry(tuning=entry.general, latents=entry.latents, general=entry.general)
    return entry


def latents_of(model: Model, responses: Responses) -> str:
    """Return the model's `Entry.latents`, which for a user's program depends on the data."""
    is_nested = isinstance(model, Program) and "case" in responses._roles
    return "nested" if is_nested else entry_of(model).latents


def fitter(model: Model, method: str) -> Fitter:
    if method == "gibbs" and isinstance(model, LCA):
        return fit_latent_classes
    has_scores = entry_of(model).latents == "scores"
    return fit_dirichlet if FITTERS[method] is fit_ml and has_scores else FITTERS[method]


def gives_draws(method: str, options: dict[str, Any]) -> bool:
    return method in SAMPLERS or options.get("draws") is not None


def uses_priors(method: str, options: dict[str, Any]) -> bool:
    return method == "map" or gives_draws(method, options)


def tuning_for(program: SizedModel) -> Tuning:
    """Return the family's own tuning, unless constraints or the user's priors change the
    parameters' ranges or symmetries."""
    entry = entry_of(program.model)
    suited = not program.is_constrained and entry.tuning.suits(program)
    if suited and (not program.replaced or _is_like_plain(program)):
        return entry.tuning(program)
    return entry.general(program)


def relative_of(program: SizedModel) -> Tuning | None:
    """Return the tuning of a simpler model from which starting values can be borrowed, if any."""
    return None if program.replaced else entry_of(program.model).tuning.relative(program.base)


@lru_cache(maxsize=64)
@in_float64
def _is_like_plain(program: SizedModel) -> bool:
    if program.outline.parameters != program.plain.outline.parameters:
        return False
    priors = program.model.priors.values()
    supports = [innermost_support(prior) if hasattr(prior, "support") else None for prior in priors]
    if any(one is None or np.any(getattr(one, "lower_bound", 0) != 0) for one in supports):
        return False
    generic = Tuning(program)
    near = generic.from_free(np.random.default_rng(0).uniform(0.3, 1.2, generic.n_coordinates))
    return Symmetries.tested(generic, near, None, True) == Symmetries.assumed(program)


def resolve(model: Any, method: str | None, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return the method's name and its checked options."""
    if not isinstance(model, Model) or FAMILIES.keys().isdisjoint(type(model).__mro__):
        given = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise TypeError(f"Expected a model, such as lz.LCA(n_classes=3), but got {given}.")
    methods = entry_of(model).methods
    method = methods[0] if method is None else method
    if method not in methods:
        raise ValueError(
            f"{type(model).__name__} has no method {method!r}. Choose from {listing(methods)}."
        )
    if method in ("moments", "gibbs") and model.constraints:
        raise ValueError(f"Method {method!r} takes no constraints. Use method='ml' or 'hmc'.")
    defaults = {
        name: parameter.default
        for name, parameter in signature(fitter(model, method)).parameters.items()
        if parameter.kind is Parameter.KEYWORD_ONLY
    }
    for name in options:
        if name not in defaults:
            raise TypeError(
                f"Method {method!r} has no option {name!r}.{suggestion(name, defaults)} "
                f"It takes {listing(defaults, 20) or 'none'}."
            )
    checked = {name: _checked(name, value) for name, value in options.items() if value is not None}
    if (total := prod((defaults | checked).get(n) or 1 for n in ("chains", "draws"))) > _MOST_DRAWS:
        raise ValueError(
            f"chains= times draws= is {total:,}, which is beyond the limit of {_MOST_DRAWS:,}."
        )
    return method, checked


def _checked(name: str, value: Any) -> float:
    if name not in _UPPER_ENDS:
        return whole_number(name, value, 0 if name in _MAY_BE_ZERO else 1)
    if not isinstance(value, Real) or not 0 < float(value) < _UPPER_ENDS[name]:
        raise ValueError(f"{name} must lie between 0 and {_UPPER_ENDS[name]:g}, not {value!r}.")
    return float(value)
