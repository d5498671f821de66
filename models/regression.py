"""A linear predictor: an intercept for each group, plus effects of situations and covariates.

Class membership with covariates is one. The hierarchical mixture has two more: for a state given
the class, and for the responses given the state.
"""

from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import helmert

from latentzoo.models.coding import AnyArray
from latentzoo.models.family import Params


@dataclass(frozen=True)
class Regression:
    """The effects of the situations sum to 0, as do those on `relative` terms across the terms.

    Attributes:
        prefix: Of the effects' names.
        group: The name of the groups' axis.
        term: The name of the axis of the terms that are predicted.
        n_situations: 0 if they have no effect.
        by_group: Whether each group has effects of the situations of its own.
        relative: Whether the terms are logits that go through a softmax together.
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

    @property
    def of_situations(self) -> str:
        return f"{self.prefix}situation_effects"

    @property
    def of_covariates(self) -> str:
        return f"{self.prefix}covariate_effects"

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The effects that there are, and their axes."""
        dims = {}
        if self.n_situations:
            dims[self.of_situations] = (self.group,) * self.by_group + ("situation", self.term)
        if self.n_covariates:
            dims[self.of_covariates] = (f"{self.prefix}covariate", self.term)
        return dims

    @property
    def contrast_shapes(self) -> dict[str, tuple[int, ...]]:
        """Under each effect's name, the shape of its free coordinates."""
        terms = self.n_terms - self.relative
        shapes = {
            self.of_situations: (self.n_groups,) * self.by_group + (self.n_situations - 1, terms),
            self.of_covariates: (self.n_covariates, terms),
        }
        return {name: shapes[name] for name in self.dims}

    @property
    def n_effects(self) -> int:
        return sum(map(prod, self.contrast_shapes.values()))

    @property
    def n_columns(self) -> int:
        """Of `matrix`."""
        return self.n_groups + self._n_situation_columns + self.n_covariates

    @property
    def _n_situation_columns(self) -> int:
        return self.n_situations * (self.n_groups if self.by_group else 1)

    def to_contrasts(self, params: Params) -> Params:
        """The effects in orthonormal coordinates that keep to the sums."""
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

    def predict(
        self, intercepts: Array, params: Params, situations: Array | None, covariates: Array
    ) -> Float[Array, "unit group term"]:
        """The predictor for each unit of data. A situation of -1 has no effect."""
        total = jnp.broadcast_to(intercepts, (len(covariates), self.n_groups, self.n_terms))
        if self.n_situations:
            effects = params[self.of_situations].reshape(-1, self.n_situations, self.n_terms)
            total += jnp.pad(effects.swapaxes(0, 1), [(0, 1), (0, 0), (0, 0)])[situations]
        if self.n_covariates:
            total += (covariates @ params[self.of_covariates])[:, None]
        return total

    def matrix(
        self, situations: Array | None, covariates: Array
    ) -> Float[Array, "unit group column"]:
        """The design matrix, with a column for every group and every situation."""
        shape, groups = (len(covariates), self.n_groups), jnp.eye(self.n_groups)[None]
        parts = [groups]
        if self.n_situations:
            own = jax.nn.one_hot(situations, self.n_situations)[:, None]
            crossed = (groups[..., None] * own[:, :, None]).reshape(*shape, -1)
            parts.append(crossed if self.by_group else own)
        parts.append(covariates[:, None])
        return jnp.concat([jnp.broadcast_to(p, (*shape, p.shape[-1])) for p in parts], axis=-1)

    def shifted(
        self, intercepts: Array, params: Params, step: Float[Array, "column term"]
    ) -> tuple[Array, Params]:
        """The intercepts and effects after adding `step` to the coefficients of `matrix`."""
        if self.relative:
            step -= step.mean(-1, keepdims=True)
        own, situations, covariates = jnp.split(
            step, np.cumsum([self.n_groups, self._n_situation_columns])
        )
        steps = {self.of_covariates: covariates}
        if self.n_situations:
            situations = situations.reshape(params[self.of_situations].shape)
            own += situations.mean(-2)
            steps[self.of_situations] = situations - situations.mean(-2, keepdims=True)
        return intercepts + own, {name: params[name] + steps[name] for name in self.dims}
