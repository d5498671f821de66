"""What a model family supplies to the fitters, which know nothing else about it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.data.items import Item
from latentzoo.models import rotation
from latentzoo.models.coding import AnyArray, Coding
from latentzoo.models.linalg import Matrices, Vectors

Params = dict[str, AnyArray]

TINY = 1e-13
"""The smallest probability that an estimate reaches: its logit is about -30."""

RESTART_FLOOR = 1e-4
"""No run starts with a probability below this, since a probability of 0 can never grow."""


class TraitPrior(NamedTuple):
    """Normal traits in each class and row. The axis of rows has length 1 if they are all alike."""

    means: Vectors
    factors: Matrices  # lower triangular
    precisions: Matrices


@dataclass(frozen=True)
class BaseFamily(ABC):
    """A model sized to its items; hashable, so that compiled code is shared between equal ones.

    Methods that take NumPy parameters also accept leading axes of draws.
    """

    coding: Coding
    n_classes: int
    n_traits: int

    @property
    @abstractmethod
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The names of the parameters, and of their axes."""

    @property
    def widest(self) -> Self:
        """A family with the same likelihood at the same parameters, whose compiled code serves."""
        return self

    # The model itself.

    @abstractmethod
    def sample_parameters(self) -> Params:
        """Draw the parameters at NumPyro sample sites, from their priors."""

    def sites(self, params: Params) -> Params:
        """The values of the sample sites that give `params`."""
        return params

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The number of free parameters."""

    @property
    @abstractmethod
    def n_class_parameters(self) -> int:
        """The number of free parameters that belong to each class alone: k* in BIC*."""

    # Coordinates for the optimiser, in which estimates on a boundary are ordinary maxima.

    @abstractmethod
    def to_free(self, params: Params, floor: float = 0.0) -> np.ndarray:
        """The coordinates of `params`, with probabilities raised to `floor`."""

    @abstractmethod
    def from_free(self, free: AnyArray) -> Params:
        """The parameters at a vector of coordinates."""

    def sites_at(self, free: Array) -> Params:
        """The sample sites at a vector of coordinates, differentiably."""
        return self.sites(self.from_free(free))

    def penalty(self, params: Params) -> Array | float:
        """What each row loses beyond a limit that the coordinates do not keep to by themselves."""
        return 0.0

    @abstractmethod
    def information(self, free: AnyArray) -> AnyArray:
        """Roughly, what one row of known class and traits tells about each coordinate."""

    @abstractmethod
    def at_limit(self, params: Params) -> Params:
        """In the shapes of `report`: which estimates lie on the edge of their range."""

    def has_collapsed(self, params: Params) -> bool:
        """Whether a climb has ended where the likelihood grows without bound."""
        return False

    def cautions(self, params: Params, names: list) -> list[str]:
        """Warnings about a point estimate; `names` are those of the items."""
        return []

    # The changes that leave the likelihood as it is.

    @abstractmethod
    def class_distances(self, params: Params, reference: Params) -> np.ndarray:
        """(..., reference class, class): how unlike they are, however their traits are turned."""

    def permute(self, params: Params, order: np.ndarray) -> Params:
        """Renumber the classes: class `g` becomes what class `order[..., g]` was."""
        return permuted(params, self.dims, ("class",), order)

    def match_states(self, params: Params, reference: Params | None = None) -> Params:
        """Renumber any states below the classes to match `reference`, or else from the largest."""
        return params

    def orient(self, params: Params, reference: Params | None = None) -> Params:
        """Turn any traits to match `reference`, or else to the family's standard orientation."""
        return params

    def turns(self, sites: Params) -> list[Params]:
        """How the unconstrained sites start to move under each independent turn of the traits."""
        return []

    def log_labelling_weight(self, params: Params, mode: Params) -> Array | float:
        """A smooth preference for the labels of `mode`, whose sum over relabellings is constant.

        A sampler that adds it draws the same posterior up to labels, but keeps to the copy that its
        preconditioner suits.
        """
        return 0.0

    def average(self, draws: Params) -> Params:
        """The parameters that stand for aligned `draws`, which have one leading axis."""
        return {name: values.mean(0) for name, values in draws.items()}

    # The parameters as users see them.

    @property
    def fixed(self) -> list[str]:
        """The parameters that the model itself settles."""
        return ["weights"] if self.n_classes == 1 else []

    def labels(self, items: Sequence[Item]) -> dict[str, list]:
        """The labels along any `dims` other than class, item and response."""
        return {}

    def report(self, params: Params) -> Params:
        """The parameters with the full shapes of `dims`."""
        return params

    def recover(self, reported: Params) -> Params:
        """The inverse of `report`."""
        return reported


