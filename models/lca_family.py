"""Latent classes of nominal items."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.models.base import Priors
from latentzoo.models.coding import AnyArray, Coding
from latentzoo.models.family import TINY, Family, Params, is_certain, simplex
from latentzoo.models.sites import sample_weights


@dataclass(frozen=True, kw_only=True)
class LCAPriors(Priors):
    """Symmetric Dirichlet priors on the class weights and on a nominal item's probabilities; normal
    ones on an ordered item's logits, a standardised mean and a log rate; and inverse gamma on a
    standardised variance."""

    weight_concentration: float = 2.0
    prob_concentration: float = 1.0
    logit_scale: float = 2.0
    mean_scale: float = 3.0
    log_rate_scale: float = 3.0
    noise_shape: float = 1.0
    noise_rate: float = 0.02


@dataclass(frozen=True)
class LCAFamily(Family):
    """The optimiser's coordinates are the square roots of the probabilities."""

    priors: LCAPriors

    dims: ClassVar = {"weights": ("class",), "probs": ("class", "response")}

    def sample_parameters(self) -> Params:
        weights = sample_weights(self.n_classes, self.priors.weight_concentration)
        probs = sample_levels("probs", self.coding, self.n_classes, self.priors.prob_concentration)
        return {"weights": weights, "probs": probs}

    def logits(self, params: Params, traits: Array) -> Array:
        xp = params["probs"].__array_namespace__()
        log_probs = xp.log(xp.maximum(params["probs"], 1e-30))
        others = self.coding.others
        logits = log_probs[:, others] - log_probs[:, others - self.coding.level_of[others]]
        return xp.broadcast_to(logits[:, None], (*traits.shape[:2], len(others)))

    def sites(self, params: Params) -> Params:
        return {"weights": params["weights"], **level_sites("probs", self.coding, params["probs"])}

    @property
    def n_parameters(self) -> int:
        return self.n_classes * (1 + self.n_class_parameters) - 1

    @property
    def n_class_parameters(self) -> int:
        return self.coding.n_logits

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        return {"weights": np.full(self.n_classes, 1 / self.n_classes), "probs": shares}

    def shares(self, params: Params) -> np.ndarray:
        return params["probs"]

    def to_free(self, params: Params, floor: float = 0.0) -> np.ndarray:
        return np.sqrt(np.maximum(np.append(params["weights"], params["probs"]), floor))

    def from_free(self, free: AnyArray) -> Params:
        squares = self._squares(free)
        probs = squares / self.coding.item_totals(squares)
        return {"weights": simplex(free[: self.n_classes]), "probs": probs}

    def information(self, free: AnyArray) -> AnyArray:
        roots = free[: self.n_classes]
        of_probs = simplex(roots)[:, None] / self.coding.item_totals(self._squares(free))
        return 4 * jnp.append(jnp.ones_like(roots) / (roots @ roots), of_probs)

    def _squares(self, free: AnyArray) -> AnyArray:
        return free[self.n_classes :].reshape(self.n_classes, -1) ** 2 + TINY

    def at_limit(self, params: Params) -> Params:
        return {"weights": np.zeros(self.n_classes, bool), "probs": is_certain(params["probs"])}

    def class_distances(self, params: Params, reference: Params) -> np.ndarray:
        roots, targets = np.sqrt(params["probs"]), np.sqrt(reference["probs"])
        return 2 * (len(self.coding.sizes) - targets @ roots.mT)


def sample_levels(name: str, coding: Coding, n_groups: int, concentration: float) -> Array:
    """(group, response): a symmetric Dirichlet over the levels of each item."""
    probs = jnp.ones((n_groups, len(coding.item_of)))
    for site, responses in _site_responses(name, coding):
        prior = dist.Dirichlet(jnp.full((n_groups, *responses.shape), concentration))
        probs = probs.at[:, responses].set(numpyro.sample(site, prior.to_event(2)))
    return numpyro.deterministic(name, probs)


def level_sites(name: str, coding: Coding, probs: AnyArray) -> Params:
    """The values of those sites that give `probs`."""
    return {site: probs[..., responses] for site, responses in _site_responses(name, coding)}


def _site_responses(name: str, coding: Coding) -> Iterator[tuple[str, np.ndarray]]:
    """Items with equally many levels share a site; yields its (item, level) responses."""
    sizes = np.repeat(coding.sizes, coding.sizes)
    for size in np.unique(sizes[sizes > 1]):
        yield f"{name}_of_{size}_levels", np.flatnonzero(sizes == size).reshape(-1, size)
