"""The mixture of latent trait analyzers of Gollini and Murphy, and latent trait analysis.

In class g, item m is 1 with log-odds intercepts[g, m] + slopes[g, m] @ traits. The paper calls
the weights eta, the intercepts b, the slopes w and the traits y.
"""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.data.messages import listing
from latentzoo.data.responses import Responses
from latentzoo.models import linalg, rotation, steepness
from latentzoo.models.base import Model, Priors, check_traits
from latentzoo.models.coding import AnyArray, Coding
from latentzoo.models.family import TINY, Family, Params, is_certain, simplex
from latentzoo.models.logistic import PROBIT_SCALE, LogisticFamily, Statistics, binary_signs
from latentzoo.models.quadrature import MOST_TRAITS
from latentzoo.models.sites import sample_normal, sample_weights

SLOPE_LIMIT = 10.0
"""The greatest length of an item's vector of slopes under maximum likelihood."""

_TIED_AXES = {"free": (), "shared": (0,), "rasch": (0, 1)}
_PROBIT_LIMIT = SLOPE_LIMIT / PROBIT_SCALE


@dataclass(frozen=True, kw_only=True)
class MLTAPriors(Priors):
    """A symmetric Dirichlet prior on the class weights, and normal priors centred on 0."""

    weight_concentration: float = 2.0
    intercept_scale: float = 3.0
    slope_scale: float = 2.0


@dataclass(frozen=True, repr=False)
class MLTA(Model):
    """A mixture of latent trait analyzers, for binary items. With no traits it is LCA.

    `slopes` are "free" (each class has its own), "shared" (by the classes) or "rasch" (one trait,
    and one slope for every item and class). The parameters are `weights` (class), `intercepts`
    (class, item) and `slopes` (class, item, trait).
    """

    n_classes: int
    n_traits: int
    slopes: Literal["free", "shared", "rasch"] = "free"
    _: KW_ONLY
    priors: MLTAPriors = MLTAPriors()

    def __post_init__(self) -> None:
        self._set_count("n_classes", 1)
        self._set_count("n_traits", 0, MOST_TRAITS)
        self._check_priors(MLTAPriors)
        if self.slopes not in list(_TIED_AXES):
            raise ValueError(f"slopes must be one of {listing(_TIED_AXES)}, not {self.slopes!r}.")
        if self.slopes == "rasch" and self.n_traits > 1:
            raise ValueError(
                f"Rasch slopes allow one trait, not n_traits={self.n_traits}: equal slopes cannot "
                "tell traits apart. Use slopes='shared' for more."
            )

    def _family(self, responses: Responses) -> Family:
        items = responses.items
        signs = binary_signs(type(self).__name__, items)
        coding = Coding(tuple(len(item.levels) for item in items))
        check_traits(self.n_traits, coding.n_logits, "item(s) that vary")
        return MLTAFamily(coding, self.n_classes, self.n_traits, signs, self.slopes, self.priors)

    def _simplest(self) -> Model:
        moot = self.n_traits == 0 or (self.n_classes == 1 and self.slopes == "shared")
        return replace(self, slopes="free") if moot else self

    def _prior_lines(self) -> list[str]:
        lines = [
            (f"weights ~ Dirichlet({self.priors.weight_concentration:g})", self.n_classes > 1),
            (f"intercepts ~ Normal(0, {self.priors.intercept_scale:g})", True),
            (f"slopes ~ Normal(0, {self.priors.slope_scale:g})", self.n_traits > 0),
        ]
        return [line for line, applies in lines if applies]


@dataclass(frozen=True, repr=False)
class LTA(MLTA):
    """Latent trait analysis: MLTA with one class, also called the 2PL item response model."""

    n_classes: int = field(default=1, init=False)


