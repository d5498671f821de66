"""What a family of binary items supplies, to be fitted by Tipping's bound."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from latentzoo.data.items import Item, is_negative
from latentzoo.data.messages import listing
from latentzoo.models.family import Family, Params

PROBIT_SCALE = float(np.sqrt(8 / np.pi))
"""The logistic curve is close to Phi(x / this)."""

CERTAIN_LOGIT = 30.0


class Statistics(NamedTuple):
    """Sums over the rows, by their weight in each class. The terms are (1, traits).

    In an item's coefficients c, the bound is c @ linear - c @ quadratic @ c plus a constant.
    """

    linear: Float[Array, "cls item term"]
    quadratic: Float[Array, "cls item term term"]
    moments: Float[Array, "cls term term"]
    by_block: Float[Array, "block 3"] | None  # of 1, the last trait and its square


@dataclass(frozen=True)
class LogisticFamily(Family):
    """A family of binary items whose logits are linear in the traits."""

    constant_signs: tuple[int, ...]  # for each item: +1 if, being constant, it would count as 1

    @abstractmethod
    def coefficients(self, params: Params) -> Float[Array, "cls item 1+trait"]:
        """Each varying item's intercept, then its slopes."""

    @abstractmethod
    def median_logits(self, params: Params) -> np.ndarray:
        """(..., class, varying item): the logits at each class's mean traits."""

    def logits(self, params: Params, traits: Array) -> Array:
        coefficients = self.coefficients(params)
        return coefficients[:, None, :, 0] + traits @ coefficients[..., 1:].mT

    def with_constants(self, logits: np.ndarray) -> np.ndarray:
        """(..., item): the varying items' `logits`, and certainty for the others."""
        shape = (*logits.shape[:-1], len(self.constant_signs))
        full = np.broadcast_to(CERTAIN_LOGIT * np.array(self.constant_signs), shape).copy()
        full[..., self.coding.varying] = logits
        return full

    # Variational EM.

    @property
    def constraints(self) -> Any:
        """Arrays that tell the M-step of `widest` which family it works for."""
        return None

    @abstractmethod
    def maximise_bound(
        self, params: Params, statistics: Statistics, constraints: Any
    ) -> tuple[Params, Float[Array, "cls trait"] | None]:
        """The M-step: better parameters, bar the weights, and any shift that it gave the traits."""

    @abstractmethod
    def em_rates(self, params: Params) -> Params:
        """For parameters that EM moves slowly: the part of its way that each goes in one step."""

    def unbounded(self, params: Params) -> Params:
        """The parameters, bar the weights, on scales where any extrapolation is valid."""
        return params

    def bounded(self, values: Params) -> Params:
        """The inverse of `unbounded`."""
        return values


def binary_signs(model: str, items: Sequence[Item]) -> tuple[int, ...]:
    """The `constant_signs` of items that must all be binary."""
    for item in items:
        if len(item.levels) > 2:
            raise ValueError(
                f"{model} takes binary items, but column {item.name!r} has "
                f"{len(item.levels)} levels: {listing(item.levels)}. Merge levels, list a code "
                "for a gap in missing=[...], leave the column out, or fit LCA or MFAMD."
            )
    return tuple(-1 if is_negative(item.levels[0]) else 1 for item in items)
