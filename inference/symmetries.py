"""Symmetries: the relabellings, reflections and rotations that preserve a program's density."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.kernel import Rows
from latentzoo.backend.parameters.constrained import VARIANCES
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading import densities
from latentzoo.backend.reading.hierarchy import PREVIOUS, STANDARD_TRAITS
from latentzoo.inference.tuning import rotation
from latentzoo.inference.tuning.base import Tuning
from latentzoo.inference.tuning.canonical_axes import CanonicalAxes
from latentzoo.models.family import Family

Sets = tuple[tuple[int, ...], ...]

_LINEAR = (None, type(constraints.real), type(constraints.corr_matrix))
_MOST_CANDIDATES = 8  # the most array dimensions whose subsets are all tried


class TraitAxis(NamedTuple):
    """An array dimension of the parameters that indexes some of the normal latent variables.

    Attributes:
        dim: Its name, or the name of a parameter whose sign changes with one such variable.
        places: The variables' positions, counting the traits first and then any random effects.
    """

    dim: str
    places: tuple[int, ...]


@dataclass(frozen=True)
class Symmetries:
    """The relabellings and rotations that a program allows, as `assumed` or as `tested`.

    Attributes:
        exchangeable: Pairs of array dimensions permuted together and sets of swappable indices.
        rotatable: The sets of traits that can be rotated or reflected among themselves.
        separately: Whether each class's traits can be rotated by themselves.
        trait_dims: The array dimensions along which the parameters are rotated.
    """

    program: SizedModel
    exchangeable: tuple[tuple[tuple[str, ...], Sets], ...]
    rotatable: Sets
    separately: bool
    trait_dims: tuple[TraitAxis, ...] = ()

    @classmethod
    def assumed(cls, program: SizedModel) -> "Symmetries":
        """Return every relabelling and rotation that the dimensions' names suggest, unchecked."""

        def sets(axes: tuple[str, ...]) -> Sets:
            """Return the sets of labels that can be swapped. A known class keeps its label."""
            first, size = program.layout.n_known * ("class" in axes), len(program.labels[axes[0]])
            return tuple(filter(None, [*((k,) for k in range(first)), tuple(range(first, size))]))

        members = tuple((axes, sets(axes)) for axes in program.exchangeable)
        names = program.model._trait_axes
        axes = tuple(TraitAxis(dim, tuple(range(len(program.labels[names[0]])))) for dim in names)
        return cls(program, members, (), False, axes)._with_every_rotation()

    def _with_every_rotation(self) -> "Symmetries":
        if not (names := self.rotated):
            return self
        shapes, dims = self.program.outline.parameters, self.program.dims
        owned = (
            (owner := self._owner(name)) and shapes[name].shape[dims[name].index(owner)] > 1
            for name in names
        )
        return replace(self, rotatable=(tuple(range(self.n_traits)),), separately=all(owned))

    @classmethod
    def tested(
        cls, tuning: Tuning, near: Params, rows: Rows | None, with_prior: bool
    ) -> "Symmetries":
        """Return the relabellings and rotations that, at a random point `near` these parameters,
        preserve any priors of the user's and, given example `rows`, the likelihood too."""
        program, full, rng = tuning.program, cls.assumed(tuning.program), np.random.default_rng(0)
        free = tuning.to_free(near, 1e-3)
        noise = rng.standard_normal((2, len(free)))
        params = tuning.from_free(free * (1 + 0.1 * noise[0]) + 1e-5 * noise[1])
        count = 0 if rows is None else len(rows.weights)
        n_values, discrete = densities.n_combinations(program), {}
        if rows is not None and "scores" not in program.outline.latents:
            groups = rng.permutation(max(count, n_values))[:count] % n_values
            discrete = densities.group_latents(program, groups)
        normal = rng.standard_normal((count, program.n_traits + program.n_effects))

        def density(params: Params, discrete: Params, normal: np.ndarray) -> np.ndarray:
            traits, effects = np.hsplit(normal, [program.n_traits])
            key = STANDARD_TRAITS if program.layout.is_nested else "traits"
            latents = discrete | {key: traits, "random_effects": effects}
            sites = program.sites(params)
            return np.asarray(_density(program, with_prior, sites, params, latents, rows))

        def holds(*changed: Any) -> bool:
            finite = bool(np.isfinite(before).all())
            return finite and np.allclose(density(*changed), before, 1e-9, 1e-9)

        def can_swap(axes: tuple[str, ...], first: int, second: int) -> bool:
            order = np.arange(len(program.labels[axes[0]]))
            order[[first, second]] = second, first
            moved = full.permute(params, axes, order)
            return holds(moved, _renumbered(program, discrete, axes, order), normal)

        def can_rotate(these: Symmetries, separately: bool, first: int, second: int) -> bool:
            matrices = np.tile(np.eye(full.n_traits), (program.n_states if separately else 1, 1, 1))
            plane = [[-1.0]] if first == second else [[0.6, -0.8], [0.8, 0.6]]
            matrices[0][np.ix_(*[sorted({first, second})] * 2)] = plane
            rotated = normal
            if rows is not None:
                members = discrete["state" if "state" in discrete else "class"] * separately
                rotated = (normal[:, None] @ matrices[members])[:, 0]
            return holds(these.rotate(params, matrices), discrete, rotated)

        before = density(params, discrete, normal)
        if not program.has_standard_form:
            full = full._with_found_axes(can_swap, can_rotate)
        members = tuple(
            (axes, (*sets[:-1], *_linked(sets[-1], partial(can_swap, axes))))
            for axes, sets in full.exchangeable
        )
        found = replace(full, exchangeable=members, rotatable=(), separately=False)
        for separately in [False, True][: 1 + full.separately] if full.rotatable else []:
            reflected = [k for k in range(full.n_traits) if can_rotate(full, separately, k, k)]
            sets = _linked(reflected, partial(can_rotate, full, separately))
            if sets and (not separately or sets == found.rotatable):
                found = replace(found, rotatable=sets, separately=separately)
        return found

    def _with_found_axes(self, can_swap: Callable, can_rotate: Callable) -> "Symmetries":
        """Add the array dimensions that must be permuted or rotated with each latent site. They are
        found by trial, among the dimensions of the right length."""
        program, exchangeable, trait_dims = self.program, [], list[TraitAxis]()
        lengths = {
            dim: len(program.labels[dim]) for name in program.names for dim in program.dims[name]
        }
        for axes, sets in self.exchangeable:
            size = len(program.labels[axes[0]])
            candidates = [dim for dim in lengths if lengths[dim] == size > 1 and dim not in axes]
            pairs = {(0, 1), (size - 2, size - 1)} if size > 1 else ()
            for dims in _subsets(candidates):
                if not dims or any(can_swap(axes + dims, *pair) for pair in pairs):
                    exchangeable.append((axes + dims, sets))
                    break
        first = 0
        for site in program.hierarchy.of("traits", "random_effects"):
            places, first = tuple(range(first, first + site.size)), first + site.size
            candidates = [dim for dim in lengths if lengths[dim] == site.size]
            if site.size == 1:
                candidates = [
                    n for n in program.names if program.outline.parameters[n].support in _LINEAR
                ]
            for dims in _subsets(candidates):
                tried = replace(self, trait_dims=tuple(TraitAxis(dim, places) for dim in dims))
                if any(can_rotate(tried, False, k, k) for k in {places[0], places[-1]}):
                    trait_dims += tried.trait_dims
                    break
        found_axes = Symmetries(program, tuple(exchangeable), (), False, tuple(trait_dims))
        return found_axes._with_every_rotation()

    @property
    def rotated(self) -> list[str]:
        """Return the names of the parameters that rotating the traits changes. Slopes come first,
        and otherwise those with more free entries."""
        program = self.program
        sites = program.outline.parameters | program.base.plain.outline.parameters
        names = [n for n in program.names if self.trait_axes(n) and 0 not in sites[n].shape]
        names = [n for n in names if sites[n].support in _LINEAR and n != VARIANCES]
        sizes = {
            n: np.sum(np.broadcast_to(program.is_free(n), program.outline.parameters[n].shape))
            for n in names
        }
        slopes = sum(program.model._anchors[1:], ())
        return sorted(names, key=lambda name: (name not in slopes, -sizes[name]))

    @property
    def canonical_axes(self) -> CanonicalAxes | None:
        """Return the standard basis of traits that allow any linear map, unless priors fix one."""
        free = self.program.is_oblique and self.rotatable == (tuple(range(self.n_traits)),)
        return CanonicalAxes.of(self.program.model) if free else None

    def _owner(self, name: str) -> str | None:
        """Return the parameter's class or state dimension, along which rotations may differ."""
        has_states = self.program.layout.is_nested and "state" in self.program.labels
        if has_states and self.program.n_effects:
            return None  # the rows of a case share its effects, whatever their states
        role = "state" if has_states else "class"
        axes = next((axes for axes, _ in self.exchangeable if role in axes), (role,))
        axes = (role,) if self.program.has_standard_form else axes
        return next((dim for dim in self.program.dims[name] if dim in axes), None)

    @property
    def n_traits(self) -> int:
        return len(self.program.labels[self.program.model._trait_axes[0]])

    @property
    def n_sets(self) -> int:
        """Return the number of independent rotations: one in all, or one for each class."""
        return self.program.n_states if self.separately else 1

    def permute(self, params: Params, axes: tuple[str, ...], order: np.ndarray) -> Params:
        """Relabel, so that index `g` along these `axes` takes the value at `order[..., g]`."""

        def take(name: str, values: np.ndarray) -> np.ndarray:
            for axis, dim in enumerate(self.program.dims[name], order.ndim - 1):
                if dim in axes and values.shape[axis] > 1:
                    index = order.reshape(order.shape + (1,) * (values.ndim - order.ndim))
                    values = np.take_along_axis(values, index.swapaxes(order.ndim - 1, axis), axis)
            return values

        return {name: take(name, values) for name, values in params.items()}

    def rotate(self, params: Params, matrices: np.ndarray) -> Params:
        """Rotate the traits by (..., set, trait, trait) `matrices`, with 1 set or one per class."""
        found, n_sets = dict(params), matrices.shape[-3]
        for name in self.rotated:
            for axis in self.trait_axes(name):
                found[name] = self._along(name, found[name], axis, n_sets, matrices)
        return found

    def slopes(self, params: Params, traits: np.ndarray) -> np.ndarray:
        """Return the first parameter that these `traits` rotate, as (..., set, other, trait)."""
        axes = ((name, axis) for name in self.rotated for axis in self.trait_axes(name))
        name, axis = next((name, axis) for name, axis in axes if traits[0] in axis.places)
        return self._along(name, params[name], axis, self.n_sets)[..., traits - axis.places[0]]

    def _along(self, name: str, values: Any, axis: TraitAxis, n_sets: int, by: Any = None) -> Any:
        """Reshape a parameter to (..., set, other dimensions, `axis`). Given (..., set, trait,
        trait) matrices `by`, multiply by their block for `axis` and restore the original shape."""
        xp, dims, shape = values.__array_namespace__(), self.program.dims[name], values.shape
        dim, places = axis
        if dim not in dims:
            values, dims = values[..., None], (*dims, dim)
        source = [dims.index(one) - len(dims) for one in (self._owner(name), dim)[n_sets == 1 :]]
        target = [-len(dims), -1][n_sets == 1 :]
        moved = xp.moveaxis(values, source, target)
        table = moved.reshape(*values.shape[: -len(dims)], n_sets, -1, moved.shape[-1])
        if by is None:
            return table
        product = table @ by[..., np.array(places)[:, None], places]
        return xp.moveaxis(product.reshape(moved.shape), target, source).reshape(shape)

    def directions(self, sites: Params) -> list[Params]:
        """Return the directions in which the sites move under rotations that keep the density."""
        if self.program.is_oblique:
            return self.canonical_axes.rotation_directions(sites) if self.canonical_axes else []
        if not sites.keys() >= set(self.rotated) - set(self.program.replaced):
            return []  # a rotated parameter is computed from sites whose movement is unknown
        names, n_sets = [name for name in self.rotated if name in sites], self.n_sets

        def direction(name: str, generators: np.ndarray) -> Any:
            axes = self.trait_axes(name)
            return sum(self._along(name, sites[name], axis, n_sets, generators) for axis in axes)

        each = [g for traits in self.rotatable for g in rotation.generators(traits, self.n_traits)]
        by_set = [member[:, None, None] * g for member in np.eye(n_sets) for g in each]
        return [{name: direction(name, generators) for name in names} for generators in by_set]

    def trait_axes(self, name: str) -> list[TraitAxis]:
        dims = (*self.program.dims[name], *[name] * (not self.program.has_standard_form))
        return [axis for dim in dims for axis in self.trait_dims if axis.dim == dim and axis.places]

    def warnings(self) -> list[str]:
        """Return warnings about what is not aligned, though the user may expect it to be."""
        program, notes = self.program, []
        if program.is_constrained or program.layout.n_known or program.layout.item_models:
            return []  # these settings are meant to tell classes and traits apart
        cause = "The priors tell" if program.is_vetted else "The program, with its dims, tells"
        for (axis, *_), sets in self.exchangeable:
            if len(sets) > 1:
                some = f", except within {list(sets)}" * (max(map(len, sets)) > 1)
                notes.append(
                    f"{cause} one {axis} from another, so they are not relabelled or ordered by "
                    f"size{some}: that would change the density."
                )
        named = any(map(self.trait_axes, program.dims))
        n_traits = self.n_traits if named else program.n_traits
        # A single trait's fixed sign merits no warning, unless the user's dims ask to align it.
        asked = named and program.has_standard_form and not isinstance(program.model, Family)
        notable = n_traits >= (1 if asked else 2) and program.n_normal_sites < 2
        if notable and self.rotatable != (tuple(range(n_traits)),):
            some = f", except within {list(self.rotatable)}" * bool(self.rotatable)
            notes.append(
                f"{cause} the traits' directions apart, so they are not rotated{some}: that would "
                "change the density."
            )
        return notes


