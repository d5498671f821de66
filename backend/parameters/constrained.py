"""A model under constraints, or with groups: its own program, with some parameters replaced.

A constrained parameter is computed from new sample sites. One that differs by group or by time gets
those as leading array dimensions, and the program is given the current row's part.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints as supports
from numpyro.primitives import Messenger

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.layout import Side
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.constraints import Axis, ByGroup, Constraint, Fixed
from latentzoo.backend.parameters.ranges import Range, Restricted
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.parameters.ties import Cells
from latentzoo.backend.reading.hierarchy import Hierarchy
from latentzoo.backend.reading.outline import Outline, Trace
from latentzoo.backend.reading.sites import Message, any_valid_value, parameter_of, unwrapped
from latentzoo.data.messages import listing, suggestion

MEANS, VARIANCES = "trait_means", "trait_variances"
"""The names of each group's trait means and variances. Those are relative to the first group's, or
to anchor items if the scale is free."""

TRAIT_PRIORS = {MEANS: dist.Normal, VARIANCES: dist.LogNormal}  # each with the arguments (0, 1)

_SIDE = {"group": "group", "time": "situation"}
_BY_GROUP = ("weights", "correlations")  # of the classes and of the traits


def constrained(base: SizedModel) -> SizedModel:
    """Return the `base` with its constraints and groups, or unchanged if it has none."""
    given = base.model.constraints or base.layout.n_groups or base.settled_by_settings
    if not (given or _has_free_scale(base)):
        return base
    program = ConstrainedModel(base.layout, base.model, base.fingerprint)
    parts = (np.asarray(part) for cells in program.restrictions.values() for part in cells.ties)
    content = b"".join(part.tobytes() for part in parts)
    found = replace(program, digest=sha256(content).hexdigest())
    vars(found).update(vars(program), digest=found.digest)
    _ = found.outline  # trace the outline now, which cannot be done within compiled code
    return found


def _has_free_scale(program: SizedModel) -> bool:
    return getattr(program.model, "trait_scale", None) == "free" and bool(program.n_traits)


@dataclass(frozen=True)
class ConstrainedModel(SizedModel):
    """A model with constraints or groups. `digest` is a hash of which cells are fixed or equal, so
    that only models that agree in this share their compiled code."""

    digest: str = ""

    def call(self, answers: AnyArray, side: Side) -> None:
        handler = _Restricting(self, side)
        with handler:
            for name in self._of_traits:
                handler.traits[name] = numpyro.deterministic(name, None)
            super().call(answers, side)

    @cached_property
    def base(self) -> SizedModel:
        return SizedModel(self.layout, self.model, self.fingerprint)

    @cached_property
    def plain(self) -> Self:
        return constrained(self.base.plain) if self.replaced else self  # type: ignore[return-value]

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return self.base.hierarchy

    def _traced(self) -> tuple[Hierarchy, Outline]:
        columns = {site.name: site.columns for site in self.base.outline.observed}
        trace = Trace.of(self.run, self.layout, every_site=False)
        return self.hierarchy, trace.outline(self.layout, self.hierarchy, columns)

    @cached_property
    def dims(self) -> Dims:
        return {name: self.outer.get(name, ()) + dims for name, dims in self._inner_dims.items()}

    @cached_property
    def names(self) -> list[str]:
        return [*self.base.names, *self._of_traits]

    @cached_property
    def labels(self) -> dict[str, list]:
        return self.base.labels

    def sites(self, params: Params) -> Params:
        found = self.base.sites(self.pooled(params))
        for name, restricted in self.restrictions.items():
            found |= restricted.sites(np.asarray(params[name]))
        return {name: found[name] for name in self.sample_sites}

    def is_free(self, name: str) -> Any:
        restricted = self.restrictions.get(name)
        return restricted is None or np.isnan(restricted.ties.fixed).reshape(restricted.ties.shape)

    def pooled(self, params: Params) -> Params:
        found = dict(params)
        for name in params.keys() & self.outer.keys():
            for at, dim in enumerate(self.outer[name], -len(self.dims[name])):
                shares = self.layout.group_shares if dim == "group" else None
                found[name] = np.average(found[name], at, shares)
        return found

    def class_weights(self, params: Params) -> AnyArray:
        return self.base.class_weights(self.pooled(params))

    def derived(self, params: Params) -> Params:
        """Return the base model's derived parameters, for every group and time at once."""
        outer = tuple(dim for dim in _SIDE if any(dim in dims for dims in self.outer.values()))
        sizes, spread = tuple(len(self.labels[dim]) for dim in outer), {}
        for name in self.base.names:
            own, values = self.outer.get(name, ()), np.asarray(params[name])
            count = values.ndim - len(self.dims[name])
            absent = tuple(count + k for k, dim in enumerate(outer) if dim not in own)
            values = np.expand_dims(values, absent)
            shape = values.shape[:count] + sizes + values.shape[count + len(outer) :]
            spread[name] = np.broadcast_to(values, shape)
        return {
            name: values[
                (slice(None),) * count
                + tuple(slice(None) if dim in self.outer.get(name, ()) else 0 for dim in outer)
            ]
            for name, values in self.base.derived(spread).items()
            if name in self.dims and np.ndim(values) >= count + len(outer)
        }

    def warnings(self) -> list[str]:
        """Return warnings about groups that do not differ, and about the traits' scale."""
        notes = [
            f"With {listing(names)} free in every group, the groups' traits cannot be compared, so "
            f"{held!r} are held as in the first group. To estimate them, keep some items alike."
            for held, names in self._held.items()
        ]
        if self.layout.n_groups and not self.outer:
            notes.append(
                "group= has no effect, since nothing in this model differs by group. See "
                "lz.ByGroup."
            )
        setting = getattr(self.model, "trait_scale", None) if self.base.n_traits else "fixed"
        for name, anchors in zip((MEANS, VARIANCES), self.model._anchors, strict=False):
            if setting == "free" and not self._is_anchored(name):
                notes.append(
                    f"Under trait_scale='free', {name!r} are not identified unless some "
                    f"{anchors[0]!r} are fixed, so they are held at {int(name == VARIANCES)}."
                )
        if setting is None and (fixed := [*filter(self._is_fixed, sum(self.model._anchors, ()))]):
            if hasattr(self.model, "trait_scale"):
                notes.append(
                    f"Fixed {listing(fixed)} set the traits' scale, but the traits are also held "
                    "standard normal. For anchor items pass trait_scale='free'; to keep both, and "
                    "silence this, trait_scale='fixed'."
                )
            elif slopes := [name for name in fixed if name in self.model._anchors[1]]:
                notes.append(
                    f"Fixed {listing(slopes)} set the traits' scale, but the model also holds the "
                    "overall size of their covariances, so the two may conflict. For anchor items "
                    "use LTA, MLTA or MFAMD with trait_scale='free'."
                )
        return notes

    def _is_fixed(self, name: str) -> bool:
        """Return whether a constraint fixes part of this parameter. Slopes of 0 do not count."""
        is_slope = name in sum(self.model._anchors[1:], ())
        return any(
            isinstance(c, Fixed) and c.parameter == name and (c.value or not is_slope)
            for c in self.model.constraints
        )

    def _is_anchored(self, name: str) -> bool:
        """Return whether the first group's trait means, or variances, can be left free."""
        if not _has_free_scale(self.base):
            return False
        anchors = self.model._anchors[name == VARIANCES]
        return any(self._is_fixed(one) or one in self.replaced for one in (name, *anchors))

    # The constraints, resolved against the data.

    @cached_property
    def restrictions(self) -> dict[str, Restricted]:
        """Return each parameter that is to be computed from new sample sites."""
        named = {*self.settled_by_settings, *self._of_traits, *(self.outer.keys() & self.names)}
        named |= {constraint.parameter for constraint in self._constraints}
        found = {}
        for name in filter(named.__contains__, self._inner_dims):
            chosen = [c for c in self._constraints if c.parameter == name]
            cells = self._cells(name, self.outer.get(name, ()))
            if getattr(cells.range, "concentration", 1) is None:
                raise ValueError(
                    f"Under constraints or groups, the prior of {name!r} must be a Dirichlet, or "
                    "for correlations an LKJ, with a constant concentration."
                )
            found[name] = cells.restricted(chosen)
            self._check_support(cells, found[name], chosen)
        return found

    @cached_property
    def outer(self) -> Dims:
        """Return the dimensions "group" and "time" of each parameter that differs by them, or is
        computed from one that does."""
        found: dict[str, set[str]] = {name: set() for name in self._inner_dims}
        sites = self.base.outline.parameters
        for dim in _SIDE:
            freed = {c.parameter for c in self._constraints if c.frees == dim}
            if freed - {"weights", *self._of_traits}:  # NaN reveals what depends on the freed ones
                blank = {
                    name: np.full(sites[name].shape, np.nan if name in freed else 0.5)
                    for name in self.base.names
                }
                with np.errstate(all="ignore"):
                    derived = self.base.derived(blank).items()
                freed |= {name for name, v in derived if v is not None and np.isnan(v).any()}
            freed.update(self.model._follow_weights if "weights" in freed else ())
            for name in freed & found.keys():
                found[name].add(dim)
        return {
            name: tuple(dim for dim in _SIDE if dim in dims) for name, dims in found.items() if dims
        }

    @cached_property
    def _constraints(self) -> list[Constraint]:
        """Return the constraints that `group=` implies, and then the user's."""
        for constraint in self.model.constraints:
            self._check(constraint)
        names = [name for name in _BY_GROUP if name in self.base.names] * bool(self.layout.n_groups)
        names = [name for name in names if not self.base.is_constant(name)]
        names = [n for n in names if n == "weights" or "trait" in self.base.dims[n]]
        held = [Fixed(name, float(name == VARIANCES)) for name in self._held]
        names += [*self._of_traits] if self.layout.n_groups else []
        return [*map(ByGroup, names), *held, *self.model.constraints]

    @cached_property
    def _held(self) -> dict[str, list[str]]:
        """Return the traits' means or variances that must be fixed, each with its anchors: the
        parameters that would identify it, were they not all free in every group."""
        given, found = self.model.constraints, {}
        freed = {c.parameter for c in given if isinstance(c, ByGroup) and self._takes_all(c)}
        for name, anchors in zip(self._of_traits, self.model._anchors, strict=False):
            anchors = [one for one in anchors if one in self.base.names]
            named = any(isinstance(c, Fixed) and c.parameter in (name, *anchors) for c in given)
            if anchors and freed.issuperset(anchors) and not named:
                found[name] = anchors
        return found

    def _takes_all(self, constraint: Constraint) -> bool:
        """Return whether a constraint selects the whole of its parameter."""
        items = {item.name for item in self.layout.items if len(item.levels) != 1}
        return all(
            dim == "item" and isinstance(labels, tuple) and items.issubset(labels)
            for dim, labels in constraint.labels
        )

    @cached_property
    def _of_traits(self) -> Dims:
        """Return the dimensions of the trait means and variances: by class if the slopes are."""
        base = self.base
        if not ((self.layout.n_groups and base.n_traits) or _has_free_scale(base)):
            return {}
        if base.n_normal_sites > 1:
            raise ValueError(
                "group= shifts the traits of a program that has one normal site. With several, "
                "give the groups as a covariate, on which their means depend."
            )
        if self.layout.n_blocks:
            raise ValueError("A block effect takes no group=. The blocks already differ.")
        separate = self.hierarchy.is_single("class") and any(
            base.dims[name][::2] == ("class", "trait")
            and base.outline.parameters[name].shape[0] > 1
            for name in base.names
            if len(base.dims[name]) == 3 and base.dims[name][1] not in ("trait", "trait2")
        )
        return dict.fromkeys((MEANS, VARIANCES), ("class",) * separate + ("trait",))

    @cached_property
    def _inner_dims(self) -> Dims:
        return self.base.dims | self._of_traits

    def _check(self, constraint: Constraint) -> None:
        name, base = constraint.parameter, self.base
        known = [n for n in self._inner_dims if n in base.ranges or n in self._of_traits]
        known = [one for one in known if not base.is_constant(one)]
        if name not in known:
            fault = "is not free to constrain" if name in base.dims else "is no parameter"
            raise ValueError(
                f"{constraint!r} cannot apply: with these data, {name!r} {fault} in this model."
                f"{suggestion(name, known)} Constraints can be put on {listing(known, 20)}."
            )
        if constraint.frees == "group" and not self.layout.n_groups:
            waves = " For the waves, use lz.ByTime." * base.has_chain
            raise ValueError(f"{constraint!r} needs lz.Responses(frame, group=...).{waves}")
        if constraint.frees == "time" and name not in self.model._by_time_allowed:
            raise ValueError(f"{constraint!r} is for the parameters of LatentTransition's items.")
        allowed = base.ranges.get(name)
        if allowed and allowed.sources and {name, *allowed.sources} & set(self.replaced):
            raise ValueError(
                f"{name!r} is computed from other sites, so it takes a constraint or an entry in "
                "priors=, but not both. Set its prior by the model's hyperparameters."
            )

    def _cells(self, name: str, outer: tuple[str, ...]) -> Cells:
        base, dims = self.base, self._inner_dims[name]
        items = [item.name for item in self.layout.items]
        axes = [Axis.of(dim, self.labels[dim], items) for dim in outer + dims]
        sizes = tuple(len(axis.labels) for axis in axes)
        if name in self._of_traits:
            allowed = Range(prior=TRAIT_PRIORS[name](0, 1))
            settled, inner = np.full(sizes, np.nan), sizes[len(outer) :]
            if not self._is_anchored(name):
                settled[(0,) * len(outer)] = name == VARIANCES
            numbers = np.arange(np.prod(inner)).reshape(inner)
            return Cells(name, axes, len(outer), numbers, settled, (0, 1), allowed)
        shape, own = base.outline.parameters[name].shape, base.ranges[name]
        numbers = base.expanded({name: 1 + np.arange(np.prod(shape)).reshape(shape)})[name] - 1
        settled = np.broadcast_to(base.settled(name), sizes[: len(outer)] + shape)
        units = base.units.get(name, (0, 1))
        asked = self._asked(axes, outer)
        return Cells(name, axes, len(outer), numbers.astype(int), settled, units, own, asked)

    def _asked(self, axes: list[Axis], outer: tuple[str, ...]) -> tuple[np.ndarray, ...]:
        """Return `Cells.asked`: whether each cell's item was asked in each group or wave."""
        at = next((at for at, axis in enumerate(axes) if axis.items), None)
        if at is None:
            return ()
        items = [item.name for item in self.layout.items]
        places = [items.index(item) for item in axes[at].items or ()]
        return tuple(
            np.expand_dims(self.layout.asked[dim][:, places], tuple({*range(len(axes))} - {k, at}))
            for k, dim in enumerate(outer)
        )

    def _check_support(self, cells: Cells, found: Restricted, chosen: list[Constraint]) -> None:
        """Refuse a fixed value outside its site's support, which a plain `Range` does not check."""
        site, fixed = self.base.plain.outline.parameters.get(cells.name), found.ties.fixed
        support = (site and site.support) or type(getattr(cells.range.prior, "support", None))
        if type(cells.range) is Range and (
            (issubclass(support, supports.greater_than) and (fixed <= 0).any())
            or (support is type(supports.unit_interval) and (np.abs(fixed - 0.5) > 0.5).any())
        ):
            raise cells.impossible(chosen)


