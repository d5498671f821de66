"""Covariates on class membership, for any family whose rows are independent.

The classes' log odds are log(weights) + covariates @ effects, with the covariates standardised.
They go at the end of a row's features, and so wherever the row does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jaxtyping import Array

from latentzoo.data.covariates import Covariates
from latentzoo.data.items import Item
from latentzoo.data.responses import Responses
from latentzoo.models.coding import AnyArray, Coding
from latentzoo.models.family import Family, Params, permuted
from latentzoo.models.regression import Regression
from latentzoo.models.sites import sample_normal

EFFECTS = "class_covariate_effects"
EFFECT_SCALE = 2.0
"""Of the normal prior on each contrast between classes, for a standardised covariate."""

_SITE = "class_covariate_contrasts"
_SEPARATING = 15.0  # an effect for one standard deviation


@dataclass(frozen=True)
class WithCovariates(Family):
    """`inner` is the family without them. Compiled code never reads `design`."""

    inner: Family
    regression: Regression
    design: Covariates = field(compare=False)

    @classmethod
    def of(cls, inner: Family, responses: Responses) -> "WithCovariates":
        design = Covariates.of(responses._roles["covariates"], responses._weights)
        size, width = inner.n_classes, len(design.labels)
        regression = Regression("class_", "", "class", 1, size, 0, False, width, relative=True)
        return cls(inner.coding, size, inner.n_traits, inner, regression, design)

    def with_covariates(self, features: AnyArray, covariates: AnyArray) -> AnyArray:
        return features.__array_namespace__().concat([features, covariates], axis=1)

    def split(self, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The features of `inner`, and the covariates."""
        width = self.regression.n_covariates
        own = features[:, :-width]
        return own if self.coding.measured.size else own.astype(np.uint8), features[:, -width:]

    def encode(self, covariates: pd.DataFrame | None) -> np.ndarray:
        return self.design.encode(pd.DataFrame() if covariates is None else covariates)

    def log_priors(self, params: Params, covariates: AnyArray) -> AnyArray:
        """(..., row, class): the log-probabilities of the classes, before the answers."""
        xp = params["weights"].__array_namespace__()
        logits = xp.log(params["weights"])[..., None, :] + covariates @ params[EFFECTS]
        if isinstance(logits, np.ndarray):
            return logits - np.logaddexp.reduce(logits, -1, keepdims=True)
        return jax.nn.log_softmax(logits)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return self.inner.dims | self.regression.dims

    @cached_property
    def widest(self) -> Self:
        return replace(self, inner=self.inner.widest)

    def recoded(self, coding: Coding) -> Self:
        return replace(self, coding=coding, inner=self.inner.recoded(coding))

    def sample_parameters(self) -> Params:
        contrasts = {EFFECTS: sample_normal(_SITE, EFFECT_SCALE, self._shape)}
        effects = self.regression.from_contrasts(contrasts)[EFFECTS]
        return self.inner.sample_parameters() | {EFFECTS: numpyro.deterministic(EFFECTS, effects)}

    def sites(self, params: Params) -> Params:
        return self.inner.sites(_own(params)) | self._site(self._contrasts(params))

    def sites_at(self, free: Array) -> Params:
        own, contrasts = self._parts(free)
        return self.inner.sites_at(own) | self._site(contrasts)

    @property
    def n_parameters(self) -> int:
        return self.inner.n_parameters + self.regression.n_effects

    @property
    def n_class_parameters(self) -> int:
        return self.inner.n_class_parameters

    def to_free(self, params: Params, floor: float = 0.0) -> np.ndarray:
        return np.append(self.inner.to_free(_own(params), floor), self._contrasts(params))

    def from_free(self, free: AnyArray) -> Params:
        own, contrasts = self._parts(free)
        return self.inner.from_free(own) | self.regression.from_contrasts({EFFECTS: contrasts})

    def penalty(self, params: Params) -> Array | float:
        return self.inner.penalty(_own(params))

    def information(self, free: AnyArray) -> AnyArray:
        own, contrasts = self._parts(free)
        return jnp.append(self.inner.information(own), jnp.full(contrasts.size, 1 / self.n_classes))

    def at_limit(self, params: Params) -> Params:
        return self.inner.at_limit(_own(params)) | {EFFECTS: np.zeros(params[EFFECTS].shape, bool)}

    def has_collapsed(self, params: Params) -> bool:
        return self.inner.has_collapsed(_own(params))

    def cautions(self, params: Params, names: list) -> list[str]:
        steep = np.ptp(params[EFFECTS], axis=1) > _SEPARATING
        return self.inner.cautions(_own(params), names) + [
            f"The covariate {self.design.labels[place]!r} rules a class in or out, so its odds "
            "ratios have no finite estimate. Merge rare levels, or use method='nuts'."
            for place in np.flatnonzero(steep)
        ]

    def class_distances(self, params: Params, reference: Params) -> np.ndarray:
        return self.inner.class_distances(_own(params), _own(reference))

    def permute(self, params: Params, order: np.ndarray) -> Params:
        effects = permuted({EFFECTS: params[EFFECTS]}, self.dims, ("class",), order)
        return self.inner.permute(_own(params), order) | effects

    def orient(self, params: Params, reference: Params | None = None) -> Params:
        return params | self.inner.orient(_own(params), reference and _own(reference))

    def turns(self, sites: Params) -> list[Params]:
        still = {_SITE: 0 * sites[_SITE]} if _SITE in sites else {}
        own = {name: values for name, values in sites.items() if name != _SITE}
        return [turn | still for turn in self.inner.turns(own)]

    def average(self, draws: Params) -> Params:
        return self.inner.average(_own(draws)) | {EFFECTS: draws[EFFECTS].mean(0)}

    @property
    def fixed(self) -> list[str]:
        return self.inner.fixed + [EFFECTS] * (self.n_classes == 1)

    def labels(self, items: Sequence[Item]) -> dict[str, list]:
        return self.inner.labels(items) | {"class_covariate": self.design.labels}

    def report(self, params: Params) -> Params:
        effects = params[EFFECTS] / self.design.spreads[:, None]
        return self.inner.report(_own(params)) | {EFFECTS: effects}

    def recover(self, reported: Params) -> Params:
        effects = reported[EFFECTS] * self.design.spreads[:, None]
        return self.inner.recover(_own(reported)) | {EFFECTS: effects}

    def logits(self, params: Params, traits: Array) -> Array:
        return self.inner.logits(params, traits)

    @property
    def trait_information(self) -> float:
        return self.inner.trait_information

    @property
    def node_cost(self) -> float:
        return self.inner.node_cost

    @property
    def row_node_cost(self) -> float:
        return self.inner.row_node_cost

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        effects = np.zeros((self.regression.n_covariates, self.n_classes))
        return self.inner.initial(rng, shares, axes) | {EFFECTS: effects}

    def graft(self, solution: Params, replacement: Params, redrawn: np.ndarray) -> Params:
        effects = np.clip(solution[EFFECTS], -2, 2) * ~redrawn
        return self.inner.graft(_own(solution), _own(replacement), redrawn) | {EFFECTS: effects}

    def shares(self, params: Params) -> np.ndarray:
        return self.inner.shares(_own(params))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.regression.contrast_shapes[EFFECTS]

    def _parts(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        cut = len(free) - self.regression.n_effects
        return free[:cut], free[cut:].reshape(self._shape)

    def _contrasts(self, params: Params) -> AnyArray:
        return self.regression.to_contrasts(params)[EFFECTS]

    def _site(self, contrasts: AnyArray) -> Params:
        return {_SITE: contrasts} if self.n_classes > 1 else {}


def without_covariates(family: Any) -> Any:
    return family.inner if isinstance(family, WithCovariates) else family


def _own(params: Params) -> Params:
    return {name: values for name, values in params.items() if name != EFFECTS}
