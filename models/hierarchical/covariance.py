"""The covariances of the continuous items within states, which are in standard units."""

from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from latentzoo.models.coding import AnyArray
from latentzoo.models.family import Params
from latentzoo.models.sites import sample_normal

KINDS = ("full", "diagonal", "shared", "factor")

VARIANCE_FLOOR = 1e-10

_FACTOR_ROUNDS = 10


@dataclass(frozen=True)
class Covariance:
    """Unrestricted matrices, for each state or for all. Subclasses restrict them."""

    n_states: int
    n_items: int
    shared: bool = False

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {"covariances": ("state", "continuous", "continuous2")}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the free coordinates."""
        copies, size = 1 if self.shared else self.n_states, self.n_items
        return {"log_scales": (copies, size), "shears": (copies, size * (size - 1) // 2)}

    @property
    def n_parameters(self) -> int:
        return sum(map(prod, self.shapes.values()))

    @property
    def is_diagonal(self) -> bool:
        return False

    def matrices(self, params: Params) -> Float[Array, "... state item item"]:
        return params["covariances"]

    def sample(self, shape: float, rate: float, loading_scale: float) -> Params:
        """An inverse Wishart, under which each variance is inverse gamma."""
        root = jnp.eye(self.n_items) / np.sqrt(2 * rate)
        prior = dist.WishartCholesky(self.n_items - 1 + 2 * shape, scale_tril=root)
        copies = self.shapes["log_scales"][:1]
        inverses = jnp.linalg.inv(numpyro.sample("precisions", prior.expand(copies).to_event()))
        matrices = self._for_all(inverses.mT @ inverses)
        return {"covariances": numpyro.deterministic("covariances", matrices)}

    def sites(self, params: Params) -> Params:
        return {"precisions": jnp.linalg.cholesky(jnp.linalg.inv(self._distinct(params)))}

    def to_free(self, params: Params) -> Params:
        xp = params["covariances"].__array_namespace__()
        factors = xp.linalg.cholesky(self._distinct(params))
        scales = xp.linalg.diagonal(factors)
        shears = (factors / scales[:, None])[:, *np.tril_indices(self.n_items, -1)]
        return {"log_scales": xp.log(scales), "shears": shears}

    def from_free(self, free: Params) -> Params:
        xp, size = free["shears"].__array_namespace__(), self.n_items
        place = np.zeros((size, size), np.int32)
        place[np.tril_indices(size, -1)] = 1 + np.arange(free["shears"].shape[1])
        unit = xp.pad(free["shears"], [(0, 0), (1, 0)])[:, place] + np.eye(size)
        factors = unit * xp.exp(free["log_scales"])[:, None]
        return {"covariances": self._for_all(factors @ factors.mT)}

    def maximise(self, params: Params, scatters: Array, sizes: Array) -> Params:
        """The M-step, from each state's mean `scatters` around its means."""
        if self.shared:
            scatters = self._for_all(jnp.tensordot(sizes / sizes.sum(), scatters, 1))
        variances, axes = jnp.linalg.eigh(scatters)
        return {"covariances": (axes * jnp.maximum(variances, VARIANCE_FLOOR)[:, None]) @ axes.mT}

    def initial(self, rng: np.random.Generator, variances: np.ndarray) -> Params:
        """Parameters that come near these (state, item) variances."""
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
    def dims(self) -> dict[str, tuple[str, ...]]:
        loadings = {"loadings": ("state", "continuous", "factor")} if self.n_factors else {}
        return loadings | {"noise_variances": ("state", "continuous")}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        shape = (self.n_states, self.n_items)
        return {"log_scales": shape, "loadings": (*shape, self.n_factors)}

    @property
    def n_parameters(self) -> int:
        return super().n_parameters - self.n_states * self.n_factors * (self.n_factors - 1) // 2

    @property
    def is_diagonal(self) -> bool:
        return self.n_factors == 0

    def matrices(self, params: Params) -> Array:
        noise = params["noise_variances"][..., None] * np.eye(self.n_items)
        return noise + params["loadings"] @ params["loadings"].mT if self.n_factors else noise

    def sample(self, shape: float, rate: float, loading_scale: float) -> Params:
        prior = dist.InverseGamma(shape, rate).expand(self.shapes["log_scales"]).to_event()
        noise = numpyro.sample("noise_variances", prior)
        return self._named(noise, sample_normal("loadings", loading_scale, self.shapes["loadings"]))

    def sites(self, params: Params) -> Params:
        return {name: params[name] for name in self.dims}

    def to_free(self, params: Params) -> Params:
        noise = params["noise_variances"]
        loadings = params.get("loadings", np.zeros(self.shapes["loadings"]))
        return {"log_scales": noise.__array_namespace__().log(noise) / 2, "loadings": loadings}

    def from_free(self, free: Params) -> Params:
        scales = free["log_scales"]
        return self._named(scales.__array_namespace__().exp(2 * scales), free["loadings"])

    def maximise(self, params: Params, scatters: Array, sizes: Array) -> Params:
        """Rounds of Rubin and Thayer's (1982) EM for factor analysis."""
        variances = jnp.linalg.diagonal(scatters)
        if self.is_diagonal:
            return {"noise_variances": jnp.maximum(variances, VARIANCE_FLOOR)}

        def improve(_: int, now: Params) -> Params:
            scoring = jnp.linalg.solve(self.matrices(now), now["loadings"])
            cross = scatters @ scoring
            moments = jnp.eye(self.n_factors) + scoring.mT @ (cross - now["loadings"])
            loadings = jnp.linalg.solve(moments, cross.mT).mT
            noise = jnp.maximum(variances - (loadings * cross).sum(-1), VARIANCE_FLOOR)
            return self._named(noise, loadings)

        return jax.lax.fori_loop(0, _FACTOR_ROUNDS, improve, self.sites(params))

    def initial(self, rng: np.random.Generator, variances: np.ndarray) -> Params:
        loadings = 0.3 * np.sqrt(variances)[..., None] * rng.normal(size=self.shapes["loadings"])
        return self._named(variances, loadings)

    def _named(self, noise: AnyArray, loadings: AnyArray) -> Params:
        return {"noise_variances": noise} | ({"loadings": loadings} if self.n_factors else {})
