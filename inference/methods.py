"""Which methods fit which models, and the options that they take."""

from collections.abc import Callable
from inspect import Parameter, signature
from numbers import Real
from typing import Any

from latentzoo.data.messages import listing, suggestion, whole_number
from latentzoo.inference.gibbs import fit_gibbs
from latentzoo.inference.hierarchical.em import fit_em
from latentzoo.inference.lls.fitters import fit_dirichlet, fit_moments
from latentzoo.inference.ml import fit_ml
from latentzoo.inference.nuts import fit_nuts
from latentzoo.inference.problem import Outcome
from latentzoo.inference.svi import fit_svi
from latentzoo.inference.vem import fit_vem
from latentzoo.models.base import Model
from latentzoo.models.hierarchical.model import HierarchicalMixture
from latentzoo.models.lca import LCA
from latentzoo.models.lls.model import LLS
from latentzoo.models.mclt import MCLT
from latentzoo.models.mfamd import MFAMD
from latentzoo.models.mlta import LTA, MLTA

METHODS: dict[type[Model], tuple[str, ...]] = {
    LCA: ("ml", "nuts", "svi"),
    LTA: ("ml", "vem", "svi", "nuts"),
    MLTA: ("ml", "vem", "svi", "nuts"),
    MCLT: ("ml", "vem", "svi", "nuts"),
    MFAMD: ("ml", "nuts", "gibbs"),
    HierarchicalMixture: ("ml", "nuts", "svi"),
    LLS: ("moments", "ml", "svi", "nuts"),
}
"""The default comes first."""

FITTERS: dict[str, Callable[..., Outcome]] = {
    "ml": fit_ml,
    "vem": fit_vem,
    "svi": fit_svi,
    "nuts": fit_nuts,
    "gibbs": fit_gibbs,
    "moments": fit_moments,
}
"""A fitter's keyword-only arguments are its method's options."""

_OWN_FITTERS: dict[tuple[type[Model], str], Callable[..., Outcome]] = {
    (HierarchicalMixture, "ml"): fit_em,
    (LLS, "ml"): fit_dirichlet,
}

_UPPER_ENDS = {"tolerance": float("inf"), "target_accept": 1.0}  # the other options are counts
_MAY_BE_ZERO = ("warmup", "refine")


def fitter(model: Model, method: str) -> Callable[..., Outcome]:
    return _OWN_FITTERS.get((type(model), method)) or FITTERS[method]


def resolve(model: Any, method: str | None, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The method's name and its checked options."""
    if type(model) not in METHODS:
        given = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise TypeError(f"Expected a model, such as lz.LCA(n_classes=3), but got {given}.")
    methods = METHODS[type(model)]
    method = methods[0] if method is None else method
    if method not in methods:
        raise ValueError(
            f"{type(model).__name__} has no method {method!r}. Choose from {listing(methods)}."
        )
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
    return method, {
        name: _checked(name, value) for name, value in options.items() if value is not None
    }


def _checked(name: str, value: Any) -> float:
    if name not in _UPPER_ENDS:
        return whole_number(name, value, 0 if name in _MAY_BE_ZERO else 1)
    if not isinstance(value, Real) or not 0 < float(value) < _UPPER_ENDS[name]:
        raise ValueError(f"{name} must lie between 0 and {_UPPER_ENDS[name]:g}, not {value!r}.")
    return float(value)
