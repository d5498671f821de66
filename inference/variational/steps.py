"""NumPyro's SVI as compiled steps, which batches share and checkpoints keep."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
from jaxtyping import Array
from numpyro.infer import SVI

from latentzoo.backend.coding import Params
from latentzoo.backend.reading.sites import alone
from latentzoo.inference.problems.base import Batch
from latentzoo.inference.running.vectorised import Step, call_once

PER_CALL = 50
"""Steps in one compiled call."""

_STEP_COST = 1e6  # of one of them, roughly, in the units of `Step.cost`

Build = Callable[[Any, Any, Any], SVI]
"""Takes what is static, what is fixed while the steps run, and the learning rate."""


def _initialised(
    build: Build, static: Any, fixed: Any, rate: Array, data: Batch, batch: Array
) -> tuple[SVI, Any]:
    """Build SVI and its state. That is done under `jit`, so that the data and the rate are not
    constants."""
    svi = build(static, fixed, rate)
    with warnings.catch_warnings():
        # The warning is about gradient noise, and this guide's ELBO has none.
        warnings.filterwarnings("ignore", ".*does not support models with discrete latent")
        return svi, svi.init(jax.random.PRNGKey(0), data.select(batch), len(batch) > 0)


@partial(jax.jit, static_argnums=(0, 1))
@alone
def begin(*settings: Any) -> Any:
    return _initialised(*settings)[1]


def run_steps(
    build: Build,
    static: Any,
    fixed: Any,
    rate: float,
    data: Batch,
    batches: np.ndarray,
    state: Any,
) -> tuple[Any, np.ndarray]:
    """Return the state after a step on each of the `batches`, and their losses."""
    step = Step(_steps, (build, static, batches.shape), data, _STEP_COST * len(batches))
    *leaves, losses = call_once(step, (fixed, rate, batches, state))
    return jax.tree.unflatten(jax.tree.structure(state), leaves), losses


@alone
def _steps(
    build: Build, static: Any, shape: tuple[int, ...], run: tuple, data: Batch
) -> tuple[Any, Array]:
    fixed, rate, batches, state = run
    svi, _ = _initialised(build, static, fixed, rate, data, batches[0])
    return jax.lax.scan(
        lambda now, batch: svi.stable_update(now, data.select(batch), len(batch) > 0),
        state,
        batches,
    )


def learnt_values(state: Any) -> Params:
    """Return the unconstrained values in an SVI state."""
    return adam(0.0).get_params(state.optim_state)


def adam(rate: Any) -> Any:
    import optax  # only when needed, as it is slow to import

    return numpyro.optim.optax_to_numpyro(optax.adam(rate))
