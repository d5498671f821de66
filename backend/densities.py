"""A program's prior, and its density of one row whose latent variables are known."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.kernel import Rows
from latentzoo.backend.reader import SizedProgram
from latentzoo.backend.sites import Message


def log_prior(program: SizedProgram, sites: dict[str, Any], unconstrained: bool) -> Array:
    """With `unconstrained`, it is the density on the real line where NumPyro samples the sites, and
    so includes a Jacobian."""
    sampled = [site for site in program.parameter_sites(sites).values() if site["type"] == "sample"]
    return sum((site_log_prior(site, unconstrained) for site in sampled), jnp.zeros(()))


def constrain(
    program: SizedProgram, unconstrained: Params, names: Iterable[str]
) -> tuple[Params, Array]:
    """From the sample sites on the real line: the values of `names`, and the log prior."""
    found = program.parameter_sites({n: partial(_constrained, v) for n, v in unconstrained.items()})
    sampled = [site for site in found.values() if site["type"] == "sample"]
    terms = (site_log_prior(site, True, unconstrained.get(site["name"])) for site in sampled)
    total = sum(terms, jnp.zeros(()))
    return {name: found[name]["value"] for name in names}, total


@interpreted
def unconstrain(program: SizedProgram, sites: Params) -> Params:
    found = program.parameter_sites(sites)
    return {name: dist.biject_to(found[name]["fn"].support).inv(sites[name]) for name in sites}


def row_terms(
    program: SizedProgram, params: Params, latents: Params, row: Rows
) -> tuple[Array, Array]:
    """The log-densities of a row's answers given its `latents`, and of those latent variables."""
    found = program.run(params | latents, side=dict(row.side))
    own = [found[name] for name in program.outline.latents if name != "scores"]
    prior = sum((site["fn"].log_prob(site["value"]).sum() for site in own), jnp.zeros(()))
    return program.log_prob(program.unwrapped(found), row.values, row.answered), prior


def group_latents(program: SizedProgram, group: Any) -> Params:
    """The latent variables of a row in one class, in one state, or almost wholly of one type."""
    if "scores" in program.outline.latents:
        return {"scores": 0.9 * (jnp.arange(program.n_classes) == group) + 0.1 / program.n_classes}
    return {"class": group % program.n_classes, "state": group}


def _constrained(values: Array, fn: Any) -> Array:
    return dist.biject_to(fn.support)(values)


def site_log_prior(site: Message, with_jacobian: bool, unconstrained: Array | None = None) -> Array:
    fn, value = site["fn"], site["value"]
    total = (fn.log_prob(value) * (1 if site["scale"] is None else site["scale"])).sum()
    if site["is_observed"]:
        return total
    if not with_jacobian:
        return jnp.where(jnp.all(fn.support(value)), total, -jnp.inf)
    transform = dist.biject_to(fn.support)
    unconstrained = transform.inv(value) if unconstrained is None else unconstrained
    return total + transform.log_abs_det_jacobian(unconstrained, value).sum()
