"""Run a program once, with chosen values at its sites, and collect those sites."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import wraps
from threading import RLock
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger

Message = dict[str, Any]

ROW_PLATES = ("row", "case", "situation")
"""Sites within these plates belong to the rows. All others are parameters."""

HANDLERS = RLock()
"""NumPyro keeps one stack of handlers for all threads. Hold this lock while any is on it."""


def alone(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that uses NumPyro's handlers: hold that lock while it runs."""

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
    visible: bool = False,
    until: Collection[str] = (),
    otherwise: Callable[[Any], Any] | None = None,
) -> dict[str, Message]:
    """The sites of `program`, by name.

    Args:
        given: Values for sample and deterministic sites. A function is applied to the site's
            distribution, and gives the value.
        key: To draw the rows' other latent variables with. Without it they get any valid value,
            as the other parameters always do.
        visible: Leave the parameters to the handlers further out instead. They never see the rows.
        until: Stop on reaching a plate with one of these names, or after such a site.
        otherwise: A function to stand in `given` for every other sample site.
    """
    handler = _Run(given, key, visible, until, otherwise)
    # Checks of a distribution's arguments do nothing in compiled code, but take long to trace.
    with HANDLERS, numpyro.validation_enabled(False), handler:
        try:
            program()
        except _StopError:
            pass
        except Exception as error:
            error.add_note(f"The last site that the program reached was {handler.latest!r}.")
            raise
    return handler.sites


def in_rows(site: Message) -> bool:
    return any(frame.name in ROW_PLATES for frame in site.get("cond_indep_stack", ()))


def parameter_of(site: str) -> str:
    """The name that the sites for items with different numbers of levels share, or else its own."""
    return re.sub(r"_of_\d+_levels$", "", site)


def is_trivial(site: Message) -> bool:
    """An empty array or the weight of the only class, which a sampler need not record."""
    most = 1 if site.get("name") == "weights" else 0
    return site["type"] == "deterministic" and jnp.size(site["value"]) <= most


def unwrapped(distribution: Any) -> Any:
    """Without the layers that `expand` and `to_event` add."""
    while is_stock(distribution, dist.Independent, dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def is_stock(distribution: Any, *kinds: type) -> bool:
    """Return whether it is of one of these `kinds` and still has that kind's `log_prob`. Only then
    may a formula of ours take the place of that method."""
    method = getattr(getattr(distribution, "log_prob", None), "__func__", None)
    return any(isinstance(distribution, kind) and method is kind.log_prob for kind in kinds)  # type: ignore[attr-defined]


def innermost_support(distribution: Any) -> Any:
    """The constraint on one element, vector or matrix of a site."""
    support = distribution.support
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    return support


def ingredients(distribution: Any) -> list[Any]:
    """Arrays that change with whatever the distribution depends on."""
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
    given: dict[str, Any]
    key: Any
    visible: bool
    until: Collection[str]
    otherwise: Any
    sites: dict[str, Message] = field(default_factory=dict)
    latest: str | None = None

    def process_message(self, msg: Message) -> None:
        name, kind = msg.get("name"), msg["type"]
        self.latest = name if kind == "sample" else self.latest
        opens_rows = kind == "plate" and name in ROW_PLATES
        if opens_rows and name in self.until:
            raise _StopError
        if self.visible and not opens_rows and not in_rows(msg):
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
        return value.reshape(distribution.shape()) if in_rows(msg) else value
