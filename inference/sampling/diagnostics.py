"""Whether a sampler's draws can be trusted."""

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.backend.coding import Params
from latentzoo.inference.draws import leading_shape

MIXED_SLOWLY = "The chains mixed slowly"

LEAST_CHECKED = 0.02
"""The least share of the posterior at which a mode's mixing is checked."""

_LEAST_SHOWN = 0.1  # a smaller mode leaves too few draws in the result for a steady R-hat


def mixing(draws: np.ndarray) -> pd.DataFrame:
    """ArviZ's rank-normalised R-hat and bulk ESS for each column of (chain, draw, parameter).

    A parameter that is fixed, such as the weight of a single class, has neither.
    """
    import arviz as az

    if len(draws) == 1:  # R-hat needs two chains, and halves will do
        half = draws.shape[1] // 2
        draws = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    table = pd.DataFrame(np.nan, index=range(draws.shape[-1]), columns=["ess_bulk", "r_hat"])
    moving = np.ptp(draws, axis=(0, 1)) > 0 if draws.shape[1] >= 4 else np.zeros(len(table), bool)
    if moving.any():
        data = xr.Dataset({"x": (("chain", "draw", "parameter"), draws[..., moving])})
        table.loc[moving, "ess_bulk"] = az.ess(data, method="bulk")["x"].to_numpy()
        table.loc[moving, "r_hat"] = az.rhat(data)["x"].to_numpy()
    return table


def mixing_within(draws: np.ndarray, modes: np.ndarray | None) -> pd.DataFrame:
    """The worst `mixing` within any of the (chain, draw) `modes`. Across them it would flatter,
    since every chain has the same shares of them in a random order."""
    if modes is None:
        return mixing(draws)
    tables = [
        mixing(draws[modes == mode].reshape(len(draws), -1, draws.shape[-1])) / [share, 1]
        for mode in np.unique(modes)
        if (share := (modes == mode).mean()) >= _LEAST_SHOWN
    ]
    worst = pd.concat(tables).groupby(level=0)
    return worst.agg({"ess_bulk": "min", "r_hat": "max"})


def diagnose(draws: Params, share: float = 1) -> tuple[bool, list[str]]:
    """Whether the chains converged, and any warning. A mode with a small `share` of the posterior
    needs fewer effective draws."""
    leading = leading_shape(draws, 2)
    table = mixing(np.concatenate([v.reshape(*leading, -1) for v in draws.values()], axis=-1))
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    converged = bool(r_hat <= 1.05 and ess >= 50 * share)
    if converged and r_hat <= 1.01 and ess >= 100 * leading[0] * share:
        return True, []
    figures = f"the largest R-hat is {r_hat:.3f} and the smallest bulk ESS {ess:.0f}"
    return converged, [
        f"{MIXED_SLOWLY if converged else 'The chains did not converge'}: "
        f"{'they are too short to judge' if np.isnan(r_hat) else figures}. Raise draws= and "
        "warmup=, or fit fewer classes or traits."
    ]


def diagnose_trajectories(
    stats: dict[str, np.ndarray], max_tree_depth: int
) -> tuple[bool, list[str]]:
    """Whether NUTS could follow the posterior, and any warnings."""
    diverged, warnings = stats["diverging"], []
    if diverged.any():
        warnings.append(
            f"{diverged.sum()} of {diverged.size} transitions diverged. Raise target_accept=."
        )
    if (share := (stats["n_steps"] >= 2**max_tree_depth - 1).mean()) > 0.1:
        warnings.append(f"{share:.0%} of transitions stopped at max_tree_depth={max_tree_depth}.")
    return bool(diverged.mean() <= 0.05), warnings
