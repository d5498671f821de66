"""Warnings about a point estimate at which a class is empty, or a covariate separates classes."""

from itertools import compress

import numpy as np

from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.sized import TRAIT_EFFECTS
from latentzoo.data.messages import listing
from latentzoo.data.responses import Responses
from latentzoo.inference.problems.base import BaseProblem
from latentzoo.inference.problems.nested import NestedProblem

_SEPARATING = 15.0  # a log odds ratio per standard deviation
_SEPARATING_DUMMY = 10.0  # between the two values of a covariate that has no others
_EXPLAINING = 5.0  # the spread of a trait's means, in residual standard deviations

# The effects on membership, each with the fields of side data that may hold its covariates.
_EFFECTS = {
    "class_covariate_effects": ("covariates", "class_covariates"),
    "initial_covariate_effects": ("class_covariates",),
    "state_covariate_effects": ("state_covariates",),
    "transition_covariate_effects": ("state_covariates",),
}


def emptied(problem: BaseProblem, responses: Responses, params: Params) -> list[str]:
    """Warn of classes, or states of a Markov chain, whose expected size is under half a row."""
    program, least = problem.program, 0.5 * min(1, responses._weights[responses._weights > 0].min())
    sizes, kind = program.class_weights(params) * problem.weights.sum(), "class"
    if sizes.min() < least and isinstance(problem, NestedProblem) and program.class_is_first_state:
        kind, states = "state", problem.predict([params]).states
        sizes = problem.weights[problem.data.cases] @ states
    elif sizes.min() < least and program.has_class_covariates:  # weights hold at mean covariates
        sizes = problem.weights @ problem.units_at(params).memberships
    if not (program.hierarchy.is_single("class") and program.exchangeable) and kind == "class":
        return []  # a joint class of several latent variables may well be rare
    if not (empty := list(compress(program.labels[kind], sizes < least))):
        return []
    return [
        f"{kind.title()} {listing(empty)} emptied, so its parameters mean nothing. Fit fewer "
        f"{'states' if kind == 'state' else 'classes'}."
    ]


def separated(problem: BaseProblem, params: Params) -> list[str]:
    """Warn of covariates whose effects on classes, states or traits have no finite estimate."""
    program, notes = problem.program, []
    for name in filter(params.__contains__, _EFFECTS if program.layout.is_standardised else ()):
        side, (*_, covariate, kind) = problem.by_row.side, program.dims[name]
        values = next(side[key] for key in _EFFECTS[name] if key in side)
        low, high = values.min(0), values.max(0)
        is_dummy = ((values == low) | (values == high)).all(0)
        limits = np.where(is_dummy, _SEPARATING_DUMMY / (high - low + 1e-9), _SEPARATING)
        free = np.broadcast_to(program.is_free(name), params[name].shape).any(-1)
        large = (np.ptp(params[name], axis=-1) > limits) & free
        # Correlated columns have large effects that cancel, and leave every row's log odds modest.
        logits = np.moveaxis(values @ params[name], -1, 0) if large.any() else ()
        if not any(np.ptp(logits - one, axis=-1).max() > _SEPARATING_DUMMY for one in logits):
            continue
        notes += [
            f"The covariate {program.labels[covariate][place]!r} rules a {kind.removesuffix('2')} "
            "in or out, so its odds ratios have no finite estimate. Merge rare levels, or use "
            "method='map' or 'hmc'."
            for place in np.unique(np.nonzero(large)[-1])
        ]
    if (coding := program.layout.trait_covariates) is not None:
        free = params[TRAIT_EFFECTS] * program.is_free(TRAIT_EFFECTS)
        if (problem.by_row.side["trait_covariates"] @ free).std(-2).max(initial=0) > _EXPLAINING:
            notes.append(
                f"The covariates {listing(coding.names)} explain nearly all of a trait, so their "
                "effects, in residual standard deviations, may have no finite estimate. Fit fewer "
                "traits, or use method='map' or 'hmc'."
            )
    return notes
