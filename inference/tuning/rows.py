"""Base classes of the families' tunings, for class membership, starts and EM steps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.axes import Shapes
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.parameters.sized import EFFECTS, TRAIT_EFFECTS
from latentzoo.inference.tuning.base import Tuning
from latentzoo.inference.tuning.transforms import simplex


@dataclass(frozen=True)
class FamilyTuning(Tuning):
    """A tuning that transforms a family's parameters by name, without running the program.

    The optimiser gets square roots of the probabilities of classes and states, and contrasts of a
    regression's effects. It gets any other parameter as it is, unless a subclass transforms it.
    """

    is_generic: ClassVar = False

    @cached_property
    def memberships(self) -> list[str]:
        """Return the names of the probabilities of the classes and of any states."""
        return [name for name in self.program.names if name in ("weights", "state_probs")]

    @cached_property
    def regressions(self) -> tuple[Regression, ...]:
        return (self.program.on_classes,)

    @property
    def shapes(self) -> Shapes:
        shapes = {name: self.program.outline.parameters[name].shape for name in self.program.names}
        for regression in self.regressions:
            shapes |= regression.contrast_shapes
        return shapes

    def coordinates(self, params: Params, floor: float) -> Params:
        parts = params | {n: np.sqrt(np.maximum(params[n], floor)) for n in self.memberships}
        for regression in self.regressions:
            parts |= regression.to_contrasts(params)
        return parts

    def parameters(self, parts: Params) -> Params:
        params = {name: parts[name] for name in self.program.names if name in parts}
        for regression in self.regressions:
            params |= regression.from_contrasts(parts)
        return params | {name: simplex(parts[name]) for name in self.memberships}

    def sites(self, parts: Params) -> dict[str, Any]:
        return self.program.sites(self.parameters(parts))

    def rough_information(self, parts: Params) -> Params:
        effects = dict.fromkeys((EFFECTS, TRAIT_EFFECTS), 1 / self.program.n_classes)
        return {"weights": 4 / (parts["weights"] ** 2).sum()} | effects

    def is_spurious(self, params: Params, n_units: float) -> bool:
        return False

    def warnings(self, params: Params) -> list[str]:
        return []

    def item_names(self, places: Any) -> list:
        return [self.program.layout.items[place].name for place in places]


@dataclass(frozen=True)
class RowTuning(FamilyTuning, ABC):
    """A tuning with starting values. For those, `starts.banded` cuts each continuous or count item
    into bands, which count as its levels."""

    @abstractmethod
    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        """Return starting values from (class, response) `shares` and (logit, trait) principal
        `axes`. They are broadcast to the parameters' shapes, and any that are left out are 0."""

    @abstractmethod
    def shares(self, params: Params) -> np.ndarray:
        """Return roughly how often each class gives each response, as (class, response)."""

    def start(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        """Return a start with classes of equal size, whatever the covariates."""
        program, found = self.program, self.initial(rng, shares, axes)
        found["weights"] = np.full(program.n_classes, 1 / program.n_classes)
        sites = program.outline.parameters
        return {name: found.get(name, 0) + np.zeros(sites[name].shape) for name in program.names}

    def narrow_class(
        self, rng: np.random.Generator, solution: Params, tied: np.ndarray
    ) -> Params | None:
        """Return `solution` with every class concentrated near some of the (row, continuous item)
        `tied` values, or None if the model allows no such class."""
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
    """The M-step's sufficient statistics for each class. The terms are 1 and then the traits.

    In an item's coefficients c, Tipping's bound is c @ linear - c @ quadratic @ c plus a constant.
    """

    linear: Float[Array, "cls item term"]
    quadratic: Float[Array, "cls item term term"]
    moments: Float[Array, "cls term term"]
    by_block: Float[Array, "block 3"] | None  # the sums of 1, the block effect and its square


@dataclass(frozen=True)
class LogisticTuning(RowTuning):
    """A tuning that also has the M-step of variational EM."""

    @property
    def constraints(self) -> Any:
        """Return the model's constraints as arrays, for an M-step that related models share."""
        return None

    @abstractmethod
    def maximize_bound(
        self, params: Params, statistics: Statistics, constraints: Any
    ) -> tuple[Params, Float[Array, "cls trait"] | None]:
        """Return the M-step's parameters other than the weights, and any shift that it gave each
        class's traits."""

    @abstractmethod
    def em_rates(self, params: Params) -> Params:
        """Return the share of the remaining error that an EM step removes, for slow parameters."""

    def unbounded(self, params: Params) -> Params:
        """Put the parameters other than the weights on scales where any extrapolation is valid."""
        return params

    def bounded(self, values: Params) -> Params:
        """Invert `unbounded`."""
        return values
