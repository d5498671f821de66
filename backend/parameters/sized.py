"""A model sized to its data: its program, and its parameters as users see them."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, partial
from hashlib import sha256
from itertools import count, islice
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from latentzoo.backend.coding import AnyArray, Params, take
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.layout import Side, level_labels
from latentzoo.backend.parameters.priors import PriorMap
from latentzoo.backend.parameters.ranges import Covariances, Range, Simplex
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.parameters.replacing import ReplacedPriors
from latentzoo.backend.reading.reader import SizedProgram
from latentzoo.backend.reading.sites import (
    any_valid_value,
    ingredients,
    is_stock,
    parameter_of,
    run,
    unwrapped,
)
from latentzoo.backend.reading.validation import explained
from latentzoo.data.covariates import Memberships

EFFECTS, TRAIT_EFFECTS = "class_covariate_effects", "trait_covariate_effects"


@dataclass(frozen=True)
class SizedModel(SizedProgram):
    """A model with the layout of its data. Its `params` are the values of the sites in `names`,
    which are all the parameters that the rows depend on.

    Methods that take NumPy parameters also accept leading array dimensions of draws.

    Attributes:
        model: A `Model`.
        fingerprint: A hash of what any user's code computes. A function can change with the
            variables around it, so its identity is not enough to share compiled code.
    """

    model: Any
    fingerprint: str = ""

    @cached_property
    def chosen_labels(self) -> dict[str, list[str]]:
        """Return the names that the user gave classes or traits, shown in place of `labels`."""
        return {}

    def call(self, answers: AnyArray, side: Side) -> None:
        arguments = {name: v for name, v in side.items() if name not in Memberships._fields}
        with ReplacedPriors(self.model.priors, self.base.plain):
            self.model.program(answers, self.layout, **arguments)

    @property
    def base(self) -> "SizedModel":
        """Return the program without any constraints or groups."""
        return self

    @property
    def is_constrained(self) -> bool:
        """Return whether the model has constraints or groups."""
        return self.base is not self

    @property
    def is_oblique(self) -> bool:
        """Return whether changing the slopes alone can undo any linear map of the traits."""
        return self.model._oblique and not self.is_constrained and not self.layout.item_models

    def fingerprinted(self) -> Self:
        def computation(answers: Any, side: Side, number: Any) -> Any:
            def filled(fn: Any) -> Any:
                dtype = int if fn.is_discrete else float
                return jnp.full(fn.shape(), number + next(counter), dtype)

            counter = count()
            program = self.repeating(answers, side, self.layout.n_situations or 1)
            found = run(program, {}, plates=(), otherwise=filled)
            fns = {name: site["fn"] for name, site in found.items() if site["type"] == "sample"}
            kinds.append(re.sub("0x[0-9a-f]+", "", str(jax.tree.structure(fns))))
            return [*map(ingredients, fns.values())], [site["value"] for site in found.values()]

        kinds: list[str] = []
        with jax.enable_x64(True), explained():
            lowered = jax.jit(computation).lower(self.layout.stand_ins, self.layout.blank_side(), 0)
        digest = sha256((kinds[0] + lowered.as_text()).encode()).hexdigest()
        program = replace(self, fingerprint=digest)
        _ = program.outline  # checks the program, which cannot be done within compiled code
        return program

    @property
    def skips_constants(self) -> bool:
        return self.model._skips_constants

    @property
    def is_vetted(self) -> bool:
        return self.model._is_vetted

    @property
    def has_standard_form(self) -> bool:
        return self.model._has_standard_form(self)

    @property
    def replaced(self) -> list[str]:
        """Return the parameters and sites that have a prior of the user's."""
        return list(self.model.priors) if isinstance(self.model.priors, PriorMap) else []

    def has_replaced_prior(self, site: str) -> bool:
        return site in self.replaced or parameter_of(site).removesuffix("_free") in self.replaced

    @cached_property
    def plain(self) -> Self:
        """Return the program with the model's own priors."""
        if not self.replaced:
            return self
        plain = replace(self, model=self.model._with_own_priors(), fingerprint="")
        return plain if self.is_vetted else plain.fingerprinted()

    @cached_property
    def unconstrained(self) -> Self:
        if not self.is_vetted or self.is_constrained:
            return self
        return replace(self, model=self.model._unconstrained(), fingerprint="")

    # The parameters' names and array dimensions.

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Return the parameters that are reported, with the names of their array dimensions."""
        return self.model._all_dims(self)

    @cached_property
    def hyperparameters(self) -> list[str]:
        """Return the sites that the user's priors or subclass add."""
        return [n for n in self.outline.parameters if n not in self.original.outline.parameters]

    @cached_property
    def original(self) -> "SizedModel":
        """Return the family's own program for these data, with its own priors."""
        if self.is_vetted or (family := self.model._as_family()) is self.model:
            return self.plain
        return SizedModel(self.layout, family._with_own_priors())

    @cached_property
    def sample_sites(self) -> list[str]:
        return [name for name, site in self.outline.parameters.items() if site.support]

    @cached_property
    def names(self) -> list[str]:
        return self.model._parameters(self)

    @cached_property
    def labels(self) -> dict[str, list]:
        """Return the labels along each array dimension."""
        layout = self.layout
        labels: dict[str, Any] = {
            "class": range(self.n_classes),
            "trait": range(self.n_traits),
            "item": [item.name for item in layout.items],
            "response": level_labels(layout.items),
        }
        labels |= self.model._site_labels(self)
        group, known = layout.memberships
        if group is not None:
            labels["group"] = group.levels
        if known is not None:
            as_text = all(isinstance(label, str) for label in known.levels)
            numbered = (f"class {k}" if as_text else k for k in count(len(known.levels)))
            spare = (label for label in numbered if label not in known.levels)
            n_unnamed = max(self.n_classes - layout.n_known, 0)
            labels["class"] = [*known.levels, *islice(spare, n_unnamed)]
        if layout.covariates is not None:
            labels |= dict.fromkeys(("covariate", "class_covariate"), layout.covariates.labels)
        if layout.trait_covariates is not None:
            labels["trait_covariate"] = layout.trait_covariates.labels
        labels |= self.model._labels(layout)
        for name in self.dims.keys() & self.outline.parameters.keys():
            sizes = zip(self.dims[name], self.outline.parameters[name].shape, strict=True)
            labels = {dim: range(size) for dim, size in sizes} | labels
        return {dim: list(values) for dim, values in labels.items()}

    @cached_property
    def exchangeable(self) -> tuple[tuple[str, ...], ...]:
        """Return the sets of dimensions whose labels may be permuted together, as classes are."""
        if self.has_standard_form:
            return self.model._exchangeable
        single = [site for site in self.hierarchy.of("state", "class") if site.size == 1]
        found = [(axis := self.hierarchy.axis(site), f"{axis}2") for site in single]
        return (found[0] + ("class", "class2"),) if self.class_is_first_state else tuple(found)

    @property
    def observed_items(self) -> dict[str, list[int]]:
        """Return each observed site's items, which label the dimension named after that site."""
        return {site.name: site.columns.tolist() for site in self.outline.observed}

    def full_shape(self, name: str) -> tuple[int, ...]:
        """Return a parameter's reported shape. Its site may be smaller, since that leaves out
        constant items and holds a shared value once."""
        if name not in self.dims:
            return self.outline.parameters[name].shape
        return tuple(len(self.labels[dim]) for dim in self.dims[name])

    def is_constant(self, name: str) -> bool:
        """Return whether this parameter is empty, or has only one possible value."""
        site = self.outline.parameters.get(name)
        if site is not None and 0 in site.shape:
            return True
        return name in self.model._constants(self.n_classes)

    @property
    def has_class_covariates(self) -> bool:
        """Return whether the classes' probabilities depend on covariates."""
        given = {name for name, width in self.layout.n_covariates if width}
        return bool(given & self.varies_by_row("class"))

    @property
    def on_classes(self) -> Regression:
        """Return a family's regression of class membership on the argument `covariates`."""
        width = dict(self.layout.n_covariates).get("covariates", 0)
        return Regression.on_classes(self.n_classes, width)

    @cached_property
    def ranges(self) -> dict[str, Range]:
        """Return the range of each parameter that can take constraints."""
        if self.is_constrained:
            return self.base.ranges
        found = {name: self._range(name) for name in self.names}
        return {name: allowed for name, allowed in found.items() if allowed is not None}

    def settled(self, name: str) -> np.ndarray:
        """Return the fixed values of a parameter in its site's shape, with NaN for free cells."""
        by_range = self.ranges[name].settled(self.outline.parameters[name].shape)
        return np.fmin(by_range, self.settled_by_settings.get(name, np.nan))

    @cached_property
    def settled_by_settings(self) -> Params:
        """Return the values that settings fix, such as slopes outside a pattern; NaN if free."""
        return self.model._settled(self.layout)

    def _range(self, name: str) -> Range | None:
        site, derivations = self.outline.parameters[name], self.original.outline.derivations
        if name in derivations:
            return derivations[name].range()
        if self.dims[name][-1:] == self.model._trait_axes == ("factor",) and site.shape[-1] > 1:
            return None  # several latent factors can be rotated, which would undo any constraint
        if site.support is type(constraints.simplex):
            return Simplex(concentration=self._concentration(name))
        if site.support is type(constraints.corr_matrix):
            return Covariances(concentration=self._concentration(name))
        elementwise = site.support and site.free_shape == site.shape and site.is_elementwise
        return Range() if elementwise else None

    def _concentration(self, name: str) -> Any:
        """Return a Dirichlet or LKJ site's concentration if it is a constant, or else None."""
        with jax.enable_x64(True):
            first, second = (np.array(_concentration(self, name, at), float) for at in (0.0, 0.1))
        return first if (first == second).all() else None

    def is_free(self, name: str) -> Any:
        """Return which cells of a parameter's site no constraint fixes."""
        return True

    def pooled(self, params: Params) -> Params:
        """Average the parameters over any groups and times by which they differ."""
        return params

    def warnings(self) -> list[str]:
        return []

    # Between the parameters and the sample sites.

    def parameters(self, values: dict[str, Any]) -> Params:
        """Return the parameters, from the values of the sample sites."""
        found = self.parameter_sites(values)
        return {name: found[name]["value"] for name in self.names}

    def sites(self, params: Params) -> Params:
        """Invert `parameters`."""
        values = dict(params)
        for name, derivation in self.original.outline.derivations.items():
            values |= derivation.inverse(params) if name in self.names else {}
        return {name: values[name] for name in self.sample_sites}

    # Between the parameters and what is reported.

    @cached_property
    def units(self) -> dict[str, tuple[AnyArray, AnyArray]]:
        """Return, by parameter, the (shift, multiplier) from the program's scale to the data's."""
        return self.model._units(self.layout)

    def report(self, params: Params) -> Params:
        """Return the parameters as users see them: in full shape, and on the data's scale."""
        values = self.expanded(params | self.derived(params))
        in_units = {n: s + f * values[n] for n, (s, f) in self.units.items() if n in values}
        return values | in_units

    def derived(self, params: Params) -> Params:
        """Return the derived quantities that are reported beside the `params`, or instead."""
        found = self.model._derived(self.layout, params)
        return found | self.computed(params) if self.deterministic_sites else found

    @cached_property
    def deterministic_sites(self) -> list[str]:
        """Return the sites that are reported, but computed from the parameters that a fit keeps."""
        return [n for n in self.dims if n in self.outline.parameters and n not in self.names]

    def expanded(self, params: Params) -> Params:
        """Give the parameters their full shapes: 0 for constant items, shared values repeated."""
        found = {}
        for name in filter(params.__contains__, self.dims):
            values, shape, dims = params[name], self.full_shape(name), self.dims[name]
            xp = np if np.isscalar(values) else values.__array_namespace__()
            axis = dims.index("item") - len(dims) if "item" in dims and np.ndim(values) else 0
            if axis and values.shape[axis] < shape[axis]:
                varying = xp.moveaxis(values, axis, -1) * np.ones(len(self.layout.varying), bool)
                values = xp.moveaxis(self.layout.with_constants(varying), -1, axis)
            leading = np.shape(values)[: max(np.ndim(values) - len(shape), 0)]
            found[name] = xp.broadcast_to(values, leading + shape)
        return found

    def recover(self, reported: Params) -> Params:
        """Invert `report`."""
        params = {}
        for name in filter(reported.__contains__, self.names):
            values, shape = reported[name], self.outline.parameters[name].shape
            values = _unscaled(values, *self.units[name]) if name in self.units else values
            for axis, dim in enumerate(self.dims[name], -len(shape)):
                if dim == "item" and values.shape[axis] > shape[axis]:
                    values = take(values, self.layout.varying, axis)
                values = take(values, range(shape[axis]), axis)
            params[name] = values
        return params | {name: reported[name] for name in self.model._estimated_besides}

    def class_weights(self, params: Params) -> AnyArray:
        """Return the (..., class) probabilities of the classes, at the covariates' means."""
        return self.model._shares(self, params, "class")

    def shares(self, params: Params, axis: str) -> AnyArray:
        """Return the marginal probabilities of the classes, the states or one discrete site's
        values, as named by `axis`, at the covariates' means."""
        role, digits = self.hierarchy.on_axis(axis)
        is_state = role == "state"
        joint = self.model._shares(self, params, role) if is_state else self.class_weights(params)
        return joint if digits is None else joint @ np.eye(digits.max() + 1)[digits]

    def computed(self, params: Params, role: str | None = None) -> Any:
        """Run the program for the deterministic sites, or for the probabilities of a `role`."""
        name = self.names[0]
        leading = np.shape(params[name])[: np.ndim(params[name]) - len(self.dims[name])]
        flat = {n: np.reshape(params[n], (-1, *self.full_shape(n))) for n in self.names}
        with jax.enable_x64(True):
            found = _computed(self, role, flat, self.layout.typical_side())
        return jax.tree.map(lambda v: np.asarray(v).reshape(leading + v.shape[1:]), found)