@dataclass(frozen=True)
class MLTAFamily(LogisticFamily):
    """Holds the varying items only, and tied slopes once, on axes of length 1.

    The optimiser's coordinates are angles. One gives an item's marginal probability in a class,
    which hardly depends on its slopes. The others give its correlations with the traits, and reach
    `SLOPE_LIMIT` at a right angle.
    """

    slopes: str
    priors: MLTAPriors

    dims: ClassVar = {
        "weights": ("class",),
        "intercepts": ("class", "item"),
        "slopes": ("class", "item", "trait"),
    }

    @property
    def _full_shape(self) -> tuple[int, int, int]:
        return self.n_classes, self.coding.n_logits, self.n_traits

    @property
    def _slope_shape(self) -> tuple[int, ...]:
        tied = _TIED_AXES[self.slopes]
        return tuple(1 if axis in tied else size for axis, size in enumerate(self._full_shape))

    def _pool(self, values: AnyArray) -> AnyArray:
        """Sum (class, item, ...) over the axes that share their slopes."""
        return values.sum(_TIED_AXES[self.slopes], keepdims=True)

    def sample_parameters(self) -> Params:
        return {
            "weights": sample_weights(self.n_classes, self.priors.weight_concentration),
            "intercepts": sample_normal(
                "intercepts", self.priors.intercept_scale, self._full_shape[:2]
            ),
            "slopes": sample_normal("slopes", self.priors.slope_scale, self._slope_shape),
        }

    def coefficients(self, params: Params) -> Array:
        xp = params["intercepts"].__array_namespace__()
        slopes = xp.broadcast_to(params["slopes"], self._full_shape)
        return xp.concat([params["intercepts"][..., None], slopes], axis=-1)

    def median_logits(self, params: Params) -> np.ndarray:
        return params["intercepts"]

    def em_rates(self, params: Params) -> Params:
        # An intercept's true curvature over the bound's, which is far larger at the extremes.
        squares = params["intercepts"] ** 2
        xi = np.sqrt(squares + (params["slopes"] ** 2).sum(-1) + 1e-9)
        rates = 1 - squares / xi**2 * (1 - xi / np.sinh(np.minimum(xi, 30)))
        return {"intercepts": np.where(xi < 22, rates, 1)}

    def maximise_bound(
        self, params: Params, statistics: Statistics, constraints: Any
    ) -> tuple[Params, None]:
        # Eliminating the intercepts leaves a quadratic in the slopes that ties can simply sum.
        # The ridge only matters in a class that has emptied.
        ridge = 1e-12 * np.eye(self.n_traits + 1)
        linear, quadratic = statistics.linear, 2 * statistics.quadratic + ridge
        own, cross = quadratic[..., :1, 0], quadratic[..., 1:, 0]
        means = cross / own
        matrices = self._pool(quadratic[..., 1:, 1:] - means[..., None] * cross[..., None, :])
        targets = self._pool(linear[..., 1:] - means * linear[..., :1])
        inverses, _ = linalg.invert(jnp.moveaxis(matrices, 1, -1))
        slopes = linalg.apply(inverses, targets.mT).mT
        intercepts = linear[..., 0] / own[..., 0] - (means * slopes).sum(-1)
        return {"intercepts": intercepts, "slopes": slopes}, None

    @property
    def n_parameters(self) -> int:
        n_sets, n_items, _ = self._slope_shape
        return self.n_classes * (1 + self.coding.n_logits) - 1 + n_sets * self._n_slopes(n_items)

    @property
    def n_class_parameters(self) -> int:
        n_items = self.coding.n_logits
        return n_items + (self._n_slopes(n_items) if self.slopes == "free" else 0)

    def _n_slopes(self, n_items: int) -> int:
        return n_items * self.n_traits - self.n_traits * (self.n_traits - 1) // 2

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        slopes = PROBIT_SCALE * axes + 0.3 * rng.standard_normal(self._full_shape)
        if self.slopes == "rasch":
            slopes = np.ones(self._full_shape)
        slopes = slopes[tuple(map(slice, self._slope_shape))]
        probs = shares[:, self.coding.others]
        return {
            "weights": np.full(self.n_classes, 1 / self.n_classes),
            "intercepts": np.log(probs / (1 - probs)) * _stretch(slopes),
            "slopes": slopes,
        }

    def shares(self, params: Params) -> np.ndarray:
        return self.coding.probabilities(params["intercepts"] / _stretch(params["slopes"]))

    def to_free(self, params: Params, floor: float = 0.0) -> np.ndarray:
        probs, _ = _marginals(params)
        blocks = [
            np.sqrt(np.maximum(params["weights"], floor)),
            np.arcsin(np.sqrt(np.clip(probs, floor, 1 - floor))),
            steepness.to_angles(params["slopes"] / PROBIT_SCALE, _PROBIT_LIMIT, floor),
        ]
        return np.concatenate(blocks, axis=None)

    def from_free(self, free: AnyArray) -> Params:
        xp = free.__array_namespace__()
        roots, angles, turns = self._blocks(free)
        slopes, stretch = steepness.from_angles(turns, _PROBIT_LIMIT)
        probs = xp.sin(angles) ** 2
        return {
            "weights": simplex(roots),
            "intercepts": xp.log((probs + TINY) / (1 - probs + TINY)) * stretch,
            "slopes": PROBIT_SCALE * slopes,
        }

    def information(self, free: AnyArray) -> AnyArray:
        roots, angles, turns = self._blocks(free)
        weights = jnp.broadcast_to(simplex(roots)[:, None], angles.shape)
        probs = jnp.sin(angles) ** 2
        of_turns = self._pool(weights * (probs * (1 - probs) + 0.005) * PROBIT_SCALE**2)
        blocks = [
            4 * jnp.ones_like(roots) / (roots @ roots),
            4 * weights,
            jnp.broadcast_to(of_turns[..., None], turns.shape),
        ]
        return jnp.concatenate(blocks, axis=None)

    def _blocks(self, free: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        end = self.n_classes * (1 + self.coding.n_logits)
        angles = free[self.n_classes : end].reshape(self._full_shape[:2])
        return free[: self.n_classes], angles, free[end:].reshape(self._slope_shape)

    def at_limit(self, params: Params) -> Params:
        probs, _ = _marginals(params)
        length = np.linalg.norm(params["slopes"], axis=-1, keepdims=True)
        steep = np.broadcast_to(length > 0.99 * SLOPE_LIMIT, params["slopes"].shape)
        masks = {"weights": 0 * params["weights"], "intercepts": is_certain(probs), "slopes": steep}
        return {name: mask != 0 for name, mask in self.report(masks).items()}

    def cautions(self, params: Params, names: list) -> list[str]:
        steep = np.flatnonzero(self.at_limit(params)["slopes"].any((0, 2)))
        if not steep.size:
            return []
        return [
            f"The slopes of {listing(names[item] for item in steep)} reached "
            f"the limit of {SLOPE_LIMIT:g}: the traits decide these answers almost without error, "
            "as when one item implies another or a class is small. Read them as 'very steep', or "
            "use method='nuts', whose prior keeps them finite."
        ]

    def class_distances(self, params: Params, reference: Params) -> np.ndarray:
        def profile(these: Params) -> tuple[np.ndarray, np.ndarray]:
            probs, loadings = _marginals(these)
            return np.arcsin(np.sqrt(probs)), loadings * np.sqrt(probs * (1 - probs))[..., None]

        (angles, spread), (target_angles, target_spread) = profile(params), profile(reference)
        apart = ((target_angles[:, None] - angles[..., None, :, :]) ** 2).sum(-1)
        if self.slopes != "free" or self.n_traits == 0:
            return apart
        return apart + rotation.distance(spread[..., None, :, :, :], target_spread[:, None])

    def report(self, params: Params) -> Params:
        intercepts = self.with_constants(params["intercepts"])
        slopes = np.zeros((*intercepts.shape, self.n_traits))
        slopes[..., self.coding.varying, :] = params["slopes"]
        return {"weights": params["weights"], "intercepts": intercepts, "slopes": slopes}

    def recover(self, reported: Params) -> Params:
        slopes = reported["slopes"][..., self.coding.varying, :]
        return {
            "weights": reported["weights"],
            "intercepts": reported["intercepts"][..., self.coding.varying],
            "slopes": slopes[(..., *map(slice, self._slope_shape))],
        }


def _stretch(slopes: np.ndarray) -> np.ndarray:
    """About how much an intercept exceeds the log-odds averaged over the traits."""
    return steepness.stretch(slopes / PROBIT_SCALE)


def _marginals(params: Params) -> tuple[np.ndarray, np.ndarray]:
    """Roughly, each item's probability in each class, and its correlations with the traits."""
    stretch = _stretch(params["slopes"])
    probs = np.exp(-np.logaddexp(0, -params["intercepts"] / stretch))
    return probs, params["slopes"] / (PROBIT_SCALE * stretch[..., None])
