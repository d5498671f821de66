"""A linear predictor: an intercept for each group, plus effects of situations and covariates.

Class membership with covariates is one. The hierarchical mixture has two more: for a state given
the class, and for the responses given the state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy.linalg import helmert

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.parameters.ranges import Range, ZeroSums
from latentzoo.backend.reading.sites import computed

EFFECT_SCALE = 2.0  # of the prior on each contrast, for a standardised covariate


@dataclass(frozen=True)
class Regression:
    """A linear predictor. Effects sum to 0 over situations and, if `relative`, over terms.

    Attributes:
        prefix: The prefix of the effects' names.
        group: The name of the array dimension of the groups.
        term: The name of the array dimension of the terms that are predicted.
        n_situations: The number of situations, or 0 if they have no effect.
        by_group: Whether each group has effects of the situations of its own.
        relative: Whether the terms are logits that go through a softmax together.
        own_slopes: Whether each group has effects of the covariates of its own.
    """

    prefix: str
    group: str
    term: str
    n_groups: int
    n_terms: int
    n_situations: int = 0
    by_group: bool = False
    n_covariates: int = 0
    relative: bool = False
    own_slopes: bool = False

    @classmethod
    def on_classes(cls, n_classes: int, n_covariates: int) -> "Regression":
        return cls("class_", "", "class", 1, n_classes, n_covariates=n_covariates, relative=True)

    @property
    def of_situations(self) -> str:
        return f"{self.prefix}situation_effects"

    @property
    def of_covariates(self) -> str:
        return f"{self.prefix}covariate_effects"

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Return the dimension names of each effect that this regression has."""
        dims = {}
        if self.n_situations:
            dims[self.of_situations] = (self.group,) * self.by_group + ("situation", self.term)
        if self.n_covariates:
            covariate = f"{self.prefix}covariate"
            dims[self.of_covariates] = (self.group,) * self.own_slopes + (covariate, self.term)
        return dims

    @property
    def contrast_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each effect's free contrasts, by the effect's name."""
        terms = self.n_terms - self.relative
        shapes = {
            self.of_situations: (self.n_groups,) * self.by_group + (self.n_situations - 1, terms),
            self.of_covariates: (self.n_groups,) * self.own_slopes + (self.n_covariates, terms),
        }
        return {name: shapes[name] for name in self.dims}

    @property
    def n_effects(self) -> int:
        return sum(map(prod, self.contrast_shapes.values()))

    def sample(self, scale: float = EFFECT_SCALE) -> Callable[..., Array]:
        """Sample the effects, from a normal prior on their contrasts. Return a function of a row's
        covariates, group and situation that gives the effects' part of the linear predictor."""
        contrasts = {
            name: numpyro.sample(_site(name), dist.Normal(0, scale).expand(shape).to_event())
            for name, shape in self.contrast_shapes.items()
        }
        effects = {
            name: computed(name, values, self.sample_sites, partial(self._range, name, scale))
            for name, values in self.from_contrasts(contrasts).items()
        }
        return partial(self._predict, effects)

    def sample_sites(self, params: Params) -> Params:
        """Return the values of the sample sites that give the effects in `params`."""
        return {_site(name): values for name, values in self.to_contrasts(params).items()}

    def _range(self, name: str, scale: float) -> Range:
        axes = (-2,) * (name == self.of_situations) + (-1,) * self.relative
        return ZeroSums(axes, prior=dist.Normal(0, scale), sources=(_site(name),))

    def to_contrasts(self, params: Params) -> Params:
        """Return the effects as orthonormal (Helmert) contrasts, which are unconstrained."""
        return {name: self._transformed(name, params[name], False) for name in self.dims}

    def from_contrasts(self, contrasts: Params) -> Params:
        return {name: self._transformed(name, contrasts[name], True) for name in self.dims}

    def _transformed(self, name: str, values: AnyArray, back: bool) -> AnyArray:
        if name == self.of_situations:
            basis = helmert(self.n_situations)
            values = (basis.T if back else basis) @ values
        if self.relative:
            basis = helmert(self.n_terms)
            values = values @ (basis if back else basis.T)
        return values

    def _predict(
        self, effects: Params, covariates: Array, group: Any = 0, situation: Any = -1
    ) -> Float[Array, "... term"]:
        """Return what the `effects` add to a row's intercepts. A situation of -1 has no effect."""
        total = jnp.zeros(self.n_terms)
        if self.n_situations:
            table = effects[self.of_situations]
            table = jnp.concatenate([table, jnp.zeros_like(table[..., :1, :])], axis=-2)
            total += table[group, situation] if self.by_group else table[situation]
        if self.n_covariates:
            table = effects[self.of_covariates]
            if self.own_slopes:
                total += (covariates[..., None] * table[group]).sum(-2)
            else:
                total += covariates @ table
        return total


def _site(effects: str) -> str:
    return effects.replace("effects", "contrasts")
