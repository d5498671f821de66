"""Diagnostic classification, in which a class is a profile: the skills that a person has.

A Q-matrix says which skills each item needs. The rule says how they combine:

- "dina": a person who has them all is right unless they slip, and any other must guess (Junker and
  Sijtsma, 2001).
- "dino": the same, but any one of them is enough (Templin and Henson, 2006).
- "lcdm": each combination of them has its own probability (Henson, Templin and Willse, 2009).
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, ClassVar, Literal

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import Priors
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing
from latentzoo.data.responses import Responses
from latentzoo.data.settings import ItemTable
from latentzoo.models.base import Units, constant_logits
from latentzoo.models.family import Family
from latentzoo.models.item_models import doubtful_keys
from latentzoo.models.lca import lca
from latentzoo.models.sites import each, observe

_MOST_SKILLS = 10


@dataclass(frozen=True, kw_only=True)
class DiagnosticPriors(Priors):
    """The hyperparameters of `DiagnosticClasses`.

    Args:
        weight_concentration: Of the symmetric Dirichlet prior on the profiles' weights.
        skill_concentration: A right answer's probability is Beta(1 + c s, 1 + c (1 - s)), where c
            is this, and s is the share of the item's skills that a person has, or under "dina" and
            "dino" whether they have enough. That tells having a skill from lacking it.

    Example:
        >>> lz.DiagnosticPriors(skill_concentration=4)
    """

    weight_concentration: float = 1.0
    skill_concentration: float = 2.0


@dataclass(frozen=True, repr=False)
class DiagnosticClasses(Family):
    """Latent classes that say which of several skills a person has, for binary items.

    An item's second level, such as 1, is the right answer. A class has a digit for each skill, as
    in "011". The parameters are `weights` (class) and the skills' rates of `mastery` (skill); and
    `guessing` and `slipping` (item), or for "lcdm" `success_probs` (combination) and their
    log-linear `effects` (combination).

    Args:
        q_matrix: A table of 0 and 1, with a line for each item and a column for each of up to 10
            skills. The items' names are in its index, or in a column "item".
        rule: An item needs all of its skills ("dina") or any one ("dino"), or has a probability for
            each combination of them ("lcdm", which is also the saturated G-DINA model).
        priors: `lz.DiagnosticPriors`, or a mapping from parameters to distributions or functions.
        constraints: See `constrain`.

    Example:
        >>> needs = pd.DataFrame({"a": [1, 0] * 8, "b": [0, 1] * 8}, votes.columns)
        >>> lz.fit(lz.DiagnosticClasses(needs), votes).params["mastery"]
    """

    q_matrix: Any
    rule: Literal["dina", "dino", "lcdm"] = "dina"
    _: KW_ONLY
    priors: DiagnosticPriors | Mapping[str, Any] = DiagnosticPriors()

    _roles: ClassVar = ("weights", "covariates", "group")
    _nesting: ClassVar = {"q_matrix": 2}
    _follow_weights: ClassVar = ("mastery",)

    function = staticmethod(lca)

    def _keywords(self, layout: Layout) -> dict[str, Any]:
        settings = {"n_classes": 2 ** len(self.q_matrix), "priors": self._hyperparameters}
        return settings | {"item_model": partial(self._item_model, layout)}

    def _item_model(self, layout: Layout) -> Callable[..., None]:
        """Sample the items' probabilities, and return the function that observes the answers."""
        skills, strength = self._skills(layout), self._hyperparameters.skill_concentration
        if self.rule == "lcdm":
            prior = dist.Beta(1 + strength * skills.shares, 1 + strength * (1 - skills.shares))
            params = {"success_probs": numpyro.sample("success_probs", prior.to_event())}
        else:
            prior = each(dist.Beta(1, 1 + strength), len(layout.varying))
            params = {name: numpyro.sample(name, prior) for name in ("guessing", "slipping")}

        def observe_answers(answers: Array, member: Any, covariates: Any) -> None:
            right = dist.Bernoulli(skills.success(params)[member])
            observe("responses", right, answers, layout.varying)

        return observe_answers

    def __post_init__(self) -> None:
        table = ItemTable.of("q_matrix", self.q_matrix, with_categories=False)
        object.__setattr__(self, "q_matrix", table)
        if len(table) > _MOST_SKILLS or not pd.DataFrame(table).isin([0, 1]).all(axis=None):
            raise ValueError(
                f"q_matrix must hold 0 and 1, in a column for each of at most {_MOST_SKILLS} "
                f"skills. Its {len(table)} columns are {listing(table)}."
            )
        self._set_choice("rule", ("dina", "dino", "lcdm"))
        self._set_priors()

    def _skills(self, layout: Layout) -> "Skills":
        """Return the skills of these items. A made-up layout's items need all of them."""
        needs = layout.item_table or [[1] * len(self.q_matrix)] * len(layout.varying)
        return Skills(np.array(needs, bool), self.rule)

    def _layout(self, responses: Responses) -> Layout:
        if others := [item.name for item in responses.items if len(item.levels) > 2]:
            raise ValueError(f"DiagnosticClasses takes binary items, unlike {listing(others)}.")
        layout = replace(Layout.of(responses), item_table=self.q_matrix.lines(responses))
        needs = self._skills(layout).needs
        if idle := [layout.items[place].name for place in layout.varying[~needs.any(1)]]:
            raise ValueError(f"q_matrix gives {listing(idle)} no skill. Every item needs one.")
        alike = (needs[:, :, None] == needs[:, None]).all(0).sum(0) > 1
        if unknown := list(compress(self.q_matrix, alike | ~needs.any(0))):
            raise ValueError(
                f"The skills {listing(unknown)} are needed by no item that varies, or by the very "
                "same items, so the answers cannot tell who has each. Drop or merge them."
            )
        return layout

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        notes, cells = super()._warnings(program, responses), self._skills(program.layout).cells
        _, which, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        if alike := list(compress(program.labels["class"], counts[which] > 1)):
            notes.append(
                f"No item tells each of the profiles {listing(alike)} from all the others, so "
                "their weights are not identified. An item for each skill alone would mend that."
            )
        return notes + doubtful_keys(responses.items)

    def _dims(self, layout: Layout) -> Dims:
        dims: Dims = {"weights": ("class",), "mastery": ("skill",)}
        if self.rule == "lcdm":
            return dims | dict.fromkeys(("success_probs", "effects"), ("combination",))
        return dims | dict.fromkeys(("guessing", "slipping"), ("item",))

    def _labels(self, layout: Layout) -> dict[str, Any]:
        skills, names = self._skills(layout), [*map(str, self.q_matrix)]
        return {
            "class": ["".join(map(str, profile * 1)) for profile in skills.profiles],
            "skill": list(self.q_matrix),
            "combination": [
                f"{layout.items[item].name}={' & '.join(compress(names, has)) or 'none'}"
                for item, has in zip(layout.varying[skills.item_of], skills.has, strict=True)
            ],
        }

    def _units(self, layout: Layout) -> Units:
        """Make an item that all got right a sure guess, and one that all got wrong a sure slip."""
        logits = constant_logits(layout)
        return super()._units(layout) | {"guessing": (logits > 0, 1), "slipping": (logits < 0, 1)}

    def _derived(self, layout: Layout, params: Params) -> Params:
        skills = self._skills(layout)
        found = {"mastery": params["weights"] @ skills.profiles}
        return found | ({"effects": skills.effects(params)} if self.rule == "lcdm" else {})

    def _count(self, layout: Layout) -> tuple[int, int]:
        skills = self._skills(layout)
        return len(skills.profiles) - 1 + int(skills.cells.max()) + 1, 0

    @property
    def _exchangeable(self) -> tuple[tuple[str, ...], ...]:
        return ()


