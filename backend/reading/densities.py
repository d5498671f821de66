"""A program's log prior, and its densities and means for one row with known latent variables."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.kernel import Rows
from latentzoo.backend.reading.hierarchy import PREVIOUS, STANDARD_TRAITS
from latentzoo.backend.reading.reader import SizedProgram
from latentzoo.backend.reading.sites import Message


def log_prior(program: SizedProgram, sites: dict[str, Any], unconstrained: bool) -> Array:
    """Return the log prior. With `unconstrained` it is the density on the real line, where NumPyro
    samples the sites, and so includes a Jacobian."""
    sampled = [site for site in program.parameter_sites(sites).values() if site["type"] == "sample"]
    return sum((site_log_prior(site, unconstrained) for site in sampled), jnp.zeros(()))


def constrain(
    program: SizedProgram, unconstrained: Params, names: Iterable[str]
) -> tuple[Params, Array]:
    """Return the parameters in `names` and the log prior, from unconstrained sample sites."""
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
    """Return log p(answers | latents) and log p(latents) for one row."""
    found = program.run(params | latents, side=dict(row.side))
    normal = [site.name for site in program.hierarchy.of("traits", "random_effects")]
    normals = [found[name] for name in normal if found.get(name, {}).get("type") == "sample"]
    prior = sum((site["fn"].log_prob(site["value"]).sum() for site in normals), jnp.zeros(()))
    answers = program.log_prob(program.unwrapped(found), row.values, row.answered)
    return answers, prior + membership(program, params, latents, row)


def responses(program: SizedProgram, params: Params, latents: Params, row: Rows) -> Array:
    """Return the probabilities and means of the answers, given the rest of the row."""
    fns = program.distributions(params, latents, row.side)
    return program.expectations(fns, row.values, row.answered)


def membership(program: SizedProgram, params: Params, latents: Params, row: Rows) -> Array:
    """Return the log-probability of a row's class and state. In a Markov chain, the state is
    evaluated as a first state, and the log-probability of the transition into it is added."""
    roles, side = program.outline.latents.keys() & {"class", "state"}, dict(row.side)
    terms = [program.log_prob_of(role, params | latents, side) for role in sorted(roles)]
    if program.has_chain:
        moves = program.transitions(params, latents, side)
        terms.append(jnp.log(moves[latents[PREVIOUS], latents["state"]] + 1e-30))
    return sum(terms, jnp.zeros(()))


def n_combinations(program: SizedProgram) -> int:
    """Return the number of combinations of a class, a state and any previous state."""
    states = program.outline.latents.get("state", 1) ** (1 + program.has_chain)
    return states * (1 if program.class_is_first_state else program.n_classes)


def group_latents(program: SizedProgram, group: Any, standard: Any = None) -> Params:
    """Return the latent variables of a row in class or state number `group`, or for LLS almost
    wholly of that type. As `group` rises, it runs through all the `n_combinations`. Any `standard`
    normal values give the traits, and then the random effects."""
    if "scores" in program.outline.latents:
        return {"scores": 0.9 * (jnp.arange(program.n_classes) == group) + 0.1 / program.n_classes}
    n_states, latents = program.n_states, {"class": group % program.n_classes}
    if "state" in program.outline.latents:
        rest, state = divmod(group, n_states)
        rest, member = divmod(rest, program.outline.latents.get("class", 1))
        latents = {"class": (state + member) % program.n_classes, "state": state}
        latents |= {PREVIOUS: rest % n_states} if program.has_chain else {}
    if standard is None:
        return latents
    traits, effects = standard[..., : program.n_traits], standard[..., program.n_traits :]
    return latents | {STANDARD_TRAITS: traits, "random_effects": effects}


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