@dataclass(frozen=True)
class Family(BaseFamily):
    """A family whose rows are independent, each with a class and traits of its own."""

    slope_name: ClassVar[str] = "slopes"  # the parameter that turns with the traits

    def recoded(self, coding: Coding) -> Self:
        """The same for items in other units."""
        return replace(self, coding=coding)

    @abstractmethod
    def logits(
        self, params: Params, traits: Float[Array, "cls node trait"]
    ) -> Float[Array, "cls node logit"]:
        """The distribution of the responses, given class and traits."""

    def log_conditional(
        self, params: Params, traits: Float[Array, "cls row node trait"], features: Array
    ) -> Float[Array, "cls row node"]:
        """log p(row | class, traits), where each row has nodes of its own."""
        logits = self.logits(params, traits.reshape(self.n_classes, -1, self.n_traits))
        return self.coding.log_prob(logits.reshape(*traits.shape[:-1], -1), features[:, None])

    def trait_prior(self, params: Params, cases: AnyArray = None) -> TraitPrior | None:
        """The traits' distribution for rows of these `cases`; None if it is standard normal."""
        return None

    def locate(
        self, params: Params, standard: Float[Array, "cls ... trait"], cases: AnyArray = None
    ) -> Float[Array, "cls ... trait"]:
        """The traits that standard normal nodes stand for. Given `cases`, axis 1 is the rows."""
        prior = self.trait_prior(params, cases)
        if prior is None:
            return standard
        nodes = standard.reshape(self.n_classes, prior.means.shape[-1], -1, self.n_traits)
        traits = prior.means.mT[:, :, None] + jnp.einsum("gijn,gnqj->gnqi", prior.factors, nodes)
        return traits.reshape(standard.shape)

    # Rough figures, which only steer the choice of quadrature.

    @property
    def trait_information(self) -> float:
        """What a row's answers typically add to the precisions of its traits, summed."""
        return 0.55 * len(self.coding.varying)

    @property
    def node_cost(self) -> float:
        """The nanoseconds that `logits` and its gradient take for one class and node."""
        return 10 * self.coding.n_logits

    @property
    def row_node_cost(self) -> float:
        """The same for `log_conditional` and one row."""
        return self.node_cost

    # Starting points.

    @abstractmethod
    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        """A start from `shares` (class, response) and principal `axes` (logit, trait).

        Here and in `shares`, the layout is `coding.coarse`.
        """

    def graft(self, solution: Params, replacement: Params, redrawn: np.ndarray) -> Params:
        """`solution`, with the `redrawn` classes taken from `replacement`."""

        def mix(name: str) -> np.ndarray:
            if "class" not in self.dims[name] or len(solution[name]) < self.n_classes:
                return replacement[name] if redrawn.all() else solution[name]
            return np.where(redrawn, replacement[name].T, solution[name].T).T

        return {name: mix(name) for name in solution}

    @abstractmethod
    def shares(self, params: Params) -> np.ndarray:
        """(class, response): roughly, how often each class gives each response."""

    # The traits' axes.

    def orient(self, params: Params, reference: Params | None = None) -> Params:
        return rotation.oriented(params, self.slope_name, reference) if self.n_traits else params

    def turns(self, sites: Params) -> list[Params]:
        return rotation.turns(sites, self.slope_name) if self.n_traits else []

    def correlations(self, reported: Params) -> np.ndarray:
        """(..., class, item, trait): the slopes, scaled to read as correlations with the traits."""
        slopes = reported[self.slope_name]
        return slopes / np.sqrt(1 + (slopes**2).sum(-1, keepdims=True))


def permuted(
    params: Params, dims: dict[str, tuple[str, ...]], axes: tuple[str, ...], order: np.ndarray
) -> Params:
    """Take (..., member) `order` along the named `axes`, except where one copy serves for all."""

    def take(name: str, values: np.ndarray) -> np.ndarray:
        for axis, dim in enumerate(dims[name], order.ndim - 1):
            if dim in axes and values.shape[axis] > 1:
                index = order.reshape(order.shape + (1,) * (values.ndim - order.ndim))
                values = np.take_along_axis(values, index.swapaxes(order.ndim - 1, axis), axis)
        return values

    return {name: take(name, values) for name, values in params.items()}


def is_certain(probs: np.ndarray) -> np.ndarray:
    """Which estimates of probabilities are as good as 0 or 1."""
    return np.minimum(probs, 1 - probs) < 1e-6


def simplex(roots: AnyArray) -> AnyArray:
    """Probabilities in proportion to the squares of `roots`."""
    squares = roots**2 + TINY
    return squares / squares.sum()
