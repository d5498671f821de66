"""Undo label switching and rotation, which the likelihood cannot see."""

import numpy as np
import scipy

from latentzoo.models.family import BaseFamily, Params

_ROUNDS = 3


def standardise(family: BaseFamily, params: Params) -> Params:
    """Number the classes from the largest, and give the traits their standard orientation."""
    params = family.match_states(params)
    return family.orient(family.permute(params, np.argsort(-params["weights"], kind="stable")))


def align(family: BaseFamily, draws: Params, reference: Params) -> Params:
    """Relabel each draw by optimal assignment to `reference`, then rotate it by Procrustes."""
    draws, weights = family.match_states(draws, reference), reference["weights"][:, None]
    costs = weights * family.class_distances(draws, reference)
    costs += (np.sqrt(weights) - np.sqrt(draws["weights"][:, None])) ** 2
    orders = np.array([scipy.optimize.linear_sum_assignment(cost)[1] for cost in costs])
    return family.orient(family.permute(draws, orders), reference)


def align_posterior(family: BaseFamily, draws: Params, mode: Params) -> tuple[Params, Params]:
    """Align (chain, draw) draws with their own mean, in standard form. Returns draws and mean."""
    leading = draws["weights"].shape[:2]
    flat, mean = flatten(draws), standardise(family, mode)
    for _ in range(_ROUNDS):
        flat = align(family, flat, mean)
        mean = standardise(family, family.average(flat))
    flat = align(family, flat, mean)
    order = np.argsort(-flat["weights"].mean(0), kind="stable")
    flat = family.permute(flat, np.broadcast_to(order, flat["weights"].shape))
    aligned = {name: v.reshape(*leading, *v.shape[1:]) for name, v in flat.items()}
    return aligned, family.average(flat)


def flatten(draws: Params) -> Params:
    """Merge the axes of chain and draw."""
    return {name: v.reshape(v.shape[0] * v.shape[1], *v.shape[2:]) for name, v in draws.items()}


def stack(draws: list[Params]) -> Params:
    return {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}


def unstack(draws: Params, most: int | None = None) -> list[Params]:
    """The draws one by one; at `most` so many, evenly spaced."""
    count = len(draws["weights"])
    picks = np.linspace(0, count - 1, min(count, most or count)).round().astype(int)
    return [{name: values[pick] for name, values in draws.items()} for pick in picks]
