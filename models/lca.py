"""Latent class analysis: within a class, the items are independent."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from latentzoo.data.responses import Responses
from latentzoo.models.base import Model
from latentzoo.models.coding import Coding
from latentzoo.models.family import Family
from latentzoo.models.lca_family import LCAFamily, LCAPriors
from latentzoo.models.profiles import ProfileFamily


@dataclass(frozen=True, repr=False)
class LCA(Model):
    """Latent class analysis of categorical items, and latent profiles of measurements and counts.

    Its parameters are `weights` (class) and `probs` (class, response); for continuous items `means`
    and `variances`, for counts `rates`, and for ordered items `level_logits` and `shifts`.

    Attributes:
        n_classes: The number of classes.
        ordered: Whether items declared ordinal keep their order. A class then shifts the log odds
            of every level against the one below by one amount. Otherwise they are nominal.
        variances: Of a continuous item within the classes: "free", or "shared" by them.
    """

    n_classes: int
    _: KW_ONLY
    ordered: bool = False
    variances: str = "free"
    priors: LCAPriors = LCAPriors()

    _numeric_kinds: ClassVar = ("continuous", "count")

    def __post_init__(self) -> None:
        self._set_count("n_classes", 1)
        self._set_flag("ordered", " Name the items in lz.Responses(frame, ordinal=[...]).")
        self._set_choice("variances", ("free", "shared"))
        self._check_priors(LCAPriors)

    def _family(self, responses: Responses) -> Family:
        items, shared = responses.items, self.variances == "shared"
        ordered = [
            place
            for place, item in enumerate(items)
            if self.ordered and item.kind == "ordinal" and len(item.levels) > 2
        ]
        if self.ordered and not ordered:
            raise ValueError(
                "ordered=True needs an ordinal item of three or more levels. Declare them in "
                "lz.Responses(frame, ordinal=[...])."
            )
        if ordered or not all(item.categorical for item in items):
            return ProfileFamily.of(responses, self.n_classes, ordered, shared, self.priors)
        coding = Coding(tuple(len(item.levels) for item in items))
        return LCAFamily(coding, self.n_classes, 0, self.priors)

    def _prior_lines(self) -> list[str]:
        priors = self.priors
        return [
            f"weights ~ Dirichlet({priors.weight_concentration:g})",
            f"probs ~ Dirichlet({priors.prob_concentration:g}), for each class and item",
            *[f"level_logits, shifts ~ Normal(0, {priors.logit_scale:g})"] * self.ordered,
            f"any means ~ Normal(0, {priors.mean_scale:g}) and variances ~ "
            f"InverseGamma({priors.noise_shape:g}, {priors.noise_rate:g}), standardised",
            f"any rates ~ LogNormal(0, {priors.log_rate_scale:g})",
        ]
