"""Everything that a fit needs to know about a model, read from its NumPyro program.

The program is always run for one row. `jax.vmap` repeats that run over classes, quadrature nodes
and rows, and computes only once whatever does not depend on them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from latentzoo.backend import linalg
from latentzoo.backend.coding import IMPOSSIBLE, AnyArray, Params, scatter, take
from latentzoo.backend.indicators import by_slices
from latentzoo.backend.kernel import Rows
from latentzoo.backend.layout import Layout, Side
from latentzoo.backend.reading import observed, sites, validation
from latentzoo.backend.reading.hierarchy import ROLES, STANDARD_TRAITS, Hierarchy
from latentzoo.backend.reading.outline import SPREAD, Outline, Trace, is_affine, is_chain
from latentzoo.backend.reading.sites import Message, unwrapped

Distributions = dict[str, Any]


class TraitPrior(NamedTuple):
    """The traits' mean and Cholesky factor by class and row. Identical rows are stored once."""

    means: linalg.Vectors
    factors: linalg.Matrices  # lower triangular


@dataclass(frozen=True)
class SizedProgram(ABC):
    """A program with the layout of its data. Equal instances share their compiled code.

    Methods that take `latents` and `side` are for one row: its latent variables by their roles in
    the `hierarchy`, and its side data.
    """

    layout: Layout

    @abstractmethod
    def call(self, answers: AnyArray, side: Side) -> None:
        """Run the program for these rows."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the outline, which holds functions that cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "outline"}

    @property
    def skips_constants(self) -> bool:
        """Return whether the program may leave out an item that everybody answered alike."""
        return False

    @property
    def is_vetted(self) -> bool:
        """Return whether this is one of our own programs, which a fit need not validate."""
        return False

    @property
    def unconstrained(self) -> Self:
        """Return a program with the same likelihood function, so as to share compiled code."""
        return self

    # The program's structure.

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy() if self.is_vetted else _read(self)[0]

    @cached_property
    def outline(self) -> Outline:
        return _read(self)[1]

    def with_hierarchy(self, hierarchy: Hierarchy) -> Self:
        """Return a copy that has this `hierarchy`, so that it can be run in order to check it."""
        vars(program := copy(self))["hierarchy"] = hierarchy
        return program

    def _traced(self) -> tuple[Hierarchy, Outline]:
        if not self.is_vetted:
            return validation.checked(self)
        trace = Trace.of(self.run, self.layout, every_site=False)
        columns = {
            name: np.ravel(site["value"]).astype(int) for name, site in trace.answers.items()
        }
        return self.hierarchy, trace.outline(self.layout, self.hierarchy, columns)

    @property
    def has_chain(self) -> bool:
        return self.outline.has_chain

    @property
    def class_is_first_state(self) -> bool:
        """Return whether the cases have a chain of states and no class. The first state is then
        reported as the class."""
        return self.has_chain and "class" not in self.outline.latents

    @property
    def n_classes(self) -> int:
        """Return the number of classes, or of pure types if the rows have Dirichlet scores."""
        latents = self.outline.latents
        return latents.get("class") or latents.get("state" if self.has_chain else "scores", 1)

    @property
    def n_states(self) -> int:
        """Return the number of states, or of classes if the program has no states."""
        return self.outline.latents.get("state", self.n_classes)

    @property
    def n_traits(self) -> int:
        return self.outline.latents.get("traits", 0)

    @property
    def n_effects(self) -> int:
        """Return the number of a case's normal random effects."""
        return self.outline.latents.get("random_effects", 0)

    @property
    def n_normal_sites(self) -> int:
        normal = self.hierarchy.of("traits", "random_effects")
        return sum(site.role in self.outline.latents for site in normal)

    @property
    def has_quadrature(self) -> bool:
        numerical = self.n_traits or (self.n_effects and not self.is_linear)
        return bool(numerical) or "scores" in self.outline.latents

    def parents(self, *names: str) -> set[str]:
        """Return the roles and the side data that these roles or sites depend on; by default,
        those that the answers depend on."""
        names = names or tuple(site.name for site in self.outline.observed)
        return set().union(*(self.outline.parents.get(name, ()) for name in names))

    def varies_by_row(self, *names: str) -> set[str]:
        """Return the side data used by these sites, or by default by the traits and answers."""
        found = self.parents(*names) if names else self.parents() | self.parents("traits")
        return found - set(ROLES)

    @cached_property
    def tabulated(self) -> Layout:
        """Return the layout of the items whose log-density is linear in their features."""
        columns = _columns(site for site in self.outline.observed if site.is_tabulated)
        return self.layout.without(np.setdiff1d(range(len(self.layout.sizes)), columns))

    @cached_property
    def shifting_covariates(self) -> set[str]:
        """Return the tables of covariates that reach the traits' means, unless any of them also
        reaches the traits' covariance or the answers."""
        found = self.varies_by_row("traits") & dict(self.layout.n_covariates).keys()
        if not found or self.layout.is_nested or self.n_normal_sites > 1:
            return set()
        spread = SPREAD + self.hierarchy.of("traits")[0].name
        others = self.outline.parents.get(spread, found) | self.parents()
        return set() if found & others else found

    @cached_property
    def has_table(self) -> bool:
        """Return whether one table of log-probabilities serves all the rows of a group."""
        tabulated = all(site.is_tabulated for site in self.outline.observed)
        return tabulated and self.varies_by_row() <= {"group", *self.shifting_covariates}

    @property
    def n_tables(self) -> int:
        """Return the number of groups that need a table of their own."""
        return self.layout.n_groups if "group" in self.varies_by_row() else 1

    @cached_property
    @lru_cache(maxsize=256)  # noqa: B019  # so that equal programs are traced once
    def is_logistic(self) -> bool:
        """Return whether all the answers are binary, with logits that are linear in the traits."""
        answers, layout = self.outline.observed, self.layout
        if not self.n_traits or layout.is_nested or any(site.kind != "levels" for site in answers):
            return False
        if max(layout.sizes) > 2 or self.varies_by_row(*(site.name for site in answers)):
            return False

        def logits(traits: Array) -> Array:
            fns = self.distributions({}, {"traits": traits}, None)
            if all(sites.is_stock(fns[site.name], dist.BernoulliLogits) for site in answers):
                return self.by_column(fns, "logits")
            return jnp.exp(traits)  # anything that is not linear

        return is_affine(logits, self.n_traits)

    @cached_property
    @lru_cache(maxsize=256)  # noqa: B019
    def is_linear(self) -> bool:
        """Return whether the integral over a case's random effects is exact. That needs normal
        answers with means linear in the effects, and no latent variables at the level of rows."""
        if not self.n_effects or self.outline.latents.keys() & {"state", "traits"}:
            return False
        if any(site.kind != "normal" for site in self.outline.observed):
            return False

        def means(effects: Array) -> Array:
            fns = self.distributions({}, {"random_effects": effects}, None)
            # Squaring the scale makes any dependence of it on the effects count as nonlinear.
            return self.by_column(fns, "loc") + self.by_column(fns, "scale") ** 2

        return is_affine(means, self.n_effects)

    def as_rows(self, codes: AnyArray, weights: AnyArray, side: Side, gaps: bool) -> Rows:
        """Make `Rows` from (row, item) codes on the program's scale. `gaps` says whether any
        answers may be missing."""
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
        self,
        given: dict[str, Any],
        answers: Any = None,
        side: Side | None = None,
        n_waves: int = 1,
        **options: Any,
    ) -> dict[str, Message]:
        """Return the sites of a run for one row, or for a case that repeats it `n_waves` times.

        `given` holds parameters, and latent variables by role. See `sites.run` for the `options`.
        """
        hierarchy, side = self.hierarchy, self.layout.blank_side() | (side or {})
        n_waves = self.layout.n_situations or 1 if hierarchy.all_waves else n_waves
        program = self.repeating(answers, side, n_waves)
        found = sites.run(program, hierarchy.by_site(given), plates=hierarchy.plates, **options)
        if not hierarchy.all_waves:
            return found
        of_rows = [site.name for site in hierarchy.of("state", "traits")]
        return found | {
            name: sites.at_wave(site, jnp.asarray(side["situation"]))
            for name, site in found.items()
            if (name in of_rows and not is_chain(site))
            or (site.get("is_observed") and sites.in_rows(site))
        }

    def repeating(self, answers: Any, side: Side, n_waves: int) -> Callable[[], None]:
        """Return the program as a function without arguments, for one row at `n_waves` waves."""
        leading = (1, n_waves) if self.layout.is_nested else (1,)
        row = jnp.asarray(self.layout.stand_ins) if answers is None else answers
        given = row, {name: jnp.asarray(side[name]) for name in self.layout.blank_side()}
        arrays = jax.tree.map(
            lambda v: v.__array_namespace__().broadcast_to(v, leading + v.shape), given
        )
        return partial(self.call, *arrays)

    def sample_parameters(self) -> Params:
        """Run the program's priors as a NumPyro model, and return the parameters' values."""
        found = self.run({}, visible=True, until=self._after_parameters)
        return {name: found[name]["value"] for name in self.outline.parameters}

    def parameter_sites(self, given: dict[str, Any]) -> dict[str, Message]:
        """Return the sites outside the plate of rows, including any `numpyro.factor`."""
        found = self.run(given, until=self._after_parameters)
        return {name: site for name, site in found.items() if not sites.in_rows(site)}

    @property
    def _after_parameters(self) -> tuple[str, ...]:
        """Return the plates at which a run for the parameters alone can stop."""
        return self.hierarchy.plates if self.outline.parameters_first else ()

    # One row's distributions.

    def distributions(self, params: Params, latents: Params, side: Side | None) -> Distributions:
        return self.unwrapped(self.run(params | latents, side=side))

    @staticmethod
    def unwrapped(found: dict[str, Message]) -> Distributions:
        return {name: unwrapped(s["fn"]) for name, s in found.items() if s["type"] == "sample"}

    def by_column(self, fns: Distributions, argument: str) -> Float[Array, " column"]:
        """Return one `argument` of the answers' distributions, in the order of their items."""
        answers = self.outline.observed
        found = jnp.concatenate([site.flat(getattr(fns[site.name], argument)) for site in answers])
        return take(found, np.argsort(_columns(answers)))

    def sites_of(self, role: str, given: Params, side: Side | None, n_waves: int = 1) -> list[Any]:
        """Return the sites of one role, from a run that stops at the last of them."""
        names = [site.name for site in self.hierarchy.of(role)]
        found = self.run(given, side=side, n_waves=n_waves, until=names[-1:])
        return [found[name] for name in names]

    def log_probs(self, role: str, params: Params, latents: Params, side: Side | None) -> Array:
        """Return the log-probability of each class or state, or of a chain's first state."""
        role = "state" if role == "class" and self.class_is_first_state else role
        if not (count := self.outline.latents.get(role)):
            return jnp.zeros(1)
        if not self.hierarchy.is_single(role):
            each = jax.vmap(
                lambda one: self.log_prob_of(role, params | latents | {role: one}, side)
            )
            return each(np.arange(count))
        (site,) = self.sites_of(role, params | latents, side)
        fn = unwrapped(site["fn"])
        fn = dist.Categorical(fn.initial) if is_chain(site) else fn
        return _value_log_probs(fn, fn.batch_shape, self.hierarchy.of(role)[0].values, count)[0]

    def log_prob_of(self, role: str, given: Params, side: Side | None) -> Array:
        """Return the log-probability of the one class or state that is `given`."""
        if self.hierarchy.is_single(role):
            return self.log_probs(role, given, {}, side)[given[role]]
        total = jnp.zeros(())
        for latent, site in zip(
            self.hierarchy.of(role), self.sites_of(role, given, side), strict=True
        ):
            value, count = site["value"], len(latent.values)
            logs = _value_log_probs(unwrapped(site["fn"]), value.shape, latent.values, count)
            total += jnp.where(value.reshape(-1, 1) == np.array(latent.values), logs, 0).sum()
        return total

    def values_of(self, role: str, given: Params, side: Side | None) -> Array:
        """Return the concatenated values of the normal sites that have this `role`."""
        found = self.sites_of(role, given, side) if role in self.outline.latents else []
        return jnp.concatenate([jnp.zeros(0), *(site["value"].ravel() for site in found)])

    def transitions(self, params: Params, latents: Params, side: Side) -> Float[Array, "from to"]:
        """Return a chain's transition probabilities from the previous wave to this row's."""
        (site,) = self.sites_of("state", params | latents, side, 2)
        moves = unwrapped(site["fn"]).transitions
        moves = moves.reshape(-1, *moves.shape[-2:])
        return moves[jnp.maximum(side["situation"] - 1, 0) if len(moves) > 1 else 0]

    def table_row(
        self, fns: Distributions, log_weight: Any, width: int
    ) -> Float[Array, " feature"]:
        """Return the vector whose product with `width` features is the `log_weight` plus the
        log-density of the tabulated answers."""
        layout, answers = self.tabulated, [s for s in self.outline.observed if s.is_tabulated]
        if not answers:
            return jnp.zeros(width) + log_weight
        by_site = [observed.natural_parameters(site, fns[site.name], layout) for site in answers]
        firsts, seconds, normalisers = map(jnp.concatenate, zip(*by_site, strict=True))
        # The features hold the categorical items first, and then the measured ones.
        columns = _columns(answers)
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
        """Return the log-density of a row's (item,) `values`, over the items that it `answered`."""
        terms = (observed.log_prob(s, fns[s.name], values, answered) for s in self.outline.observed)
        return sum(terms, jnp.zeros(()))

    def expectations(
        self, fns: Distributions, values: Array | None = None, answered: Array | None = None
    ) -> Float[Array, " response"]:
        """Return the probability of each level, and the mean of each measured item."""
        layout, answers = self.layout, self.outline.observed
        found = [observed.expectations(s, fns[s.name], layout, values, answered) for s in answers]
        coding = layout.subset(columns := _columns(answers))
        places = layout.item_of.searchsorted(columns)[coding.item_of] + coding.level_of
        return scatter(jnp.concatenate(found), places, len(layout.item_of), 1.0)

    def deviations(self, fns: Distributions) -> Float[Array, " item"]:
        """Return the scale parameter of each continuous item, or NaN if it has none. In a joint
        distribution, the scale is conditional on the earlier items."""
        answers = self.outline.observed
        found = jnp.concatenate([observed.deviations(site, fns[site.name]) for site in answers])
        return scatter(found, _columns(answers), len(self.layout.sizes), np.nan)

    def simulate(self, params: Params, key: Array, latents: Params, side: Side) -> Array:
        """Draw one row's answers. Any latent variables that are not given are drawn too."""
        answers = self.outline.observed
        key, *keys = jax.random.split(key, 1 + len(answers))
        if "known_class" in side and "class" not in latents:
            logs = self.class_log_probs(params, jax.tree.map(lambda v: v[None], side))[:, 0]
            latents = {"class": jax.random.categorical(jax.random.fold_in(key, 1), logs)} | latents
        found = self.run(params | latents, side=side, key=key)
        drawn = [
            observed.sample(site, unwrapped(found[site.name]["fn"]), self.layout, key).astype(float)
            for site, key in zip(answers, keys, strict=True)
        ]
        return scatter(jnp.concatenate(drawn), _columns(answers), len(self.layout.sizes))

    # Every class at once, for many rows. Here the arrays in `side` have a dimension of rows.

    def class_log_probs(self, params: Params, side: Side) -> Float[Array, "cls row"]:
        """Return the classes' log prior probabilities, with one column if all rows share them. A
        row of known class keeps its probability of that class, and has probability 0 for the
        others."""
        logs = self._over_rows(partial(self.log_probs, "class", params, {}), side, "class").T
        if (known := side.get("known_class")) is None:
            return logs
        return jnp.where((known < 0) | (known == np.arange(len(logs))[:, None]), logs, IMPOSSIBLE)

    def trait_prior(self, params: Params, side: Side) -> TraitPrior | None:
        """Return the traits' normal prior by class and row, or None if it is standard normal."""
        if self.outline.standard_traits:
            return None

        def located(standard: Array, member: Any, side: Side) -> tuple[Array, Array]:
            given = params | {"class": member, STANDARD_TRAITS: standard}
            return (self.values_of("traits", given, side),) * 2

        def of_row(side: Side) -> tuple[Array, Array]:
            # The traits are linear in standard normal numbers, with the Cholesky factor as slope.
            of_class = jax.vmap(jax.jacfwd(located, has_aux=True), (None, 0, None))
            return of_class(jnp.zeros(self.n_traits), np.arange(self.n_classes), side)[::-1]

        parts = self._over_rows(of_row, side, "traits")
        return TraitPrior(*(jnp.moveaxis(part, 0, -1) for part in parts))

    def locate(
        self, params: Params, standard: Float[Array, "cls row node trait"], side: Side
    ) -> Float[Array, "cls row node trait"]:
        """Transform standard normal nodes to traits. The dimension of rows may have length 1."""
        if (prior := self.trait_prior(params, side)) is None:
            return standard
        return prior.means.mT[:, :, None] + standard @ jnp.moveaxis(prior.factors, -1, 1).mT

    def coefficients(self, params: Params) -> Float[Array, "cls item 1+trait"]:
        """Return each varying item's intercept and then its slopes, for a logistic program."""

        def logits(member: Any, traits: Any) -> Array:
            fns = self.distributions(params, {"class": member, "traits": traits}, None)
            return self.by_column(fns, "logits")

        corners = np.eye(1 + self.n_traits, self.n_traits, -1)
        at = jax.vmap(jax.vmap(logits, (None, 0), 1), (0, None))(np.arange(self.n_classes), corners)
        return at - at[..., :1] * corners.sum(1)

    def _over_rows(self, function: Any, side: Side, site: str) -> Any:
        """Apply a `function` to each row's side data, or just once if the `site` ignores those."""
        if side and self.varies_by_row(site):
            return jax.vmap(function)(side)
        return jax.tree.map(lambda values: values[None], function({}))


def _value_log_probs(fn: Any, shape: tuple[int, ...], values: range, count: int) -> Array:
    """Return the (component, value) log-probabilities of a discrete site of this `shape`."""
    if not values.start:
        return observed.level_log_probs(fn, shape, [count] * max(np.prod(shape, dtype=int), 1))
    logs = fn.log_prob(np.reshape(values, (-1, *[1] * len(shape))))
    return jnp.broadcast_to(logs, (count, *shape)).reshape(count, -1).T


def _columns(answers: Iterable[observed.Observed]) -> np.ndarray:
    """Return the items of these sites, one site after another."""
    return np.concatenate([np.zeros(0, int), *(site.columns for site in answers)])


@lru_cache(maxsize=256)
def _read(program: SizedProgram) -> tuple[Hierarchy, Outline]:
    with jax.enable_x64(True):
        return program._traced()
