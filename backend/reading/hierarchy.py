"""A program's latent sites, and how those at one level of the data form one latent variable.

The likelihood knows each latent variable by its role, whatever its sites are called:

| Level | Discrete | Normal |
|---|---|---|
| An independent row | "class" | "traits" |
| A case | "class" | "random_effects" |
| A row within a case | "state" | "traits" |

Discrete sites with one role are numbered jointly, like digits of which the first changes slowest.
Normal sites are concatenated. The Dirichlet scores of LLS have a role of their own.
"""

from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from latentzoo.backend.reading.sites import ROW_PLATES, filled, unwrapped

ROLES = ("class", "state", "traits", "scores", "random_effects")

STANDARD_TRAITS = "standard traits"
"""A key to use in place of "traits", for standard normal values that each site transforms to its
own mean and covariance. The values of "random_effects" are always standard normal."""

PREVIOUS = "previous state"
"""The key for a Markov chain's state at the previous wave; "state" is the current one."""


class Latent(NamedTuple):
    """A latent site.

    Attributes:
        size: Its number of components for one row or case. A chain has one, the row's state.
        values: The values that each component can take, if it is discrete.
        plate: The name of any plate that runs over its components.
    """

    name: str
    role: str
    size: int = 1
    values: range = range(0)
    plate: str | None = None


class Hierarchy(NamedTuple):
    """A program's plates and latent sites. By default, as in a family, sites are named by role.

    Attributes:
        plates: The names of the plates that run over the rows or the cases.
        all_waves: Whether the program must be run for all the waves at once, because it treats a
            wave by its position.
    """

    plates: tuple[str, ...] = ROW_PLATES
    latents: tuple[Latent, ...] = tuple(map(Latent, ROLES, ROLES))
    all_waves: bool = False

    @property
    def has_standard_names(self) -> bool:
        """Return whether the plates and the latent sites are named as the families name theirs."""
        alike = (site.name == site.role and site.size == 1 for site in self.of("class", "state"))
        named = (site.name == site.role for site in self.latents)
        return set(self.plates) <= set(ROW_PLATES) and all(alike) and all(named)

    def of(self, *roles: str) -> list[Latent]:
        """Return the sites with these roles, one role after another."""
        return [site for role in roles for site in self.latents if site.role == role]

    def is_single(self, role: str) -> bool:
        """Return whether the sites with this role have at most one component in all."""
        return sum(site.size for site in self.of(role)) <= 1

    def axis(self, site: Latent) -> str:
        """Return the name of the array dimension that runs over a discrete site's values."""
        return site.role if self.is_single(site.role) else f"value of {site.name!r}"

    def digits(self, role: str) -> np.ndarray:
        """Return, for each joint value of a discrete role, the index of each component's value."""
        sizes = [len(site.values) for site in self.of(role) for _ in range(site.size)]
        return np.indices(sizes).reshape(len(sizes), -1).T

    def on_axis(self, axis: str) -> tuple[str, np.ndarray | None]:
        """Return the role to which the array dimension `axis` belongs. If it is the dimension of
        one site among several, also return that site's digit in each joint value of the role."""
        for role in ("class", "state"):
            axes = [self.axis(site) for site in self.of(role) for _ in range(site.size)]
            if axis in axes and axis != role:
                return role, self.digits(role)[:, axes.index(axis)]
        return axis, None

    def by_site(self, given: dict[str, Any]) -> dict[str, Any]:
        """Replace the value of each role in `given` by the values of its sites."""
        found = {name: v for name, v in given.items() if name not in (*ROLES, STANDARD_TRAITS)}
        for key in given.keys() - found.keys():
            sites = self.of(key.removeprefix("standard "))
            values = _split(sites, given[key]) if sites else []
            if key in (STANDARD_TRAITS, "random_effects"):
                values = [partial(_located, value) for value in values]
            found |= {site.name: value for site, value in zip(sites, values, strict=True)}
        return found


def _split(sites: list[Latent], value: Any) -> list[Any]:
    """Return the part of a role's `value` that belongs to each of its `sites`."""
    ends, values = np.cumsum([site.size for site in sites]), sites[0].values
    if len(sites) == 1 and (ends[0] == 1 or not values):
        return [value + values.start if values.start else value]
    if values:
        ranges = [site.values for site in sites for _ in range(site.size)]
        sizes = np.array([*map(len, ranges)])
        strides = np.array(
            [min(prod(map(len, ranges[at + 1 :])), 2**31 - 1) for at in range(len(sizes))]
        )
        value = value // strides % sizes + np.array([values.start for values in ranges])
    return jnp.split(jnp.broadcast_to(value, ends[-1]), ends[:-1])


def _located(standard: Any, fn: Any) -> Any:
    """Transform `standard` normal values to the mean and covariance of the distribution `fn`."""
    standard, fn = filled(standard, fn.shape()), unwrapped(fn)
    if isinstance(fn, dist.Normal):
        return fn.loc + fn.scale * standard
    return fn.loc + (fn.scale_tril * standard[..., None, :]).sum(-1)
