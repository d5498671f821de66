"""How unlike two states or two classes are, and which labels match those of a reference.

Distances are (..., reference, other), and about Hellinger's squared.
"""

from itertools import permutations
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from latentzoo.models.coding import AnyArray
from latentzoo.models.family import TINY, Params

if TYPE_CHECKING:
    from latentzoo.models.hierarchical.family import HierarchicalFamily

_MOST_LABELS = 5  # past this, their orders are too many to sum at every step


def state_order(
    family: "HierarchicalFamily", params: Params, reference: Params | None
) -> np.ndarray:
    """(..., state): the states that best match those of `reference`, or else from the commonest."""
    if reference is None:
        return np.argsort(-family.state_shares(params), kind="stable")
    shares = family.state_shares(reference)[:, None]
    costs = shares * state_distances(family, params, reference)
    costs += (np.sqrt(shares) - np.sqrt(family.state_shares(params)[:, None])) ** 2
    return np.array([scipy.optimize.linear_sum_assignment(cost)[1] for cost in costs])


def state_distances(family: "HierarchicalFamily", params: Params, reference: Params) -> AnyArray:
    xp, normals = params["weights"].__array_namespace__(), family.emissions.normal_terms

    def profiles(these: Params) -> AnyArray:
        means = family.means_by_situation(these)
        parts = [xp.sqrt(means[..., : normals.start] + TINY)]
        if family.covariance:
            within = family.state_shares(reference) @ xp.linalg.diagonal(
                family.covariances(reference)
            )
            parts.append(means[..., normals] / (2 * xp.sqrt(within)))
        flat = xp.concat(parts, axis=-1).reshape(*means.shape[:-2], -1) / np.sqrt(means.shape[-2])
        if not family.covariance:
            return flat
        covariances = family.covariances(these)
        deviations = xp.sqrt(xp.linalg.diagonal(covariances))
        correlations = covariances / deviations[..., None] / deviations[..., None, :]
        shapes = [xp.log(deviations) / 2, correlations.reshape(*flat.shape[:-1], -1) / 4]
        return xp.concat([flat, *shapes], axis=-1)

    return _squared_distances(profiles(params), profiles(reference))


def class_distances(family: "HierarchicalFamily", params: Params, reference: Params) -> AnyArray:
    """Between the probabilities of the states, which must already have matching labels."""
    xp = params["weights"].__array_namespace__()

    def profiles(these: Params) -> AnyArray:
        odds = these["state_probs"][..., None, :] + TINY
        if family.of_states.by_group:
            odds = odds * xp.exp(these[family.of_states.of_situations])
        probs = odds / odds.sum(-1, keepdims=True)
        return xp.sqrt(probs / probs.shape[-2]).reshape(*probs.shape[:-2], -1)

    return _squared_distances(profiles(params), profiles(reference))


def log_preference(distances: Array, within_reference: Array) -> Array | float:
    """A softmax over every order of the labels, by total distance, at the present order."""
    size = len(distances)
    if not 1 < size <= _MOST_LABELS:
        return 0.0
    nearest = jnp.where(np.eye(size, dtype=bool), jnp.inf, within_reference).min()
    totals = distances[np.arange(size), np.array([*permutations(range(size))])].sum(1)
    return jax.nn.log_softmax(-10 * totals / (nearest + 0.02))[0]


def _squared_distances(profiles: AnyArray, targets: AnyArray) -> AnyArray:
    lengths = (targets**2).sum(-1)[:, None] + (profiles**2).sum(-1)[..., None, :]
    return lengths - 2 * targets @ profiles.mT