@partial(interpreted, n_static=2)
def _concentration(program: SizedModel, name: str, shift: Any) -> Any:
    """Return a prior's concentration when the other sites are moved by `shift`. A prior that has
    none gives the shift itself."""
    found = program.run({}, until=[name], otherwise=lambda fn: any_valid_value(fn) + shift)
    fn = unwrapped(found[name]["fn"])
    return fn.concentration if is_stock(fn, dist.Dirichlet, dist.LKJ) else shift


@partial(interpreted, n_static=2)
def _computed(program: SizedModel, role: str | None, draws: Params, side: Side) -> Any:
    def of_draw(params: Params) -> Any:
        if role is None:
            found = program.parameter_sites(params)
            return {name: jnp.asarray(found[name]["value"]) for name in program.deterministic_sites}
        weights = jnp.exp(program.log_probs("class", params, {}, side))
        if role == "class" or program.class_is_first_state:
            return weights
        given = jax.vmap(lambda member: program.log_probs(role, params, {"class": member}, side))
        return weights @ jnp.exp(given(np.arange(len(weights))))

    return jax.vmap(of_draw)(draws)


def _unscaled(values: AnyArray, shift: AnyArray, factor: AnyArray) -> AnyArray:
    """Invert shift + factor * x to the last bit, so that saving a fit changes no estimate."""
    xp, found = values.__array_namespace__(), (values - shift) / factor
    for _ in range(3):
        excess = shift + factor * found - values
        found = xp.where(excess == 0, found, xp.nextafter(found, xp.copysign(xp.inf, -excess)))
    return found
