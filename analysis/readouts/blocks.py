"""What MCLT's parameters say about each block."""

import numpy as np
from scipy.special import expit

from latentzoo.backend.coding import Params
from latentzoo.inference.tuning.mclt_limits import logit_variances


def median_probabilities_in_blocks(params: Params, adjusted: bool) -> np.ndarray:
    """Return the (class, item) probabilities at a block effect of 0 or, if `adjusted`, the
    block-adjusted probabilities that the MCLT paper calls pi*(0)."""
    if adjusted:
        return expit(_mean_logits(params)).mean(1)
    return expit(params["means"] @ params["slopes"].T)


def probabilities_by_block(params: Params) -> np.ndarray:
    """Return the (block, item) probabilities of a 1. Each is an integral over the logit, which is
    normal within a class and a block."""
    means = _mean_logits(params)
    by_block = np.outer(params["block_variances"], params["block_slopes"] ** 2)
    deviations = np.sqrt(logit_variances(params)[:, None] + by_block)
    nodes = np.linspace(-6, 6, 19 + 8 * int(deviations.max()))
    masses = np.exp(-(nodes**2) / 2)
    total = sum(
        mass * expit(means + deviations * node) for node, mass in zip(nodes, masses, strict=True)
    )
    return np.tensordot(params["weights"], total, 1) / masses.sum()


def _mean_logits(params: Params) -> np.ndarray:
    """Return the mean logits, as (class, block, item)."""
    of_blocks = np.outer(params["block_means"], params["block_slopes"])
    return (params["means"] @ params["slopes"].T)[:, None] + of_blocks
