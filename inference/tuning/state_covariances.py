"""Coordinates for the covariances of the continuous items within states."""

from dataclasses import dataclass

import numpy as np

from latentzoo.backend.coding import AnyArray, Params


@dataclass(frozen=True)
class Covariance:
    """Full or diagonal matrices, for each state or for all."""

    n_states: int
    n_items: int
    shared: bool = False
    is_diagonal: bool = False

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the free coordinates."""
        copies, size = 1 if self.shared else self.n_states, self.n_items
        return {"log_scales": (copies, size), "shears": (copies, len(self._below[0]))}

    @property
    def n_joint(self) -> int:
        """Return the number of items whose means and covariances are estimated together."""
        return 1 if self.is_diagonal else self.n_items

    @property
    def _below(self) -> tuple[np.ndarray, ...]:
        """Return the free places under the diagonal."""
        return np.tril_indices(self.n_items * (not self.is_diagonal), -1)

    def to_free(self, params: Params) -> Params:
        xp = params["covariances"].__array_namespace__()
        factors = xp.linalg.cholesky(self._distinct(params))
        scales = xp.linalg.diagonal(factors)
        shears = (factors / scales[:, None])[:, *self._below]
        return {"log_scales": xp.log(scales), "shears": shears}

    def from_free(self, free: Params) -> Params:
        xp, size = free["shears"].__array_namespace__(), self.n_items
        place = np.zeros((size, size), np.int32)
        place[self._below] = 1 + np.arange(free["shears"].shape[1])
        unit = xp.pad(free["shears"], [(0, 0), (1, 0)])[:, place] + np.eye(size)
        factors = unit * xp.exp(free["log_scales"])[:, None]
        return {"covariances": self._for_all(factors @ factors.mT)}

    def initial(self, rng: np.random.Generator, variances: np.ndarray) -> Params:
        """Return parameters that come near these (state, item) variances."""
        return {"covariances": variances[:, None] * np.eye(self.n_items)}

    def _distinct(self, params: Params) -> AnyArray:
        return params["covariances"][: 1 if self.shared else None]

    def _for_all(self, matrices: AnyArray) -> AnyArray:
        shape = (self.n_states, self.n_items, self.n_items)
        return matrices.__array_namespace__().broadcast_to(matrices, shape)


@dataclass(frozen=True)
class FactorCovariance(Covariance):
    """loadings @ loadings.T + diag(noise). Without factors that is a diagonal matrix."""

    n_factors: int = 0

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        shape = (self.n_states, self.n_items)
        return {"log_scales": shape, "loadings": (*shape, self.n_factors)}

    def to_free(self, params: Params) -> Params:
        noise = params["noise_variances"]
        loadings = params.get("loadings", np.zeros(self.shapes["loadings"]))
        return {"log_scales": noise.__array_namespace__().log(noise) / 2, "loadings": loadings}

    def from_free(self, free: Params) -> Params:
        scales = free["log_scales"]
        return self._named(scales.__array_namespace__().exp(2 * scales), free["loadings"])

    def initial(self, rng: np.random.Generator, variances: np.ndarray) -> Params:
        loadings = 0.3 * np.sqrt(variances)[..., None] * rng.normal(size=self.shapes["loadings"])
        return self._named(variances, loadings)

    def _named(self, noise: AnyArray, loadings: AnyArray) -> Params:
        return {"noise_variances": noise} | ({"loadings": loadings} if self.n_factors else {})