class _Restricting(Messenger):
    """A handler that replaces the constrained sites, and gives each row its group's values.

    It runs after the handler of the user's priors, so the sites that reach it already have those.
    """

    def __init__(self, program: ConstrainedModel, side: Side) -> None:
        super().__init__()
        self._program, self._side, self._member = program, side, 0
        self._hidden = {
            s for restricted in program.restrictions.values() for s in restricted.range.sources
        }
        self._sampling = False
        self.traits: Params = {}

    def process_message(self, msg: Message) -> None:
        if msg["type"] not in ("sample", "deterministic") or self._sampling:
            return
        name, fn = msg["name"], msg.get("fn")
        if (restricted := self._program.restrictions.get(name)) is not None:
            self._sampling = True
            sites = {
                site: numpyro.sample(site, prior) for site, prior in restricted.priors(fn).items()
            }
            self._sampling = False
            msg.update(type="deterministic", value=jnp.asarray(restricted.value(sites)))
        elif fn is not None and parameter_of(name) in self._hidden:
            msg.update(stop=True, value=any_valid_value(fn))
        elif name in self._names("traits") and self.traits:
            msg["fn"] = self._in_group(fn)

    def postprocess_message(self, msg: Message) -> None:
        if [msg.get("name")] == self._names("class"):
            self._member = msg["value"]
        if msg["type"] == "deterministic" and msg["name"] in self._program.restrictions:
            for dim in self._program.outer.get(msg["name"], ()):
                msg["value"] = jnp.asarray(msg["value"])[self._side[_SIDE[dim]].ravel()[0]]

    def _names(self, role: str) -> list[str]:
        return [site.name for site in self._program.hierarchy.of(role)]

    def _in_group(self, fn: Any) -> Any:
        """Return a group's distribution of traits: `fn`, rescaled about its mean and shifted."""
        means, variances = (v[self._member] if v.ndim > 1 else v for v in self.traits.values())
        inner, scales = unwrapped(fn), jnp.sqrt(variances)
        if isinstance(inner, dist.Normal):
            moved = dist.Normal(inner.loc + means, inner.scale * scales)
        else:
            factor = scales[..., None] * inner.scale_tril
            moved = dist.MultivariateNormal(inner.loc + means, scale_tril=factor)
        if not fn.event_shape:
            return moved.expand(fn.batch_shape)
        return moved.to_event(1 - moved.event_dim).expand(fn.batch_shape)
