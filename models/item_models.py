"""How the answer to a categorical item follows the traits, in LTA, MLTA and MCLT.

An item's `effect` is its slopes @ traits, and each level but its first has an intercept. Then:

- "2pl": the log odds of a 1 are intercept + effect.
- "3pl": the same, but with a chance of `guessing` a 1 besides (Birnbaum, 1968).
- "graded": intercept + effect is the log odds of that level or a higher one (Samejima, 1969).
- "gpcm": intercept + effect is the log odds of that level against the one below (Muraki, 1992).
- "rating_scale": as "gpcm", but the items share the intercepts' spacing (Andrich, 1978).
- "nominal": each level has `level_slopes` of its own, and log odds against the first (Bock, 1972).
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import TINY, Params, scatter, take
from latentzoo.backend.layout import Layout, level_labels
from latentzoo.backend.parameters.ranges import Ordered, Restricted, Ties
from latentzoo.backend.reading.sites import computed
from latentzoo.data.items import Item, is_negative
from latentzoo.data.messages import choice, listing
from latentzoo.data.responses import Responses
from latentzoo.data.settings import as_mapping, item_places
from latentzoo.models.distributions import UNBOUNDED, OrderedLogit
from latentzoo.models.linear_intercepts import LinearIntercepts
from latentzoo.models.sites import each, observe

KINDS = ("2pl", "3pl", "graded", "gpcm", "rating_scale", "nominal")


@dataclass(frozen=True)
class ItemModels:
    """The item models of a layout. Binary items may go without intercepts, as in MCLT."""

    layout: Layout
    binary_intercepts: bool = True

    def sample(
        self, scale: float, slope_scale: float, slope_shape: tuple[int, ...], *by_class: int
    ) -> Callable[..., None]:
        """Sample the intercepts, and any slopes of nominal levels and chances of guessing. Return
        the function that observes a row's answers, given its items' effects, traits and class."""
        layout, (*by_set, _, n_traits) = self.layout, slope_shape
        intercepts = jnp.zeros(())
        if layout.item_models or self.binary_intercepts:
            intercepts = self._sample_intercepts(scale, by_class)
        if layout.item_models:
            shape = *by_set, len(self.levels("nominal")), n_traits
            level_slopes = numpyro.sample("level_slopes", each(dist.Normal(0, slope_scale), *shape))
            guessing = numpyro.sample("guessing", each(dist.Beta(2, 8), len(self.items("3pl"))))

        def observe_answers(answers: Array, effects: Array, traits: Array, member: Any) -> None:
            of_class = intercepts[member] if by_class else intercepts
            if not layout.item_models:  # every item is a 2PL
                logits = of_class + effects
                return observe("responses", dist.Bernoulli(logits=logits), answers, layout.varying)
            slopes = level_slopes[member if by_set[0] > 1 else 0] if by_set else level_slopes
            of_levels = jnp.einsum("...lt,...t->...l", slopes, traits)
            return self._observe(answers, of_class, effects, of_levels, guessing)

        return observe_answers

    def _observe(
        self, answers: Array, intercepts: Array, effects: Array, of_levels: Array, guessing: Array
    ) -> None:
        """Observe the answers, at one site for each item model. `intercepts` are (..., level),
        `effects` (..., item), and `of_levels` the effects of the nominal items' levels."""
        layout = self.layout
        intercepts = scatter(intercepts, np.flatnonzero(self.has_intercept), layout.n_logits)
        effects = jnp.broadcast_to(effects, (*effects.shape[:-1], len(layout.varying)))
        for kind in dict.fromkeys(layout.item_models):
            items, levels = self.items(kind), self.levels(kind)
            coding = layout.subset(layout.varying[items])
            logits = take(intercepts, levels) + take(effects, self.item_of[levels])
            if kind == "2pl":
                distribution = dist.Bernoulli(logits=logits)
            elif kind == "3pl":
                guessed = jnp.logaddexp(logits, jnp.log(guessing + TINY)) - jnp.log1p(-guessing)
                distribution = dist.Bernoulli(logits=guessed)
            elif kind == "graded":
                inner = jnp.minimum(-coding.level_logits(take(intercepts, levels)), UNBOUNDED)
                edges = [inner[..., :1] - UNBOUNDED, inner[..., 1:], inner[..., :1] + UNBOUNDED]
                thresholds = jnp.concat(edges, axis=-1)
                distribution = OrderedLogit(take(effects, items), thresholds)
            elif kind in ("gpcm", "rating_scale"):
                so_far = np.triu(np.ones((max(coding.sizes),) * 2))
                distribution = dist.Categorical(logits=coding.level_logits(logits) @ so_far)
            else:
                logits = take(intercepts, levels) + of_levels
                distribution = dist.Categorical(logits=coding.level_logits(logits))
            observe(f"{kind}_responses", distribution, answers, layout.varying[items])

    def _sample_intercepts(self, scale: float, leading: tuple[int, ...]) -> Array:
        """Sample normal intercepts; those of a graded item decrease by half-normal steps."""
        if (linear := LinearIntercepts(self.layout)).dims:
            return linear.sample(scale, *leading)
        if not len(self.items("graded")):
            shape = *leading, int(self.has_intercept.sum())
            return numpyro.sample("intercepts", each(dist.Normal(0, scale), *shape))
        ordered = _ordered(self, scale, leading)
        sites = {name: numpyro.sample(name, prior) for name, prior in ordered.priors().items()}
        return computed(
            "intercepts",
            ordered.value(sites),
            lambda params: ordered.sites(params["intercepts"]),
            lambda: ordered.range,
        )

    def items(self, kind: str) -> np.ndarray:
        """Return the positions of the items of this `kind`, among the items that vary."""
        return np.flatnonzero(np.array(self.layout.item_models) == kind)

    def levels(self, kind: str) -> np.ndarray:
        """Return the positions of this `kind` of item's levels, among the levels with a logit."""
        return np.flatnonzero(np.isin(self.item_of, self.items(kind)))

    @property
    def item_of(self) -> np.ndarray:
        """Return, for each level that has a logit, its item's place among those that vary."""
        return self.layout.varying.searchsorted(self.layout.item_of[self.layout.others])

    @property
    def has_intercept(self) -> np.ndarray:
        return (np.bincount(self.item_of) > 1)[self.item_of] | self.binary_intercepts

    def dims(self, *leading: str) -> dict[str, tuple[str, ...]]:
        """Return the dimension names of the parameters that non-2PL item models add or change."""
        kinds = [
            ("intercepts", (*leading, "level"), max(self.layout.sizes) > 2),
            ("level_slopes", (*leading, "nominal_level", "trait"), len(self.items("nominal"))),
            ("guessing", ("guessed",), len(self.items("3pl"))),
        ]
        return {name: dims for name, dims, used in kinds if used and self.layout.item_models}

    def labels(self) -> dict[str, Any]:
        items = [self.layout.items[place] for place in self.layout.varying]
        levels = np.array(level_labels(items, 1), object)
        return {
            "level": levels[self.has_intercept],
            "nominal_level": levels[self.levels("nominal")],
            "guessed": [items[place].name for place in self.items("3pl")],
        }

    def settled(self, loads: np.ndarray | None) -> Params:
        """Return the slopes with 0 where they are fixed and NaN where free. The fixed ones are a
        nominal item's, and any that the (item, trait) mask `loads` excludes."""
        nominal = np.isin(range(len(self.layout.varying)), self.items("nominal"))[:, None]
        free = {"slopes": ~nominal & (True if loads is None else loads)}
        if loads is not None and nominal.any():
            free["level_slopes"] = loads[self.item_of[self.levels("nominal")]]
        return {
            name: np.where(mask, np.nan, 0)
            for name, mask in free.items()
            if loads is not None or not mask.all()
        }


