"""Everything that a fit needs to know about a model, read from its NumPyro program.

The program is always run for one row. `jax.vmap` repeats that run over classes, quadrature nodes
and rows, and computes only once whatever does not depend on them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from latentzoo.backend import linalg, observed, sites, validation
from latentzoo.backend.coding import IMPOSSIBLE, AnyArray, Params, scatter, take
from latentzoo.backend.indicators import by_slices
from latentzoo.backend.kernel import Rows
from latentzoo.backend.layout import Layout, Side
from latentzoo.backend.outline import LATENTS, Outline, Trace, is_affine
from latentzoo.backend.sites import ROW_PLATES, Message, unwrapped

Distributions = dict[str, Any]


class TraitPrior(NamedTuple):
    """Normal traits in each class and row. The axis of rows has length 1 if they are all alike."""

    means: linalg.Vectors
    factors: linalg.Matrices  # lower triangular


@dataclass(frozen=True)
class SizedProgram(ABC):
    """A program with the layout of its data. Equal ones share their compiled code.

    Methods that take `latents` and `side` are for one row: its latent variables by name, and its
    side data.
    """

    layout: Layout

    @abstractmethod
    def call(self, answers: AnyArray, side: Side) -> None:
        """Run the program for these rows."""

    @property
    def is_trusted(self) -> bool:
        """Whether it is known to be a program that can be integrated row by row."""
        return False

    @property
    def unconstrained(self) -> Self:
        """A program with the same likelihood at the same parameters, to share compiled code."""
        return self

    # What the program is like.

    @cached_property
    def outline(self) -> Outline:
        return _outline(self)

    def _traced_outline(self) -> Outline:
        if not self.is_trusted:
            return validation.checked_outline(self.run, self.call, self.layout)
        trace = Trace.of(self.run, self.layout, every_site=False)
        columns = {
            name: np.ravel(site["value"]).astype(int) for name, site in trace.answers.items()
        }
        return trace.outline(self.layout, columns)

    @property
    def n_classes(self) -> int:
        """Or the number of types, if the rows have scores on them."""
        latents = self.outline.latents
        return latents.get("class") or latents.get("scores", 1)

    @property
    def n_states(self) -> int:
        """A row's state is its class, unless the program says otherwise."""
        return self.outline.latents.get("state", self.n_classes)

    @property
    def n_traits(self) -> int:
        return self.outline.latents.get("traits", 0)

    @property
    def has_quadrature(self) -> bool:
        return bool(self.n_traits) or "scores" in self.outline.latents

    def varies_by_row(self, *names: str) -> set[str]:
        """The side data that these sites depend on; by default, the traits and the answers."""
        names = names or ("traits", *(site.name for site in self.outline.observed))
        return set().union(*(self.outline.parents.get(name, ()) for name in names)) - set(LATENTS)

    @cached_property
    def tabulated(self) -> Layout:
        """The layout of the items whose log-density is linear in their features."""
        columns = _columns(site for site in self.outline.observed if site.is_tabulated)
        return self.layout.without(np.setdiff1d(range(len(self.layout.sizes)), columns))

    @cached_property
    def has_table(self) -> bool:
        """Whether one table of log-probabilities serves all the rows of a group."""
        tabulated = all(site.is_tabulated for site in self.outline.observed)
        return tabulated and self.varies_by_row() <= {"group"}

    @property
    def n_tables(self) -> int:
        """The groups that need a table of their own."""
        return self.layout.n_groups if self.varies_by_row() else 1

    @cached_property
    def is_logistic(self) -> bool:
        """Whether all the answers are binary, with logits that are linear in the traits."""
        return _is_logistic(self)

    def as_rows(self, codes: AnyArray, weights: AnyArray, side: Side, gaps: bool) -> Rows:
        """From (row, item) codes in the program's units. `gaps` says whether there may be any."""
        rows, features = Rows(None, weights, side=side), partial(self.tabulated.features, gaps=gaps)
        if self.has_table or self.is_logistic or self.layout.is_nested:
            on_host = isinstance(codes, np.ndarray)
            rows = rows._replace(
                features=by_slices(features, codes) if on_host else features(codes)
            )
        if self.is_logistic or (self.has_table and not self.n_traits and not self.layout.is_nested):
            return rows
        answered, stand_ins = self.layout.answered(codes), self.layout.stand_ins.astype(codes.dtype)
        values = codes.__array_namespace__().where(answered, codes, stand_ins)
        return rows._replace(values=values, answered=answered if gaps else None)

    # The parameters.

    def run(
        self, given: dict[str, Any], answers: Any = None, side: Side | None = None, **options: Any
    ) -> dict[str, Message]:
        """The sites for one row. See `sites.run` for what is `given`, and the `options`."""
        row = (None,) * (1 + self.layout.is_nested)
        answers = jnp.asarray(self.layout.stand_ins) if answers is None else answers
        blank = self.layout.blank_side()
        side = {name: jnp.asarray((side or {}).get(name, blank[name]))[row] for name in blank}
        return sites.run(partial(self.call, answers[row], side), given, **options)

    def sample_parameters(self) -> Params:
        """The part of the program outside the rows, as a NumPyro model. Returns its values."""
        found = self.run({}, visible=True, until=ROW_PLATES * self.outline.parameters_first)
        return {name: found[name]["value"] for name in self.outline.parameters}

    def parameter_sites(self, given: dict[str, Any]) -> dict[str, Message]:
        """The sites outside the rows, factors included."""
        found = self.run(given, until=ROW_PLATES * self.outline.parameters_first)
        return {name: site for name, site in found.items() if not sites.in_rows(site)}

    # One row's distributions.

    def distributions(self, params: Params, latents: Params, side: Side | None) -> Distributions:
        return self.unwrapped(self.run(params | latents, side=side))

    @staticmethod
    def unwrapped(found: dict[str, Message]) -> Distributions:
        return {name: unwrapped(s["fn"]) for name, s in found.items() if s["type"] == "sample"}

    def in_each_state(
        self, params: Params, side: Side, function: Callable[[Distributions], Any]
    ) -> Any:
        """A `function` of a nested row's distributions, for each of the `state_latents`."""
        over_states = jax.vmap(lambda own: function(self.distributions(params, own, side)))
        return over_states(self.state_latents)

    @property
    def state_latents(self) -> Params:
        """The states; or each pair of a class and a state, if the answers depend on both."""
        name = "state" if "state" in self.outline.latents else "class"
        if not any(
            {"class", "state"} <= self.outline.parents[s.name] for s in self.outline.observed
        ):
            return {name: np.arange(self.n_states)}
        classes, states = np.divmod(np.arange(self.n_classes * self.n_states), self.n_states)
        return {"class": classes, "state": states}

    def log_probs(self, name: str, params: Params, latents: Params, side: Side | None) -> Array:
        """The log-probability of each value of the site "class" or "state"."""
        if name not in self.outline.latents:
            return jnp.zeros(1)
        fn = unwrapped(self.run(params | latents, side=side, until=[name])[name]["fn"])
        return observed.level_log_probs(fn, fn.batch_shape, [self.outline.latents[name]])[0]

    def table_row(
        self, fns: Distributions, log_weight: Any, width: int
    ) -> Float[Array, " feature"]:
        """The vector whose product with `width` features is the `log_weight` plus the log-density
        of the tabulated answers."""
        layout, own = self.tabulated, [s for s in self.outline.observed if s.is_tabulated]
        if not own:
            return jnp.zeros(width) + log_weight
        by_site = [observed.natural_parameters(site, fns[site.name], layout) for site in own]
        firsts, seconds, normalisers = map(jnp.concatenate, zip(*by_site, strict=True))
        # The features hold the categorical items first, and then the measured ones.
        columns = _columns(own)
        ranks = columns + len(layout.sizes) * layout.is_measured[columns]
        of_firsts = np.repeat(ranks, np.maximum(np.array(layout.sizes)[columns] - 1, 1))
        statistics = [
            take(firsts, np.argsort(of_firsts, kind="stable")),
            take(seconds, np.argsort(columns[layout.is_measured[columns]])),
        ]
        if width == layout.n_statistics + 1:
            return jnp.hstack([*statistics, log_weight - normalisers.sum()])
        return jnp.hstack([*statistics, -take(normalisers, np.argsort(ranks)), log_weight])

    def log_prob(self, fns: Distributions, values: Array, answered: Array | None) -> Array:
        """The log-density of a row's (item,) `values`, over the items that it `answered`."""
        shared = not self.layout.is_nested and not self.varies_by_row()
        own = self.outline.observed
        terms = (observed.log_prob(site, fns[site.name], values, answered, shared) for site in own)
        return sum(terms, jnp.zeros(()))

    def expectations(
        self, fns: Distributions, values: Array | None = None, answered: Array | None = None
    ) -> Float[Array, " response"]:
        """The probability of each level, and the mean of each measured item."""
        layout, own = self.layout, self.outline.observed
        found = [observed.expectations(s, fns[s.name], layout, values, answered) for s in own]
        coding = layout.subset(columns := _columns(own))
        places = layout.item_of.searchsorted(columns)[coding.item_of] + coding.level_of
        return scatter(jnp.concatenate(found), places, len(layout.item_of), 1.0)

    def deviations(self, fns: Distributions) -> Float[Array, " item"]:
        """The scale of each continuous item, given any before it that it is drawn with; or NaN."""
        own = self.outline.observed
        found = jnp.concatenate([observed.deviations(site, fns[site.name]) for site in own])
        return scatter(found, _columns(own), len(self.layout.sizes), np.nan)

    def simulate(self, params: Params, key: Array, latents: Params, side: Side) -> Array:
        """(item,): one row's answers. Any latent variables that are not given are drawn too."""
        own = self.outline.observed
        key, *keys = jax.random.split(key, 1 + len(own))
        if "known_class" in side and "class" not in latents:
            logs = self.class_log_probs(params, jax.tree.map(lambda v: v[None], side))[:, 0]
            latents = {"class": jax.random.categorical(jax.random.fold_in(key, 1), logs)} | latents
        found = self.run(params | latents, side=side, key=key)
        drawn = [
            observed.sample(site, unwrapped(found[site.name]["fn"]), key).astype(float)
            for site, key in zip(own, keys, strict=True)
        ]
        return scatter(jnp.concatenate(drawn), _columns(own), len(self.layout.sizes))

    # The same for every class. `side` has an axis of rows.

    def class_log_probs(self, params: Params, side: Side) -> Float[Array, "cls row"]:
        """The axis of rows has length 1 if they are all alike. A row of known class keeps its
        probability of that class, and has none of the others."""
        logs = self._over_rows(partial(self.log_probs, "class", params, {}), side, "class").T
        if (known := side.get("known_class")) is None:
            return logs
        return jnp.where((known < 0) | (known == np.arange(len(logs))[:, None]), logs, IMPOSSIBLE)

    def trait_prior(self, params: Params, side: Side) -> TraitPrior | None:
        """None if the traits are standard normal."""
        if self.outline.standard_traits:
            return None

        def of_class(member: Any, side: Side) -> tuple[Array, Array]:
            fn = self.run(params | {"class": member}, side=side, until=["traits"])["traits"]["fn"]
            return normal_parameters(fn, self.n_traits)

        def of_row(side: Side) -> tuple[Array, Array]:
            return jax.vmap(of_class, (0, None))(np.arange(self.n_classes), side)

        parts = self._over_rows(of_row, side, "traits")
        return TraitPrior(*(jnp.moveaxis(part, 0, -1) for part in parts))

    def locate(
        self, params: Params, standard: Float[Array, "cls row node trait"], side: Side
    ) -> Float[Array, "cls row node trait"]:
        """The traits that standard normal nodes stand for. The axis of rows may have length 1."""
        if (prior := self.trait_prior(params, side)) is None:
            return standard
        return prior.means.mT[:, :, None] + standard @ jnp.moveaxis(prior.factors, -1, 1).mT

    def coefficients(self, params: Params) -> Float[Array, "cls item 1+trait"]:
        """For a logistic program: each varying item's intercept, then its slopes."""

        def logits(member: Any, traits: Any) -> Array:
            fns = self.distributions(params, {"class": member, "traits": traits}, None)
            found = jnp.concatenate([site.flat(fns[site.name].logits) for site in own])
            return take(found, np.argsort(_columns(own)))

        own, corners = self.outline.observed, np.eye(1 + self.n_traits, self.n_traits, -1)
        at = jax.vmap(jax.vmap(logits, (None, 0), 1), (0, None))(np.arange(self.n_classes), corners)
        return at - at[..., :1] * corners.sum(1)

    def _over_rows(self, function: Any, side: Side, site: str) -> Any:
        if side and self.varies_by_row(site):
            return jax.vmap(function)(side)
        return jax.tree.map(lambda values: values[None], function({}))


