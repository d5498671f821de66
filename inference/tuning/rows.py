"""What the families' tunings share: the weights and their covariates, starts and EM steps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.axes import Shapes
from latentzoo.backend.parameters.sized import EFFECTS
from latentzoo.inference.tuning.base import Tuning, simplex

PROBIT_SCALE = float(np.sqrt(8 / np.pi))
"""The logistic curve is close to Phi(x / this)."""


@dataclass(frozen=True)
class FamilyTuning(Tuning):
    """The weights' coordinates are their roots. A subclass adds those of its own parameters."""

    is_generic: ClassVar = False

    @property
    def shapes(self) -> Shapes:
        return {"weights": (self.program.n_classes,)} | self.program.on_classes.contrast_shapes

    def coordinates(self, params: Params, floor: float) -> Params:
        roots = np.sqrt(np.maximum(params["weights"], floor))
        return {"weights": roots} | self.program.on_classes.to_contrasts(params)

    def parameters(self, parts: Params) -> Params:
        effects = self.program.on_classes.from_contrasts(parts)
        return {"weights": simplex(parts["weights"])} | effects

    def sites(self, parts: Params) -> dict[str, Any]:
        return self.program.sites(self.parameters(parts))

    def rough_information(self, parts: Params) -> Params:
        return {"weights": 4 / (parts["weights"] ** 2).sum(), EFFECTS: 1 / self.program.n_classes}

    def at_limit(self, params: Params) -> Params:
        return {}

    def has_collapsed(self, params: Params) -> bool:
        return False

    def warnings(self, params: Params) -> list[str]:
        return []

    def item_names(self, places: Any) -> list:
        return [self.program.layout.items[place].name for place in places]


@dataclass(frozen=True)
class RowTuning(FamilyTuning, ABC):
    """Adds starting values. Shares and axes are laid out as in `starts.banded`."""

    @abstractmethod
    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        """Return starting values from (class, response) `shares` and (logit, trait) principal
        `axes`."""

    @abstractmethod
    def shares(self, params: Params) -> np.ndarray:
        """Return roughly how often each class gives each response, as (class, response)."""

    def start(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        """Return a start with classes of equal size, whatever the covariates."""
        equal = {n: np.full(shape, n == "weights", float) for n, shape in self.shapes.items()}
        return FamilyTuning.parameters(self, equal) | self.initial(rng, shares, axes)

    def narrow_class(
        self, rng: np.random.Generator, solution: Params, tied: np.ndarray
    ) -> Params | None:
        """Return `solution` with every class narrow around some of the (row, continuous item)
        `tied` values, or None if no class can be."""
        return None

    def replace_classes(self, solution: Params, replacement: Params, redrawn: np.ndarray) -> Params:
        """Return `solution` with the `redrawn` classes taken from `replacement`."""

        def mix(name: str) -> np.ndarray:
            if name == EFFECTS:
                return np.clip(solution[name], -2, 2) * ~redrawn
            if "class" not in self.program.dims[name] or len(solution[name]) < len(redrawn):
                return replacement[name] if redrawn.all() else solution[name]
            return np.where(redrawn, replacement[name].T, solution[name].T).T

        return {name: mix(name) for name in solution}


class Statistics(NamedTuple):
    """Sums over the rows, by their weight in each class. The terms are (1, traits).

    In an item's coefficients c, Tipping's bound is c @ linear - c @ quadratic @ c plus a constant.
    """

    linear: Float[Array, "cls item term"]
    quadratic: Float[Array, "cls item term term"]
    moments: Float[Array, "cls term term"]
    by_block: Float[Array, "block 3"] | None  # of 1, the last trait and its square


@dataclass(frozen=True)
class LogisticTuning(RowTuning):
    """Adds the M-step of variational EM."""

    @property
    def constraints(self) -> Any:
        """Return arrays that tell the M-step of `unconstrained` which model it works for."""
        return None

    @abstractmethod
    def maximize_bound(
        self, params: Params, statistics: Statistics, constraints: Any
    ) -> tuple[Params, Float[Array, "cls trait"] | None]:
        """Return the M-step's parameters, bar the weights, and any shift that they gave the
        traits."""

    @abstractmethod
    def em_rates(self, params: Params) -> Params:
        """Return, for parameters that EM moves slowly, each step's share of the distance to the
        limit."""

    def unbounded(self, params: Params) -> Params:
        """Return the parameters, bar the weights, on scales where any extrapolation is valid."""
        return params

    def bounded(self, values: Params) -> Params:
        """Invert `unbounded`."""
        return values
