"""Tuning for diagnostic classes, whose likelihood may not tell having a skill from lacking it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import TINY, AnyArray, Params
from latentzoo.data.messages import listing
from latentzoo.inference.tuning.base import Tuning, is_certain
from latentzoo.inference.tuning.rows import RowTuning
from latentzoo.models.diagnostic import Skills

_PROBS = {"guessing", "slipping", "success_probs"}


@dataclass(frozen=True)
class HelpfulSkills(Tuning):
    """A tuning with a penalty on any skill that, on average, makes right answers less likely."""

    most_starts: ClassVar = 5

    @cached_property
    def skills(self) -> Skills:
        return self.program.model._skills(self.program.layout)

    def penalty(self, params: Params) -> Array | float:
        return 25 * (jnp.minimum(self._gains(params).sum(-2), 0) ** 2).sum()

    def warnings(self, params: Params) -> list[str]:
        gains = self._gains(self.program.pooled(params))
        items = (self.program.layout.items[place].name for place in self.program.layout.varying)
        if not (harmed := list(compress(items, (gains < -0.05).any(-1)))):
            return []
        return [
            f"A skill makes a right answer to {listing(harmed)} less likely. Check q_matrix, and "
            "that each item's second level is the right answer."
        ]

    def _gains(self, params: Params) -> AnyArray:
        """Return how much each skill adds to each item's probability, on average over the profiles,
        as (..., item, skill)."""
        profiles = self.skills.profiles
        return self.skills.success(params).mT @ ((4 * profiles - 2) / len(profiles))


@dataclass(frozen=True)
class DiagnosticTuning(HelpfulSkills, RowTuning):
    """The optimiser gets an angle for each probability, and starts where every skill helps."""

    def coordinates(self, params: Params, floor: float) -> Params:
        probs = {name: np.clip(params[name], floor, 1 - floor) for name in _PROBS & params.keys()}
        angles = {name: np.arcsin(np.sqrt(values)) for name, values in probs.items()}
        return super().coordinates(params, floor) | angles

    def parameters(self, parts: Params) -> Params:
        sin, names = parts["weights"].__array_namespace__().sin, _PROBS & parts.keys()
        probs = {name: TINY + (1 - 2 * TINY) * sin(parts[name]) ** 2 for name in names}
        return super().parameters(parts) | probs

    def rough_information(self, parts: Params) -> Params:
        cells, squares = self.skills.cells, parts["weights"] ** 2
        shares = jnp.zeros(cells.max() + 1).at[cells].add(squares[:, None] / squares.sum())
        found = {"success_probs": shares, "guessing": shares[::2], "slipping": shares[1::2]}
        return super().rough_information(parts) | {n: 4 * v + 0.01 for n, v in found.items()}

    def at_limit(self, params: Params) -> Params:
        return {name: is_certain(params[name]) for name in {"weights", *_PROBS} & params.keys()}

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        skills, right = self.skills, shares.mean(0)[self.program.layout.others]
        low, high = rng.uniform(0.3, 0.7, (2, len(right))) * [right, 1 - right]
        success = low[skills.item_of] + skills.shares * (1 - high - low)[skills.item_of]
        return {"guessing": low, "slipping": high, "success_probs": success}

    def shares(self, params: Params) -> np.ndarray:
        right = self.skills.success(params)
        return self.program.layout.probabilities(np.log(right / (1 - right)))
