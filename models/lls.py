"""Linear latent structure analysis, of Akushevich, Kovtun, Yashin and Manton.

A row's response probabilities are `scores @ basis`, with scores that sum to 1. The paper calls them
g and lambda, and the number of types K.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import Params, take
from latentzoo.backend.layout import Layout, level_labels
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import Priors
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.items import GAP, Item
from latentzoo.data.responses import Responses
from latentzoo.models.family import Family
from latentzoo.models.ideal_profiles import Profiles, freeze
from latentzoo.models.sites import Part, observe, sample_levels

_GAP_LEVEL = "(gap)"


@dataclass(frozen=True, kw_only=True)
class LLSPriors(Priors):
    """The hyperparameters of `LLS`.

    Args:
        weight_concentration, prob_concentration: Of symmetric Dirichlet priors on the mean scores
            and on each type's probabilities for an item.
        concentration_scale: Of the log-normal prior, with median 1, on the concentration.

    Example:
        >>> lz.LLS(3, priors=lz.LLSPriors(prob_concentration=2))
    """

    weight_concentration: float = 2.0
    prob_concentration: float = 1.0
    concentration_scale: float = 2.0


def lls(answers: Array, *, n_types: int, priors: Any, item_model: Part) -> None:
    """State linear latent structure analysis. `item_model` samples the pure types' probabilities,
    and returns the function that observes the answers of a blend of the types."""
    of_weights = dist.Dirichlet(np.full(n_types, priors.weight_concentration))
    weights = numpyro.sample("weights", of_weights)
    if n_types == 1:
        concentration = numpyro.deterministic("concentration", jnp.ones(()))
    else:
        of_concentration = dist.LogNormal(0, priors.concentration_scale)
        concentration = numpyro.sample("concentration", of_concentration)
    observe_answers = item_model()

    with numpyro.plate("row", len(answers)):
        scores = numpyro.sample("scores", dist.Dirichlet(concentration * weights))
        observe_answers(answers, scores)


@dataclass(frozen=True, repr=False)
class LLS(Family):
    """Every row is a blend of a few pure types; for categorical items, thousands if need be.

    `fit.params` holds the types' response probabilities, `basis` (type, response), and of the
    scores their mean `weights` (type), `covariances` (type, type2) and Dirichlet `concentration`.

    Args:
        n_types: The number of pure types. None estimates it, and `fit.model` then holds the result.
        basis: For "moments", which types to describe the plane by: "pure", "clusters", or ideal
            profiles, as in `{"fit": {"walks": "yes"}, "frail": {"walks": "no"}}`. A profile gives
            items an answer or their levels' probabilities; those it leaves out follow the sample.
            It may also be a row of a table, whose columns are items or responses.
        gaps: "pairwise" takes them to be at random; "level" makes an item's gaps an answer.
        rank_rule: How `n_types` is estimated: "spectral", or the paper's more cautious "minor".
        priors: `lz.LLSPriors`, or a mapping from parameters to distributions or functions.
        constraints: See `constrain`.

    Example:
        >>> lz.fit(lz.LLS(2), votes).trait_scores()
    """

    n_types: int | None = None
    _: KW_ONLY
    basis: Any = "pure"
    gaps: str = "pairwise"
    rank_rule: str = "spectral"
    priors: LLSPriors | Mapping[str, Any] = LLSPriors()

    _roles: ClassVar = ("weights",)
    _nesting: ClassVar = {"basis": 9}
    _estimated_besides: ClassVar = ("covariances",)

    function = staticmethod(lls)

    def program(self, answers: Array, layout: Layout) -> None:  # type: ignore[override]
        """Run the model's `function` on the data."""
        type(self).function(answers, **self._keywords(layout))

    def _keywords(self, layout: Layout) -> dict[str, Any]:
        priors, n_types = self._hyperparameters, self.n_types or 2

        def item_model() -> Callable[..., None]:
            items = layout.varying
            basis = sample_levels("basis", layout, items, n_types, priors.prob_concentration)
            by_item = take(layout.by_item(basis, 0.0), items, -2)
            blend = partial(jnp.einsum, "til,...t->...il", by_item)
            return lambda answers, scores: observe(
                "responses", dist.Categorical(blend(scores)), answers, items
            )

        return {"n_types": n_types, "priors": priors, "item_model": item_model}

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
        self._set_priors()

    @property
    def _profiles(self) -> Profiles:
        return () if isinstance(self.basis, str) else self.basis

    @property
    def _models_gaps(self) -> bool:
        return self.gaps == "level"

    def _layout(self, responses: Responses) -> Layout:
        if self.n_types is None:
            raise ValueError("This needs n_types. Name it, or take the model of a fit: fit.model.")
        layout = Layout.of(responses)
        extra = [self._models_gaps and GAP in column for column in responses._columns]
        return replace(layout, sizes=tuple(map(int.__add__, layout.sizes, extra)))

    def _check(self, program: SizedModel, responses: Responses) -> None:
        """Check nothing, since the method of moments finds how many types are identified."""

    def _dims(self, layout: Layout) -> Dims:
        return {
            "weights": ("type",),
            "basis": ("type", "response"),
            "covariances": ("type", "type2"),
            "concentration": (),
        }

    def _labels(self, layout: Layout) -> dict[str, Any]:
        types = [name for name, _ in self._profiles] or range(self.n_types or 0)
        return {"type": types, "type2": types, "response": level_labels(with_gap_levels(layout))}

    def _derived(self, layout: Layout, params: Params) -> Params:
        """Return the scores' covariance, from the method of moments or else from the Dirichlet."""
        weights, concentration = params["weights"][..., None], np.asarray(params["concentration"])
        scatter = weights * np.eye(weights.shape[-2]) - weights * weights.mT
        of_dirichlet = scatter / (1 + concentration[..., None, None])
        return {"covariances": params.get("covariances", of_dirichlet)}

    def _constants(self, n_classes: int) -> list[str]:
        return ["weights", "covariances", "concentration"] if n_classes == 1 else []

    def _count(self, layout: Layout) -> tuple[int, int]:
        """Count the free parameters, and 0 as specific to a type, since rows blend all types."""
        n_types = self.n_types or 0
        return n_types * (layout.n_logits + (n_types > 1)), 0

    @property
    def _exchangeable(self) -> tuple[tuple[str, ...], ...]:
        return () if self._profiles else (("type", "type2"),)  # ideal types keep their order

    def _shown(self, name: str) -> str:
        if name == "basis" and self._profiles:
            return f"<ideal profiles {', '.join(repr(name) for name, _ in self._profiles)}>"
        return super()._shown(name)


def with_gap_levels(layout: Layout) -> list[Item]:
    """Return the items, with a last level for gaps where the layout has one."""
    pairs = zip(layout.items, layout.sizes, strict=True)
    return [replace(item, levels=(*item.levels, _GAP_LEVEL)[:size]) for item, size in pairs]
