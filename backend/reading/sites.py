"""Run a program once, with chosen values at its sites, and collect those sites."""

import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import wraps
from math import prod
from threading import RLock
from traceback import walk_tb
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from latentzoo.backend.markov import STEPS_ADVICE, MarkovChain

Message = dict[str, Any]

ROW_PLATES = ("row", "case", "situation")
"""In a family, sites within these plates belong to the rows, and all others are parameters."""

HANDLERS = RLock()
"""NumPyro keeps one stack of handlers for all threads. Hold this lock while any is on it."""


def alone(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function that uses NumPyro's handlers, so that it holds their lock while it runs."""

    @wraps(function)
    def locked(*arguments: Any) -> Any:
        with HANDLERS:
            return function(*arguments)

    return locked


def run(
    program: Callable[[], Any],
    given: dict[str, Any],
    key: jax.Array | None = None,
    *,
    plates: Collection[str] = ROW_PLATES,
    visible: bool = False,
    until: Collection[str] = (),
    otherwise: Callable[[Any], Any] | None = None,
) -> dict[str, Message]:
    """Run the `program`, and return its sites by name.

    Args:
        given: Values for sample and deterministic sites. A value may be a function, which is called
            with the site's distribution.
        key: A random key to draw the rows' latent variables that are not given. Without it they get
            an arbitrary valid value, as parameters that are not given always do.
        plates: The names of the plates whose sites belong to the rows.
        visible: Whether to leave the parameters to outer handlers, which never see the rows' sites.
        until: Stop on reaching a plate with one of these names, or after such a site.
        otherwise: A function, as in `given`, for every sample site that is not given.
    """
    handler = _Run(given, key, plates, visible, until, otherwise)
    # Checks of a distribution's arguments do nothing in compiled code, but take long to trace.
    with HANDLERS, numpyro.validation_enabled(False), handler:
        try:
            program()
        except _StopError:
            pass
        except Exception as error:
            # A plate raises before our handler has seen the site, so look for it in the traceback.
            frames = [frame.f_locals.get("msg") for frame, _ in walk_tb(error.__traceback__)]
            msg = next((local for local in frames[::-1] if isinstance(local, dict)), {})
            if msg.get("type") == "control_flow":
                raise handler.loop_error(msg) from None
            latest = msg["name"] if msg.get("type") == "sample" else handler.latest
            advice = f" {STEPS_ADVICE}" * isinstance(msg.get("fn"), MarkovChain)
            error.add_note(f"The last site that the program reached was {latest!r}.{advice}")
            raise
    return handler.sites


@dataclass(eq=False)
class Derivation(Messenger):
    """A handler that notes, at a deterministic site, how that parameter follows from sample sites.

    Attributes:
        inverse: Takes the parameters, and returns the values of the sample sites behind this one.
        range: Returns the parameter's `Range`, or None if it cannot be constrained.
    """

    inverse: Callable[[dict[str, Any]], dict[str, Any]]
    range: Callable[[], Any] = lambda: None

    def process_message(self, msg: Message) -> None:
        msg["derivation"] = self


def computed(name: str, value: Any, *derivation: Callable[..., Any]) -> Any:
    """Record a parameter that is computed from sample sites, with the parts of its `Derivation`."""
    with Derivation(*derivation):
        return numpyro.deterministic(name, value)


def in_rows(site: Message, plates: Collection[str] = ROW_PLATES) -> bool:
    """Return whether a site is within one of these `plates`, or of those that `run` was given."""
    frames = site.get("cond_indep_stack", ())
    return site.get("in_rows", any(frame.name in plates for frame in frames))


def filled(values: Any, shape: tuple[int, ...]) -> jax.Array:
    """Return one row's `values` in a site's `shape`, repeated if that has several waves."""
    values = jnp.asarray(values)
    if values.size not in (0, prod(shape)):
        values = jnp.broadcast_to(values.ravel(), (prod(shape) // values.size, values.size))
    return values.reshape(shape)


def at_wave(site: Message, wave: Any) -> Message:
    """Return the part for one `wave` of a site whose first axes are the case and the wave.

    This assumes that a distribution's arrays begin with its batch dimensions, as NumPyro's do.
    Otherwise the result is wrong, and validation then refuses the program.
    """
    n_waves, n_axes = site["value"].shape[1], site["value"].ndim - 1

    def part(fn: Any) -> Any:
        axis = len(fn.shape()) - n_axes
        if not 0 <= axis < len(fn.batch_shape) or fn.batch_shape[axis] != n_waves:
            return fn

        def cut(leaf: Any) -> Any:
            if isinstance(leaf, dist.Distribution):
                return part(leaf)
            has_waves = jnp.shape(leaf)[axis : axis + 1] == (n_waves,)
            return jnp.take(leaf, wave[None], axis, mode="clip") if has_waves else leaf

        found = jax.tree.map(cut, fn, is_leaf=lambda v: v is not fn and hasattr(v, "batch_shape"))
        found._batch_shape = (*fn.batch_shape[:axis], 1, *fn.batch_shape[axis + 1 :])
        return found

    fn, value = part(unwrapped(site["fn"])), jnp.take(site["value"], wave[None], 1, mode="clip")
    return site | {"fn": fn.expand(value.shape[: value.ndim - fn.event_dim]), "value": value}


def parameter_of(site: str) -> str:
    """Return the parameter that a site belongs to, such as "probs" for "probs_of_2_levels"."""
    return re.sub(r"_of_\d+_levels$", "", site)


def is_trivial(site: Message) -> bool:
    """Return whether a site is empty or is the only class's weight, so need not be recorded."""
    most = 1 if site.get("name") == "weights" else 0
    return site["type"] == "deterministic" and jnp.size(site["value"]) <= most


def unwrapped(distribution: Any) -> Any:
    """Return the distribution without the layers that `expand` and `to_event` add."""
    while is_stock(distribution, dist.Independent, dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def is_stock(distribution: Any, *kinds: type) -> bool:
    """Return whether the distribution is of one of these `kinds` and does not override `log_prob`.
    Only then may a formula of ours take the place of that method."""
    method = getattr(getattr(distribution, "log_prob", None), "__func__", None)
    return any(isinstance(distribution, kind) and method is kind.log_prob for kind in kinds)  # type: ignore[attr-defined]


def innermost_support(distribution: Any) -> Any:
    """Return the constraint on one element, vector or matrix of a site."""
    support = distribution.support
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    return support


def ingredients(distribution: Any) -> list[Any]:
    """Return arrays that change with whatever the distribution depends on."""
    if type(unwrapped(distribution)).__module__.startswith("numpyro."):
        return jax.tree.leaves(distribution)
    return [distribution.log_prob(any_valid_value(distribution))]


def any_valid_value(distribution: Any) -> jax.Array:
    blank = jnp.zeros(distribution.shape(), int if distribution.is_discrete else float)
    return blank if distribution.is_discrete else distribution.support.feasible_like(blank)


class _StopError(Exception):
    pass


@dataclass(eq=False)
class _Run(Messenger):
    """The handler that `run` uses. See that function for the meaning of the fields."""

    given: dict[str, Any]
    key: Any
    plates: Collection[str]
    visible: bool
    until: Collection[str]
    otherwise: Any
    sites: dict[str, Message] = field(default_factory=dict)
    latest: str | None = None

    def process_message(self, msg: Message) -> None:
        name, kind = msg.get("name"), msg["type"]
        self.latest = name if kind == "sample" else self.latest
        opens_rows = kind == "plate" and name in self.plates
        if opens_rows and name in self.until:
            raise _StopError
        if kind == "control_flow":
            raise NotImplementedError
        msg["in_rows"] = opens_rows or in_rows(msg, self.plates)
        if self.visible and not in_rows(msg):
            msg["stop"] = is_trivial(msg)
            return
        msg["stop"] = True
        if kind == "deterministic" and not in_rows(msg):
            given = self.given.get(name, msg["value"])  # type: ignore[arg-type]
            msg["value"] = jnp.asarray(msg["value"] if callable(given) else given)
        elif kind == "sample" and not msg["is_observed"]:
            msg["value"] = self._value(msg)

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "plate":
            msg = msg | {"name": f"plate {msg['name']}"}
        elif msg["type"] == "sample" and msg["name"] in self.sites:
            raise ValueError(f"The program has two sites named {msg['name']!r}. Rename one.")
        if "name" in msg:
            self.sites[msg["name"]] = dict(msg)
        if msg["type"] == "sample" and msg["name"] in self.until:
            raise _StopError

    def _value(self, msg: Message) -> Any:
        value, distribution = self.given.get(msg["name"], self.otherwise), msg["fn"]
        if value is None and self.key is not None and in_rows(msg):
            self.key, key = jax.random.split(self.key)
            return distribution.sample(key)
        if value is None:
            return any_valid_value(distribution)
        value = jnp.asarray(value(distribution) if callable(value) else value)
        return filled(value, distribution.shape()) if in_rows(msg) else value

    def loop_error(self, msg: Message) -> ValueError:
        """Return the error that refuses NumPyro's `scan` or `cond`, naming its first site."""
        before = set(self.sites)
        with suppress(Exception):  # run one step of a scan, only to learn its site's name
            body, carried, along = msg["args"][:3]
            body(carried, jax.tree.map(lambda values: values[0], along))
        names = [
            n for n, site in self.sites.items() if n not in before and site["type"] == "sample"
        ]
        site = f"site {names[0]!r}" if names else "program has a site that"
        return ValueError(
            f"The {site} is within NumPyro's scan or cond, which a fit cannot integrate. Write a "
            'chain of states as numpyro.sample("states", lz.MarkovChain(first, moves, '
            "answers.shape[1])), for lz.Responses(frame, case=..., time=...); a random walk of "
            "parameters as the jnp.cumsum of its steps; and a choice by jnp.where."
        )