@lru_cache(maxsize=64)
def _ordered(items: ItemModels, scale: float, leading: tuple[int, ...]) -> Restricted:
    """Return a parameterisation of the intercepts that keeps each graded item's decreasing."""
    rows = np.where(np.isin(items.item_of, items.items("graded")), items.item_of, -1)
    rows, sources = rows[items.has_intercept], ("intercepts_free", "intercepts_gaps")
    falling = Ordered(rows, scale, falling=True, prior=dist.Normal(0, scale), sources=sources)
    return falling.restricted("intercepts", Ties.none((*leading, len(rows))))


def doubtful_keys(items: Iterable[Item]) -> list[str]:
    """Warn of test items whose right answer was chosen by the alphabet, as "wrong" would be."""
    text = [item for item in items if [*map(type, item.levels)] == [str, str]]
    text = [it for it in text if it.levels[0] < it.levels[1] and not is_negative(it.levels[0])]
    if not text:
        return []
    return [
        f"The right answer to {listing(item.name for item in text)} is taken to be the second "
        f"level, such as {text[0].levels[1]!r}. If it is not, give the order in "
        "lz.Responses(frame, ordinal={item: [wrong, right]})."
    ]


def checked_setting(given: Any) -> Any:
    def kind(name: Any) -> str:
        return choice("item_model", name.lower() if isinstance(name, str) else name, KINDS)

    if given is None or isinstance(given, Mapping):
        return as_mapping("item_model", given, "", kind)
    return kind(given)


def chosen(setting: Any, responses: Responses) -> tuple[str, ...]:
    """Return the item model of each item that varies, or () if all are 2PL. A `setting` that is a
    single name applies to the items that it suits."""
    named = setting if isinstance(setting, Mapping) else {}
    item_places(responses, "item_model", named)
    kinds, suited = [], False
    for item in (item for item in responses.items if len(item.levels) > 1):
        allowed = KINDS if len(item.levels) == 2 else KINDS[5 if item.kind == "nominal" else 2 :]
        asked = named.get(item.name) if named else setting
        if named and asked not in (None, *allowed):
            raise ValueError(
                f"The item model {asked!r} does not suit {item.name!r}, which is {item.kind} with "
                f"the levels {listing(item.levels)}. It can have {listing(allowed)}. Levels get an "
                "order in lz.Responses(frame, ordinal={...})."
            )
        suited |= asked in allowed
        kind = asked if asked in allowed else allowed[0]
        kinds.append("2pl" if len(item.levels) == 2 and kind != "3pl" else kind)
    if isinstance(setting, str) and not suited:
        raise ValueError(
            f"item_model={setting!r} suits none of these items. '2pl' and '3pl' are for binary "
            "items; text levels get an order in lz.Responses(frame, ordinal={...})."
        )
    return () if set(kinds) == {"2pl"} else tuple(kinds)
