"""Linear latent structure analysis, of Akushevich, Kovtun, Yashin and Manton.

A row's response probabilities are `scores @ basis`, with scores that sum to 1. The paper calls them
g and lambda, and the number of types K.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from latentzoo.data.items import GAP
from latentzoo.data.responses import Responses
from latentzoo.models.base import Model
from latentzoo.models.coding import Coding
from latentzoo.models.lls import programs
from latentzoo.models.lls.dirichlet import MOST_TYPES, StickLadder
from latentzoo.models.lls.family import LLSFamily, LLSPriors
from latentzoo.models.lls.profiles import Profiles, freeze

_STANDARD_NODES = 3000


@dataclass(frozen=True, repr=False)
class LLS(Model):
    """Every row is a blend of a few pure types; for categorical items, thousands if need be.

    `fit.params` holds the types' response probabilities, `basis` (type, response), and of the
    scores their mean `weights` (type), `covariances` (type, type2) and Dirichlet `concentration`.

    Attributes:
        n_types: The number of pure types. None estimates it, and `fit.model` then holds the result.
        basis: For "moments", which types to describe the plane by: "pure", "clusters", or ideal
            profiles, as in `{"fit": {"walks": "yes"}, "frail": {"walks": "no"}}`. A profile gives
            items an answer or their levels' probabilities; those it leaves out follow the sample.
            It may also be a row of a table, whose columns are items or responses.
        gaps: "pairwise" takes them to be at random; "level" makes an item's gaps an answer.
        rank_rule: How `n_types` is estimated: "spectral", or the paper's more cautious "minor".
    """

    n_types: int | None = None
    _: KW_ONLY
    basis: Any = "pure"
    gaps: str = "pairwise"
    rank_rule: str = "spectral"
    priors: LLSPriors = LLSPriors()

    _roles: ClassVar = ("weights",)
    _nesting: ClassVar = {"basis": 9}

    def __post_init__(self) -> None:
        if self.n_types is not None:
            self._set_count("n_types", 1)
        if isinstance(self.basis, str):
            self._set_choice("basis", ("pure", "clusters"))
        else:
            object.__setattr__(self, "basis", freeze(self.basis))
            if self.n_types not in (None, count := len(self.basis)):
                raise ValueError(f"n_types={self.n_types}, but there are {count} ideal profiles.")
            object.__setattr__(self, "n_types", count)
        self._set_choice("gaps", ("pairwise", "level"))
        self._set_choice("rank_rule", ("spectral", "minor"))
        self._check_priors(LLSPriors)

    @property
    def _profiles(self) -> Profiles:
        return () if isinstance(self.basis, str) else self.basis

    def _program(self, responses: Responses, marginal: bool, refine: int) -> Callable[[], None]:
        family = self._family_for(responses)
        if not marginal:
            return programs.joint_program(family, responses)
        check_integrable(family)
        ladder = StickLadder(family.n_classes, len(family.layout.varying))
        rule = ladder.rule(ladder.standard(_STANDARD_NODES) + refine)
        return programs.marginal_program(family, rule, responses)

    def _family_for(self, responses: Responses) -> LLSFamily:
        self._check_items(responses)
        return self._family(responses)

    def _family(self, responses: Responses) -> LLSFamily:
        if self.n_types is None:
            raise ValueError("This needs n_types. Name it, or take the model of a fit: fit.model.")
        sizes = [len(item.levels) for item in responses.items]
        extra = [self.gaps == "level" and GAP in column for column in responses._columns]
        layout = Coding(tuple(map(int.__add__, sizes, extra)))
        names = tuple(name for name, _ in self._profiles)
        return LLSFamily(Coding(tuple(sizes)), self.n_types, 0, layout, self.priors, names)

    def _shown(self, name: str) -> str:
        if name == "basis" and self._profiles:
            return f"<ideal profiles {', '.join(repr(name) for name, _ in self._profiles)}>"
        return super()._shown(name)

    def _prior_lines(self) -> list[str]:
        priors = self.priors
        return [
            f"weights ~ Dirichlet({priors.weight_concentration:g})",
            f"concentration ~ LogNormal(0, {priors.concentration_scale:g})",
            f"basis ~ Dirichlet({priors.prob_concentration:g}), for each type and item",
            "scores ~ Dirichlet(concentration * weights), for each row",
        ]


def check_integrable(family: LLSFamily) -> None:
    if family.n_classes > MOST_TYPES:
        raise ValueError(
            f"The likelihood is integrated over at most {MOST_TYPES} types, not "
            f"{family.n_classes}. Name a smaller n_types, or use method='moments'."
        )
