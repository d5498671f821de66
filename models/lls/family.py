"""LLS sized to its items: priors, coordinates and symmetries."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from latentzoo.data.items import GAP, Item
from latentzoo.models.base import Priors
from latentzoo.models.coding import AnyArray, Coding
from latentzoo.models.family import BaseFamily, Params, is_certain, permuted
from latentzoo.models.lca_family import LCAFamily, LCAPriors, level_sites, sample_levels
from latentzoo.models.sites import sample_weights

_GAP_LEVEL = "(gap)"
CONCENTRATION_LIMITS = (1e-3, 1e3)


@dataclass(frozen=True, kw_only=True)
class LLSPriors(Priors):
    """Symmetric Dirichlet priors on the mean scores and on each type's probabilities for an item,
    and a log-normal one, with median 1, on the concentration."""

    weight_concentration: float = 2.0
    prob_concentration: float = 1.0
    concentration_scale: float = 2.0


@dataclass(frozen=True)
class LLSFamily(BaseFamily):
    """Its `n_classes` are the types. `coding` describes the answers, and `layout` the responses
    that are modelled, which may give an item's gaps a last level of their own."""

    layout: Coding
    priors: LLSPriors
    names: tuple[Hashable, ...] = ()  # of ideal types, which keep their order

    dims: ClassVar = {
        "weights": ("type",),
        "basis": ("type", "response"),
        "covariances": ("type", "type2"),
        "concentration": (),
    }

    def encode(self, codes: np.ndarray) -> np.ndarray:
        """(..., item) answers, in the `layout`."""
        if self.layout == self.coding:
            return codes
        sizes = np.array(self.coding.sizes)
        gaps = np.where(np.array(self.layout.sizes) > sizes, sizes, GAP)
        return np.where(codes == GAP, gaps.astype(np.min_scalar_type(-sizes.max() - 1)), codes)

    def decode(self, codes: AnyArray) -> AnyArray:
        """The inverse."""
        return codes.__array_namespace__().where(codes < np.array(self.coding.sizes), codes, GAP)

    def answer_probabilities(self, probs: np.ndarray) -> np.ndarray:
        """(..., response) in the `layout`, as those of the `coding`, given an answer."""
        layout = self.layout
        kept = probs[..., layout.level_of < np.array(self.coding.sizes)[layout.item_of]] + 1e-300
        return kept / self.coding.item_totals(kept)

    # The model itself.

    def sample_parameters(self) -> Params:
        priors, concentration = self.priors, jnp.ones(())
        weights = sample_weights(self.n_classes, priors.weight_concentration)
        if self.n_classes > 1:
            prior = dist.LogNormal(0, priors.concentration_scale)
            concentration = numpyro.sample("concentration", prior)
        basis = sample_levels("basis", self.layout, self.n_classes, priors.prob_concentration)
        return {"weights": weights, "concentration": concentration, "basis": basis}

    def alpha(self, params: Params) -> Float[Array, " type"]:
        """The parameters of the scores' Dirichlet distribution."""
        return params["concentration"] * params["weights"]

    def logits(self, params: Params, scores: AnyArray) -> AnyArray:
        """(..., logit): the distribution of the responses, given (..., type) scores."""
        probs, others = scores @ params["basis"], self.layout.others
        xp = probs.__array_namespace__()
        logs = xp.log(xp.maximum(probs, 1e-30))
        return logs[..., others] - logs[..., others - self.layout.level_of[others]]

    def sites(self, params: Params) -> Params:
        mixing = {name: params[name] for name in ("weights", "concentration")}
        return mixing | level_sites("basis", self.layout, params["basis"])

    @property
    def n_parameters(self) -> int:
        return self.n_classes * (self.layout.n_logits + (self.n_classes > 1))

    @property
    def n_class_parameters(self) -> int:
        """None: every row has a share in every type."""
        return 0

    # Coordinates for the optimiser: those of LCA, and last the root of the concentration.

    @cached_property
    def _lca(self) -> LCAFamily:
        return LCAFamily(self.layout, self.n_classes, 0, LCAPriors())

    def to_free(self, params: Params, floor: float = 0.0) -> np.ndarray:
        low, high = CONCENTRATION_LIMITS
        above = np.clip(params["concentration"], low + floor, 0.999 * high) - low
        roots = self._lca.to_free(_as_classes(params), floor)
        return np.append(roots, np.sqrt(above / (1 - above / (high - low))))

    def from_free(self, free: AnyArray) -> Params:
        (low, high), classes = CONCENTRATION_LIMITS, self._lca.from_free(free[:-1])
        concentration = low + free[-1] ** 2 / (1 + free[-1] ** 2 / (high - low))
        if self.n_classes == 1:
            concentration = 0 * concentration + 1
        return {
            "weights": classes["weights"],
            "concentration": concentration,
            "basis": classes["probs"],
        }

    def information(self, free: AnyArray) -> AnyArray:
        own = self.n_classes / (free[-1] ** 2 + 0.05)
        return jnp.append(self._lca.information(free[:-1]), own)

    def at_limit(self, params: Params) -> Params:
        (low, high), value = CONCENTRATION_LIMITS, params["concentration"]
        return {
            "weights": np.zeros(self.n_classes, bool),
            "basis": is_certain(params["basis"]),
            "covariances": np.zeros((self.n_classes,) * 2, bool),
            "concentration": np.array(not 1.1 * low < value < 0.9 * high),
        }

    def cautions(self, params: Params, names: list) -> list[str]:
        if not self.at_limit(params)["concentration"]:
            return []
        meaning = (
            "every row is of one type" if params["concentration"] < 1 else "all rows are alike"
        )
        return [
            f"The concentration reached its limit, where {meaning}. Standard errors take that as "
            "known and are too small; method='nuts' allows for it."
        ]

    # The changes that leave the likelihood as it is.

    def class_distances(self, params: Params, reference: Params) -> np.ndarray:
        return self._lca.class_distances(_as_classes(params), _as_classes(reference))

    def permute(self, params: Params, order: np.ndarray) -> Params:
        return params if self.names else permuted(params, self.dims, ("type", "type2"), order)

    # The parameters as users see them.

    @property
    def fixed(self) -> list[str]:
        return ["weights", "covariances", "concentration"] if self.n_classes == 1 else []

    def laid_out(self, items: Sequence[Item]) -> list[Item]:
        """With a level for gaps, where the layout has one."""
        pairs = zip(items, self.layout.sizes, strict=True)
        return [replace(item, levels=(*item.levels, _GAP_LEVEL)[:size]) for item, size in pairs]

    def labels(self, items: Sequence[Item]) -> dict[str, list]:
        types = list(self.names or range(self.n_classes))
        responses = [
            f"{item.name}={level}" for item in self.laid_out(items) for level in item.levels
        ]
        return {"type": types, "type2": types, "response": responses}

    def report(self, params: Params) -> Params:
        """The moments give the scores a covariance of their own; otherwise it is Dirichlet's."""
        weights, concentration = params["weights"][..., None], np.asarray(params["concentration"])
        scatter = weights * np.eye(self.n_classes) - weights * weights.mT
        implied = {"covariances": scatter / (1 + concentration[..., None, None])}
        return implied | params | {"concentration": concentration}


def _as_classes(params: Params) -> Params:
    return {"weights": params["weights"], "probs": params["basis"]}