@partial(interpreted, n_static=2)
def _density(
    program: SizedModel, with_prior: bool, sites: Params, params: Params, latents: Params, rows: Any
) -> Any:
    """Return numbers that a valid relabelling or rotation must preserve: the log prior (NaN outside
    its support), the parameters' distances from those that their sites give, and the rows'
    log-densities."""
    found = program.parameter_sites(sites)
    plain = program.plain.outline.parameters if program.is_vetted else {}
    sampled = [
        found[name] for name in found if name not in plain or program.has_replaced_prior(name)
    ]
    sampled = [site for site in sampled if site["type"] == "sample"]
    valid = [
        jnp.all(site["fn"].support(site["value"])) for site in sampled if not site["is_observed"]
    ]
    prior = sum(
        (densities.site_log_prior(site, False) for site in sampled if with_prior), jnp.zeros(())
    )
    terms = [jnp.where(jnp.all(jnp.array(valid, bool)), prior, jnp.nan)]
    computed = program.parameters(sites)
    checked = computed if program.is_constrained or program.layout.item_models else program.replaced
    terms += [((computed[n] - params[n]) ** 2).sum() for n in computed if n in checked]
    if rows is not None:
        of_rows = jax.vmap(partial(densities.row_terms, program, params))
        terms.append(jnp.add(*of_rows(latents, rows)))
    return jnp.hstack(terms)


