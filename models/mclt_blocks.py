"""What MCLT's parameters say about each block."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import expit

from latentzoo.models.coding import AnyArray
from latentzoo.models.family import Params
from latentzoo.models.mclt_limits import logit_variances


def block_effects(params: Params, cases: AnyArray) -> tuple[Array, Array]:
    """(row,): the mean and variance of the effect. An unknown block has those of all together."""
    means, variances = params["block_means"], params["block_variances"]
    cases = np.array([-1], np.int32) if cases is None else cases
    overall = variances.mean() + means.var()
    return jnp.append(means, means.mean())[cases], jnp.append(variances, overall)[cases]


def median_probabilities_over_blocks(params: Params) -> np.ndarray:
    """(class, item): the paper's pi*(0)."""
    return expit(_mean_logits(params)).mean(1)


def probabilities_by_block(params: Params) -> np.ndarray:
    """(block, item): the probability of a 1. In a class and block, a logit is simply normal."""
    means = _mean_logits(params)
    own = np.outer(params["block_variances"], params["block_slopes"] ** 2)
    deviations = np.sqrt(logit_variances(params)[:, None] + own)
    nodes = np.linspace(-6, 6, 19 + 8 * int(deviations.max()))
    masses = np.exp(-(nodes**2) / 2)
    total = sum(
        mass * expit(means + deviations * node) for node, mass in zip(nodes, masses, strict=True)
    )
    return np.tensordot(params["weights"], total, 1) / masses.sum()


def _mean_logits(params: Params) -> np.ndarray:
    """(class, block, item)"""
    of_blocks = np.outer(params["block_means"], params["block_slopes"])
    return (params["means"] @ params["slopes"].T)[:, None] + of_blocks