def normal_parameters(fn: Any, size: int) -> tuple[Float[Array, " trait"], Float[Array, "t t"]]:
    """The mean and the Cholesky factor of one row's normal distribution."""
    fn = unwrapped(fn)
    mean = jnp.broadcast_to(jnp.ravel(fn.loc), size).astype(float)
    if isinstance(fn, dist.Normal):
        return mean, jnp.ravel(fn.scale) * jnp.eye(size)
    return mean, fn.scale_tril.reshape(size, size)


def _columns(own: Iterable[observed.Observed]) -> np.ndarray:
    """The items of these sites, one site after another."""
    return np.concatenate([np.zeros(0, int), *(site.columns for site in own)])


@lru_cache(maxsize=256)
def _outline(program: SizedProgram) -> Outline:
    with jax.enable_x64(True):
        return program._traced_outline()


@lru_cache(maxsize=256)
def _is_logistic(program: SizedProgram) -> bool:
    own = program.outline.observed
    if not program.n_traits or any(site.kind != "levels" for site in own):
        return False
    if max(program.layout.sizes) > 2 or program.varies_by_row(*(site.name for site in own)):
        return False

    def logits(traits: Array) -> Array:
        fns = program.distributions({}, {"traits": traits}, None)
        if all(sites.is_stock(fns[site.name], dist.BernoulliLogits) for site in own):
            return jnp.concatenate([site.flat(fns[site.name].logits) for site in own])
        return jnp.exp(traits)

    with jax.enable_x64(True):
        return is_affine(logits, np.zeros(program.n_traits))