@dataclass(frozen=True, eq=False)
class Skills:
    """The profiles of skills, and the combinations of skills that each item tells apart.

    Attributes:
        needs: The (item, skill) Q-matrix.
    """

    needs: np.ndarray
    rule: str

    @cached_property
    def profiles(self) -> np.ndarray:
        """Return the (class, skill) profiles, in the order of binary numbers."""
        return np.indices([2] * self.needs.shape[1]).reshape(self.needs.shape[1], -1).T > 0

    @cached_property
    def cells(self) -> np.ndarray:
        """Return the (class, item) numbers of the combinations, counted item after item."""
        n_items, has = len(self.needs), self.profiles[:, None] & self.needs
        if self.rule != "lcdm":
            enough = (has == self.needs).all(-1) if self.rule == "dina" else has.any(-1)
            return 2 * np.arange(n_items) + enough
        keys = np.arange(n_items) * len(has) + has @ 2 ** np.arange(has.shape[-1])
        return np.unique(keys, return_inverse=True)[1].reshape(keys.shape)

    @cached_property
    def _examples(self) -> tuple[np.ndarray, ...]:
        """Return the first class in which each combination occurs, and the combination's item."""
        return np.unravel_index(np.unique(self.cells, return_index=True)[1], self.cells.shape)

    @property
    def item_of(self) -> np.ndarray:
        return self._examples[1]

    @property
    def has(self) -> np.ndarray:
        """Return the skills in each combination, as (combination, skill)."""
        return self.profiles[self._examples[0]] & self.needs[self.item_of]

    @property
    def shares(self) -> np.ndarray:
        """Return the share of its item's skills that each combination has."""
        return self.has.sum(1) / self.needs.sum(1)[self.item_of]

    def success(self, params: Params) -> AnyArray:
        """Return the (..., class, item) probabilities of a right answer."""
        if self.rule == "lcdm":
            return params["success_probs"][..., self.cells]
        guessing, slipping = (params[name][..., None, :] for name in ("guessing", "slipping"))
        return guessing + self.cells % 2 * (1 - slipping - guessing)

    def effects(self, params: Params) -> AnyArray:
        """Return the intercepts, main effects and interactions whose sums are the log odds."""
        probs, has = params["success_probs"], self.has
        within = (self.item_of[:, None] == self.item_of) & (has[:, None] <= has).all(-1)
        signs = within * (-1.0) ** (has.sum(1)[:, None] + has.sum(1))
        return probs.__array_namespace__().log((probs + 1e-13) / (1 - probs + 1e-13)) @ signs