def _renumbered(program: SizedModel, latents: Params, axes: tuple[str, ...], order: Any) -> Params:
    """Return the discrete `latents` after two labels along the dimensions `axes` are swapped."""
    role, digits = program.hierarchy.on_axis(axes[0])
    if digits is not None:  # the site is one digit of a joint index, so scale by its place value
        order = np.arange(len(digits)) + (order[digits] - digits) * digits.argmax() // digits.max()
    keys = {role, *axes} | ({PREVIOUS} if role == "state" else set())
    return latents | {
        key: order[latents[key]] for key in latents.keys() & keys & {"class", "state", PREVIOUS}
    }


def _subsets(candidates: list[str]) -> Iterable[tuple[str, ...]]:
    """Yield the subsets of the first few `candidates`, from the largest to the empty one."""
    kept = candidates[:_MOST_CANDIDATES]
    return chain.from_iterable(combinations(kept, size) for size in range(len(kept), -1, -1))


def _linked(members: Iterable[int], linked: Callable[[int, int], bool]) -> Sets:
    """Split the `members` into the equivalence classes of the relation `linked`."""
    sets: list[list[int]] = []
    for member in members:
        if (joined := next((group for group in sets if linked(group[0], member)), None)) is None:
            sets.append(joined := [])
        joined.append(member)
    return tuple(map(tuple, sets))
