"""Draws from a program's prior, and its density at other draws."""

from collections import defaultdict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading.densities import site_log_prior
from latentzoo.backend.reading.sites import parameter_of, unwrapped
from latentzoo.data.messages import listing
from latentzoo.inference.draws import stack, unstack

_AT_ONCE = 256  # draws in each call, so that any number of draws needs only one compilation


def prior_draws(program: SizedModel, count: int, seed: int) -> Params:
    """Draw parameters from the prior, along a leading dimension, with no relabelling or
    rotation."""
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.tree.map(np.asarray, _sample(program, False, keys))


def prior_points(program: SizedModel, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from the prior, and return one row of unconstrained site values for each draw."""
    keys = jax.random.split(jax.random.key(rng.integers(2**31)), _AT_ONCE * -(-count // _AT_ONCE))
    parts = [_sample(program, True, part) for part in keys.reshape(-1, _AT_ONCE)]
    points, is_exact = jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)
    if rounded := [name for name, exact in is_exact.items() if exact.mean() < 0.98]:
        raise ValueError(
            f"The prior of {listing(rounded)} has much of its mass within rounding error of the "
            "edge of its range, as a Dirichlet does with a concentration below about 0.2, so it "
            "cannot be integrated over. For a sparse mixture, use lz.occupied_classes."
        )
    return points


def log_priors(program: SizedModel, draws: Params) -> dict[str, np.ndarray]:
    """Return each draw's log prior density by parameter, summed over that parameter's sites."""
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(()))
    sites = stack([*map(program.sites, unstack(draws))])
    for site, values in _log_priors(program, sites).items():
        totals[parameter_of(site)] = totals[parameter_of(site)] + np.asarray(values)
    return dict(totals)


# XLA takes seconds to optimise NumPyro's samplers, which is more than it saves on the draws.
@partial(jax.jit, static_argnums=(0, 1), compiler_options={"xla_backend_optimization_level": 0})
def _sample(program: SizedModel, on_real_line: bool, keys: Array) -> Any:
    """Draw the parameters from the prior. If `on_real_line`, return the unconstrained site values
    instead, with the share of each site's values that transforming back would recover."""

    def draw(name: str, key: Array, fn: Any) -> Array:
        try:
            if not isinstance(unwrapped(fn), dist.MaskedDistribution):
                return fn.sample(key)
        except NotImplementedError:
            pass
        raise ValueError(f"The prior of {name!r} is improper, so it cannot be sampled.")

    def one(key: Array) -> Any:
        keys = zip(names := program.sample_sites, jax.random.split(key, len(names)), strict=True)
        found = program.parameter_sites({n: partial(draw, n, key) for n, key in keys})
        sampled = {name: site for name, site in found.items() if site["type"] == "sample"}
        if factors := [n for n, s in sampled.items() if s["is_observed"] or s["scale"] is not None]:
            raise ValueError(
                f"A prior with the scaled site or factor {listing(factors)} is not normalised, "
                "so it cannot be sampled."
            )
        if not on_real_line:
            return {name: found[name]["value"] for name in program.names}
        maps = {name: dist.biject_to(site["fn"].support) for name, site in sampled.items()}
        free = {name: maps[name].inv(site["value"]) for name, site in sampled.items()}
        is_exact = {
            name: jnp.isclose(maps[name](free[name]), site["value"], 1e-2, 1e-300).mean()
            for name, site in sampled.items()
            if site["value"].size and free[name].shape != site["value"].shape
        }
        return ravel_pytree(free)[0], is_exact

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
