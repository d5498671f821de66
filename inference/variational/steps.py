"""NumPyro's SVI as compiled steps, which batches can share and checkpoints can save."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array
from numpyro.infer import SVI
from numpyro.infer.svi import SVIState

from latentzoo.backend.coding import Params
from latentzoo.backend.reading.sites import alone
from latentzoo.inference.running.vectorised import Step, call_once

PER_CALL = 50
"""The number of steps in one compiled call."""

_STEP_COST = 1e6  # the rough `Step.cost` of one SVI step


def first_state(values: Params, seed: int = 0) -> SVIState:
    """Return the state of an SVI whose `param` sites begin at these `values`."""
    return SVIState(adam(0.0).init(values), None, jax.random.PRNGKey(seed))


def run(
    build: Callable[..., SVI],
    static: tuple,
    given: tuple,
    data: Any,
    batches: np.ndarray,
    state: SVIState,
) -> tuple[SVIState, np.ndarray]:
    """Return the state after a step on each of the `batches`, and their losses.

    The SVI is `build(*static, *given)`. It is built under `jit`, so that what is `given`, such as
    the learning rate, is not a constant. Its model and guide take `data` and a batch's row indices.
    """
    step = Step(_steps, (build, static), data, _STEP_COST * len(batches))
    *leaves, losses = call_once(step, (given, batches, state))
    return jax.tree.unflatten(jax.tree.structure(state), leaves), losses


@alone
def _steps(build: Callable[..., SVI], static: tuple, call: tuple, data: Any) -> tuple[Any, Array]:
    given, batches, state = call
    svi = build(*static, *given)
    with warnings.catch_warnings():
        # The warning is about gradient noise, and this guide's ELBO has none.
        warnings.filterwarnings("ignore", ".*does not support models with discrete latent")
        svi.init(state.rng_key, data, batches[0], init_params=learnt_values(state))
    return jax.lax.scan(lambda now, picks: svi.stable_update(now, data, picks), state, batches)


def learnt_values(state: SVIState) -> Params:
    """Return the unconstrained values in an SVI state."""
    return adam(0.0).get_params(state.optim_state)


def adam(rate: Any, ramp: int = 1) -> Any:
    """Return Adam, with a learning rate that rises to `rate` over the first `ramp` steps."""
    import optax  # only when needed, as it is slow to import

    optimizer = optax.adam(lambda step: rate * jnp.minimum(1, (step + 1) / ramp))
    return numpyro.optim.optax_to_numpyro(optimizer)
