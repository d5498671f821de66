"""The mixture of latent trait models with common slopes, of Tang, Browne and McNicholas.

In class g the traits are normal with means[g] and covariances[g], and item m is 1 with log-odds
slopes[m] @ traits. A row of block i adds block_slopes[m] times an effect that is normal with
block_means[i] and block_variances[i]. The paper calls these mu, Sigma, w, beta, b and sigma^2.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

from latentzoo.data.messages import listing, suggestion, whole_number
from latentzoo.data.responses import Responses
from latentzoo.models import structures
from latentzoo.models.base import Model, check_traits
from latentzoo.models.blocks import BlockCoding
from latentzoo.models.coding import Coding
from latentzoo.models.contrasts import Contrasts
from latentzoo.models.family import Family
from latentzoo.models.logistic import binary_signs
from latentzoo.models.mclt_family import MCLTFamily, MCLTPriors, count_parameters
from latentzoo.models.quadrature import MOST_TRAITS
from latentzoo.models.structures import Structure


@dataclass(frozen=True, repr=False)
class MCLT(Model):
    """A mixture of latent trait models with common slopes, for binary items.

    The classes are normal clusters in one space of traits. The letters of `covariance` say whether
    their volumes, shapes and orientations are Equal, Vary, or are the Identity; `MCLT.STRUCTURES`
    lists the fourteen. With `block_effect`, the rows of each `case` share a distribution of one
    further trait.

    The parameters are `weights` (class), `slopes` (item, trait), `means` (class, trait) and
    `covariances` (class, trait, trait2); with blocks also `block_slopes` (item), `block_means` and
    `block_variances` (block).
    """

    n_classes: int
    n_traits: int
    covariance: str = "VVV"
    block_effect: bool = False
    _: KW_ONLY
    priors: MCLTPriors = MCLTPriors()

    STRUCTURES: ClassVar[tuple[str, ...]] = structures.NAMES
    _roles: ClassVar = ("weights", "covariates", "case")

    def __post_init__(self) -> None:
        advice = " Name the column of blocks in lz.Responses(frame, case=...)."
        self._set_flag("block_effect", advice)
        self._set_count("n_classes", 1)
        self._set_count("n_traits", 1, MOST_TRAITS - self.block_effect)
        self._check_priors(MCLTPriors)
        if not isinstance(self.covariance, str) or self.covariance not in self.STRUCTURES:
            raise ValueError(
                f"There is no covariance structure {self.covariance!r}."
                f"{suggestion(str(self.covariance).upper(), self.STRUCTURES)} "
                f"Choose from {listing(self.STRUCTURES, 14)}."
            )
        object.__setattr__(self, "covariance", str(self.covariance))

    def paper_n_parameters(self, n_items: int, n_blocks: int = 0) -> int:
        """The count in the paper's Table 3, which is too low for most structures.

        The paper gives none for the block effect, so `n_blocks` adds that effect's true count.
        """
        n_items, n_blocks = (
            whole_number("n_items", n_items, 1),
            whole_number("n_blocks", n_blocks, 0),
        )
        if self.block_effect != bool(n_blocks):
            raise ValueError(f"n_blocks={n_blocks} does not suit block_effect={self.block_effect}.")
        nominal = Structure(*self.covariance).n_nominal(self.n_classes, self.n_traits)
        return count_parameters(self.n_classes, self.n_traits, n_items, n_blocks) + nominal

    @property
    def _widest(self) -> Structure:
        return Structure(*self.covariance).widest(self.n_classes, self.n_traits)

    def _family(self, responses: Responses) -> Family:
        signs = binary_signs("MCLT", responses.items)
        coding = Coding(tuple(len(item.levels) for item in responses.items))
        check_traits(self.n_traits, coding.n_logits, "item(s) that vary")
        blocks = _block_labels(responses) if self.block_effect else ()
        return MCLTFamily(
            BlockCoding(coding.sizes, len(blocks)) if blocks else coding,
            self.n_classes,
            self.n_traits + self.block_effect,
            signs,
            Structure(*self.covariance),
            self.priors,
            blocks,
        )

    def _simplest(self) -> Model:
        return replace(self, covariance=self._widest.name)

    def _cautions(self, responses: Responses) -> list[str]:
        constant = [item.name for item in responses.items if len(item.levels) == 1]
        note = f"Everyone gave the same answer to {listing(constant)}, which the model leaves out"
        return [f"{note}; the slopes shown as 0 mean nothing."] if constant else []

    def _prior_lines(self) -> list[str]:
        priors, varying = self.priors, Contrasts(self._widest, self.n_classes, self.n_traits).shapes
        lines = [
            (f"weights ~ Dirichlet({priors.weight_concentration:g})", self.n_classes > 1),
            (
                f"slopes ~ Normal(0, {priors.slope_scale:g}), on traits of unit typical covariance",
                True,
            ),
            (f"means ~ Normal(0, {priors.mean_scale:g})", True),
            (f"log volumes ~ Normal(0, {priors.volume_scale:g}), centred", "volumes" in varying),
            (f"log shapes ~ Normal(0, {priors.shape_scale:g}), centred", "shapes" in varying),
            ("orientations ~ Uniform", "orientations" in varying),
            (f"block_slopes ~ Normal(0, {priors.slope_scale:g})", self.block_effect),
            ("block_means ~ Normal(0, 1)", self.block_effect),
            (f"block deviations ~ HalfNormal({priors.block_scale:g})", self.block_effect),
        ]
        return [line for line, applies in lines if applies]


def _block_labels(responses: Responses) -> tuple:
    cases = responses._cases
    if cases is None:
        raise ValueError(
            "block_effect=True needs to know each row's block. Pass lz.Responses(frame, "
            "case='column'), or --case on the command line."
        )
    if (unlabelled := cases.column.isna().to_numpy()).any():
        raise ValueError(
            f"The case column {cases.column.name!r} is empty in row(s) "
            f"{listing(responses.index[unlabelled])}. Give each row a block, or remove it."
        )
    if len(cases.labels) < 2:
        raise ValueError(
            f"A block effect needs at least two blocks, but column {cases.column.name!r} has only "
            f"{listing(cases.labels)}."
        )
    return tuple(cases.labels)
