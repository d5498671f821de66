"""Draws from a program's prior, and its density at other draws."""

from collections import defaultdict
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading.densities import site_log_prior
from latentzoo.backend.reading.sites import parameter_of
from latentzoo.data.messages import listing
from latentzoo.inference.draws import stack, unstack


def prior_draws(program: SizedModel, count: int, seed: int) -> Params:
    """Draw parameters from the prior, along one leading axis. They are neither relabelled nor
    rotated."""
    try:
        found = _sample(program, jax.random.split(jax.random.key(seed), count))
    except NotImplementedError as error:
        raise ValueError("An improper prior cannot be sampled. Use proper ones.") from error
    return jax.tree.map(np.asarray, found)


def log_priors(program: SizedModel, draws: Params) -> dict[str, np.ndarray]:
    """Return each draw's log-density at each sample site, under the name of that site's
    parameter."""
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(()))
    sites = stack([*map(program.sites, unstack(draws))])
    for site, values in _log_priors(program, sites).items():
        totals[parameter_of(site)] = totals[parameter_of(site)] + np.asarray(values)
    return dict(totals)


@partial(jax.jit, static_argnums=0)
def _sample(program: SizedModel, keys: Array) -> Params:
    def one(key: Array) -> Params:
        keys = zip(names := program.sample_sites, jax.random.split(key, len(names)), strict=True)
        found = program.parameter_sites({n: lambda fn, key=key: fn.sample(key) for n, key in keys})
        if factors := [n for n, s in found.items() if s["type"] == "sample" and s["is_observed"]]:
            raise ValueError(f"A prior with the factor {listing(factors)} cannot be sampled.")
        return {name: found[name]["value"] for name in program.names}

    return jax.vmap(one)(keys)


@interpreted
def _log_priors(program: SizedModel, sites: Params) -> Params:
    def one(draw: Params) -> Params:
        found = program.parameter_sites(draw)
        sampled = {name: site for name, site in found.items() if site["type"] == "sample"}
        return {
            name: site_log_prior(site, False)
            for name, site in sampled.items()
            if site["is_observed"] or not program.is_constant(name)
        }

    return jax.vmap(one)(sites)
