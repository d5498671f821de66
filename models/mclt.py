"""The mixture of latent trait models with common slopes, of Tang, Browne and McNicholas.

In class g the traits are normal with means[g] and covariances[g], and item m is 1 with log-odds
slopes[m] @ traits. A row of block i adds block_slopes[m] times an effect that is normal with
block_means[i] and block_variances[i]. The paper calls these mu, Sigma, w, beta, b and sigma^2.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import Priors
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.quadrature import MOST_TRAITS
from latentzoo.backend.reading.sites import computed
from latentzoo.data.cases import UNKNOWN
from latentzoo.data.messages import listing, suggestion, whole_number
from latentzoo.data.responses import Responses
from latentzoo.models import item_models, structures
from latentzoo.models.base import Model
from latentzoo.models.contrasts import Contrasts
from latentzoo.models.family import Family, check_traits
from latentzoo.models.item_models import ItemModels
from latentzoo.models.sites import Part, class_probabilities, each
from latentzoo.models.structures import Structure

_covariances = jax.jit(Contrasts.covariances, static_argnums=(0, 2))  # traced only once


@dataclass(frozen=True, kw_only=True)
class MCLTPriors(Priors):
    """The hyperparameters of `MCLT`, in axes where the classes' typical covariance is the identity.

    Args:
        weight_concentration: Of the symmetric Dirichlet prior on the class weights.
        slope_scale, mean_scale, volume_scale, shape_scale: Of normal priors centred on 0; the last
            two on the logarithms of the volumes and shapes.
        block_scale: Of the half-normal prior on the blocks' standard deviations. Their means are
            standard normal.

    Example:
        >>> lz.MCLT(2, 2, priors=lz.MCLTPriors(mean_scale=2))
    """

    weight_concentration: float = 2.0
    slope_scale: float = 2.0
    mean_scale: float = 4.0
    volume_scale: float = 1.0
    shape_scale: float = 1.0
    block_scale: float = 1.0


def mclt(
    answers: Array,
    covariates: Any = None,
    *,
    n_classes: int,
    slope_shape: tuple[int, int],
    priors: Any,
    covariance_model: Part,
    item_model: Part,
    block_model: Part | None = None,
) -> None:
    """State the mixture of latent trait models with common slopes.

    `covariance_model` samples the classes' covariances, and `item_model` returns the function that
    observes the answers. Any `block_model` adds a trait with a distribution for each block.
    """
    covariances = covariance_model()
    of_weights = dist.Dirichlet(np.full(n_classes, priors.weight_concentration))
    weights = numpyro.sample("weights", of_weights)
    of_slopes = dist.Normal(0, priors.slope_scale).expand(slope_shape).to_event()
    slopes = numpyro.sample("slopes", of_slopes)
    of_means = dist.Normal(0, priors.mean_scale).expand([n_classes, slope_shape[1]]).to_event()
    means = numpyro.sample("means", of_means)
    observe_answers = item_model()
    with_block_trait = block_model() if block_model else None
    membership = class_probabilities(weights, covariates)

    with numpyro.plate("row", len(answers)):
        member = numpyro.sample("class", dist.Categorical(membership))
        mean, factor = means[member], jnp.linalg.cholesky(covariances)[member]
        if with_block_trait:
            mean, factor, slopes = with_block_trait(mean, factor, slopes)
        traits = numpyro.sample("traits", dist.MultivariateNormal(mean, scale_tril=factor))
        observe_answers(answers, traits @ slopes.T, traits, member)


@dataclass(frozen=True, repr=False)
class MCLT(Family):
    """A mixture of latent trait models with common slopes, for categorical items.

    The classes are normal clusters in one space of traits. The parameters are `weights` (class),
    `slopes` (item, trait), `means` (class, trait) and `covariances` (class, trait, trait2); with
    blocks also `block_slopes` (item), `block_means` and `block_variances` (block). Only items
    of more than two levels have `intercepts` (level).

    Args:
        n_classes: The number of classes.
        n_traits: The number of traits.
        covariance: Whether the classes' volumes, shapes and orientations are Equal, Vary, or are
            the Identity. `MCLT.STRUCTURES` lists the fourteen.
        block_effect: Whether the rows of each `case` share a distribution of one further trait.
        item_model: As in `MLTA`.
        priors: `lz.MCLTPriors`, or a mapping from parameters to distributions or functions.
        constraints: See `constrain`.

    Example:
        >>> lz.fit(lz.MCLT(2, 1, "EII"), votes, starts=4)
    """

    n_classes: int
    n_traits: int
    covariance: str = "VVV"
    block_effect: bool = False
    _: KW_ONLY
    item_model: str | Mapping[Hashable, str] | None = None
    priors: MCLTPriors | Mapping[str, Any] = MCLTPriors()

    STRUCTURES: ClassVar[tuple[str, ...]] = structures.NAMES
    _roles: ClassVar = (*Model._roles, "case")
    _ambiguous_sites: ClassVar = ("shapes", "orientations")
    _anchors: ClassVar = (("means",), ("slopes", "level_slopes"))
    _oblique: ClassVar = True
    _beyond_the_function: ClassVar = ("block_effect",)

    function = staticmethod(mclt)

    def program(
        self, answers: Array, layout: Layout, covariates: Array | None = None, block: Any = None
    ) -> None:
        """Run the model's `function`. `block` numbers each row's block, and is -1 if unknown."""
        blocks = partial(self._block_model, layout, block) if self.block_effect else None
        type(self).function(answers, covariates, block_model=blocks, **self._keywords(layout))

    def _keywords(self, layout: Layout) -> dict[str, Any]:
        priors, shape = self._hyperparameters, (len(layout.varying), self.n_traits)
        items = ItemModels(layout, binary_intercepts=False)
        return {
            "n_classes": self.n_classes,
            "slope_shape": shape,
            "priors": priors,
            "covariance_model": self._covariance_model,
            "item_model": partial(items.sample, priors.mean_scale, priors.slope_scale, shape),
        }

    def _covariance_model(self) -> Array:
        """Sample the (class, trait, trait) covariances. The slopes take up whatever these have in
        common, so only their differences are sampled: log volumes, log shapes and orientations."""
        priors, contrasts = self._hyperparameters, self._contrasts
        scales = {"volumes": priors.volume_scale, "shapes": priors.shape_scale, "orientations": 1.0}
        differences = {
            name: numpyro.sample(name, each(dist.Normal(0, scales[name]), *shape))
            for name, shape in contrasts.shapes.items()
        }
        if (axes := differences.get("orientations")) is not None:
            # This penalty keeps samplers off singular matrices, and the orientations stay uniform.
            skew = axes.mT @ axes - np.eye(self.n_traits)
            numpyro.factor("nearly_orthogonal", -3 * (skew**2).sum())
        return computed("covariances", _covariances(contrasts, differences, jnp), contrasts.sites)

    def _block_model(self, layout: Layout, block: Array) -> Callable[..., tuple]:
        """Sample the blocks' parameters. Return the function that appends their trait."""
        priors, n_blocks = self._hyperparameters, layout.n_blocks
        of_slopes = each(dist.Normal(0, priors.slope_scale), len(layout.varying))
        slopes = numpyro.sample("block_slopes", of_slopes)
        means = numpyro.sample("block_means", each(dist.Normal(0, 1), n_blocks))
        of_deviations = each(dist.HalfNormal(priors.block_scale), n_blocks)
        variances = computed(
            "block_variances",
            numpyro.sample("block_deviations", of_deviations) ** 2,
            lambda params: {"block_deviations": params["block_variances"] ** 0.5},
        )
        return partial(_with_block_trait, slopes, means, variances, block)

    def __post_init__(self) -> None:
        advice = " Name the column of blocks in lz.Responses(frame, case=...)."
        self._set_flag("block_effect", advice)
        self._set_count("n_classes", 1)
        self._set_count("n_traits", 1, MOST_TRAITS - self.block_effect)
        self._set_priors()
        object.__setattr__(self, "item_model", item_models.checked_setting(self.item_model))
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
        n_items = whole_number("n_items", n_items, 1)
        n_blocks = whole_number("n_blocks", n_blocks, 0)
        if self.block_effect != bool(n_blocks):
            raise ValueError(f"n_blocks={n_blocks} does not suit block_effect={self.block_effect}.")
        nominal = Structure(*self.covariance).n_nominal(self.n_classes, self.n_traits)
        return self._count_besides_covariances(n_items, n_blocks) + nominal

    @property
    def _contrasts(self) -> Contrasts:
        size = self.n_classes, self.n_traits
        return Contrasts(Structure(*self.covariance).equivalent(*size), *size)

    def _layout(self, responses: Responses) -> Layout:
        kinds = item_models.chosen(self.item_model, responses)
        if "rating_scale" in kinds:
            raise ValueError("MCLT has no rating scale items. Use item_model='gpcm', or MLTA.")
        if kinds and self.block_effect:
            raise ValueError("A block effect is for binary items with item_model='2pl'.")
        blocks = _block_labels(responses) if self.block_effect else ()
        layout = Layout.of(responses, n_blocks=len(blocks), blocks=blocks, item_models=kinds)
        check_traits(self.n_traits, len(layout.varying), "item(s) that vary")
        return layout

    def _example_side(self) -> dict[str, Any]:
        return super()._example_side() | {"n_blocks": 2 * self.block_effect}

    def _dims(self, layout: Layout) -> Dims:
        dims = {
            "weights": ("class",),
            "slopes": ("item", "trait"),
            "means": ("class", "trait"),
            "covariances": ("class", "trait", "trait2"),
        }
        dims |= ItemModels(layout, False).dims()
        of_blocks = {"block_slopes": "item", "block_means": "block", "block_variances": "block"}
        return dims | {name: (dim,) for name, dim in of_blocks.items() if self.block_effect}

    def _labels(self, layout: Layout) -> dict[str, Any]:
        labels = ItemModels(layout, False).labels() | {"block": layout.blocks}
        return labels | dict.fromkeys(("trait", "trait2"), range(self.n_traits))

    def _derived(self, layout: Layout, params: Params) -> Params:
        """Return means and intercepts with the traits' origin moved to the mean of the class means.
        This is done only if every item has intercepts, which leaves the origin unidentified."""
        items = ItemModels(layout, False)
        if not items.has_intercept.all() or self._is_chosen("means", "intercepts"):
            return {}
        origin = params["means"].mean(-2, keepdims=True)
        origin = origin * (np.abs(origin) > 1e-12)
        shifts = (origin @ params["slopes"].mT)[..., 0, items.item_of]
        if "level_slopes" in params:
            shifts[..., items.levels("nominal")] = (origin @ params["level_slopes"].mT)[..., 0, :]
        found = {"means": params["means"] - origin, "intercepts": params["intercepts"] + shifts}
        return {} if self._is_chosen("slopes", "level_slopes") and layout.n_groups else found

    def _settled(self, layout: Layout) -> Params:
        return ItemModels(layout, False).settled(None)

    def _count(self, layout: Layout) -> tuple[int, int] | None:
        if layout.item_models:
            return None
        structure, size = Structure(*self.covariance), (self.n_classes, self.n_traits)
        others = self._count_besides_covariances(len(layout.varying), layout.n_blocks)
        return others + structure.n_oblique(*size), self.n_traits + structure.n_own(*size)

    def _count_besides_covariances(self, n_items: int, n_blocks: int) -> int:
        """Count the weights, slopes, means and blocks' parameters, less the n_traits**2 that are
        not identified because the slopes can absorb any linear map of the traits."""
        of_blocks = n_items + 2 * n_blocks - 1 if n_blocks else 0
        of_traits = self.n_traits * (n_items + self.n_classes - self.n_traits)
        return self.n_classes - 1 + of_traits + of_blocks

    def _unconstrained(self) -> Self:
        return replace(self._with_own_priors(), covariance="VVV")

    def _simplest(self) -> Model:
        return replace(self, covariance=self._contrasts.structure.name)

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        constant = [item.name for item in responses.items if len(item.levels) == 1]
        note = f"Everyone gave the same answer to {listing(constant)}, which the model leaves out"
        warnings = super()._warnings(program, responses)
        if constant:
            warnings.append(f"{note}; the slopes shown as 0 mean nothing.")
        if "case" in responses._roles and not self.block_effect:
            warnings.append("case= has no effect without block_effect=True.")
        clusters = responses._design[1]
        if responses._cases and self.block_effect and clusters is not None:
            spans = clusters.groupby(responses._cases.codes).nunique()
            if (spans.drop(UNKNOWN, errors="ignore") < 2).any():
                warnings.append(
                    "Some blocks lie within one cluster, which their own parameters then fit "
                    "exactly. So those parameters' errors, and the design effect, are too small."
                )
        return warnings


def _with_block_trait(
    block_slopes: Array, means: Array, variances: Array, block: Array, *of_class: Array
) -> tuple[Array, Array, Array]:
    """Append an independent trait to a class's mean, Cholesky factor and slopes. An unknown block
    has the mean and the variance of all the blocks together."""
    mean, factor, slopes = of_class
    block_mean = jnp.append(means, means.mean())[block, None]
    deviation = jnp.sqrt(jnp.append(variances, variances.mean() + means.var()))[block, None, None]
    last, spare = np.arange(mean.shape[-1] + 1) == mean.shape[-1], [(0, 0)] * (mean.ndim - 1)
    factor = jnp.where(np.outer(last, last), deviation, jnp.pad(factor, [*spare, (0, 1), (0, 1)]))
    mean = jnp.where(last, block_mean, jnp.pad(mean, [*spare, (0, 1)]))
    return mean, factor, jnp.column_stack([slopes, block_slopes])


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
