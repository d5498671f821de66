"""The M-step of MCLT's variational EM.

The paper's updates of the covariances and block variances leave out the scatter of the posterior
means, and collapse. These include it.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend import linalg
from latentzoo.backend.coding import Params
from latentzoo.inference.tuning import mclt_limits, structure_step
from latentzoo.inference.tuning.canonical_axes import block_unit
from latentzoo.inference.tuning.mclt_limits import LOGIT_LIMIT, VARIANCE_FLOOR
from latentzoo.inference.tuning.rows import Statistics

_CYCLES = 5  # of an iterative structure; each step goes on from where the last one stopped
_RIDGE = 1e-12  # the mass that keeps an emptied class or block where it was


def maximize(params: Params, sums: Statistics, structure: Array) -> tuple[Params, Array]:
    """Return the M-step's parameters, and the shift of each class's traits that they include."""
    n_traits = params["means"].shape[1]
    linear, quadratic = sums.linear, 2 * sums.quadratic
    matrices = quadratic[..., 1:, 1:].sum(0) + _RIDGE * np.eye(linear.shape[-1] - 1)
    inverses, _ = linalg.invert(jnp.moveaxis(matrices, 0, -1)[None])
    joint = linalg.apply(inverses, linear[..., 1:].sum(0).T[None])[0].T
    slopes = joint[:, :n_traits]

    # EM cannot move a mean along a direction of little variance. Shifting all of a class's
    # traits at once can, and is one more conditional maximum of the same bound.
    residuals = linear[..., 0] - (quadratic[..., 0, 1:] * joint).sum(-1)
    curvatures = (quadratic[..., :1, 0] * slopes).mT @ slopes + _RIDGE * np.eye(n_traits)
    inverses, _ = linalg.invert(curvatures[..., None])
    shift = linalg.apply(inverses, (residuals @ slopes)[..., None])[..., 0]

    traits, sizes = slice(1, n_traits + 1), sums.moments[:, 0, 0] + _RIDGE
    means = (sums.moments[:, 0, traits] + _RIDGE * params["means"]) / sizes[:, None]
    before = params["covariances"] + _squares(params["means"])
    second = (sums.moments[:, traits, traits] + _RIDGE * before) / sizes[:, None, None]
    scatters = mclt_limits.raised_to_floor(second - _squares(means), slopes)
    updated = mclt_limits.split_slopes(joint, n_traits) | {
        "means": means + shift,
        "covariances": structure_step.constrain(
            structure, scatters, sizes, params["covariances"], _CYCLES, 1e-9
        ),
    }
    if sums.by_block is not None:
        updated |= _block_effects(params, sums.by_block, updated["block_slopes"])
    return updated, jnp.pad(shift, ((0, 0), (0, joint.shape[1] - n_traits)))


def rates(params: Params) -> Params:
    """Return EM's rates of convergence for the blocks, from the reliability of a row's block
    effect."""
    if "block_means" not in params:
        return {}
    signal = params["block_variances"] * 0.2 * (params["block_slopes"] ** 2).sum()
    reliability = signal / (1 + signal)
    return {"block_means": reliability, "block_variances": reliability**2}


def _block_effects(params: Params, by_block: Array, block_slopes: Array) -> Params:
    unit, before = block_unit(block_slopes), params["block_means"]
    sizes = by_block[:, 0] + _RIDGE
    first = (by_block[:, 1] + _RIDGE * before) / sizes
    second = (by_block[:, 2] + _RIDGE * (before**2 + params["block_variances"])) / sizes
    means = jnp.clip(first, -LOGIT_LIMIT / unit, LOGIT_LIMIT / unit)
    variances = unit**2 * (second - 2 * means * first + means**2)
    variances = jnp.clip(variances, VARIANCE_FLOOR, LOGIT_LIMIT**2) / unit**2
    return {"block_means": means, "block_variances": variances}


def _squares(means: Array) -> Array:
    return means[:, :, None] * means[:, None]
