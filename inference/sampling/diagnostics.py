"""Diagnostics of convergence for a sampler's draws.

R-hat and the effective sample sizes (ESS) are those of Vehtari and others (2021), as in ArviZ. They
are computed here for all parameters at once, since ArviZ takes longer than sampling a small model.
Nested R-hat is that of Margossian and others (2024).
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import fft, special

from latentzoo.backend.coding import Params
from latentzoo.inference.draws import leading_shape

MIXED_SLOWLY = "The chains mixed slowly"

LEAST_CHECKED = 0.02
"""The least share of the posterior at which a mode's mixing is checked."""

_LEAST_SHOWN = 0.1  # a smaller mode leaves too few draws in the result for a steady R-hat
_OFTEN_EMPTY = 0.1  # a class that is empty in this share of the draws is not judged
_MANY_CHAINS = 16
_SHORT_CHAIN = 500  # draws
_CELLS = 2**16  # values that are ranked at once, few enough for the processor's cache


def n_superchains(chains: int, draws: int) -> int:
    """Return into how many sets with a common start "hmc" divides its chains, or 0 for none.

    Many short chains are each too noisy for R-hat, which then compares the sets instead.
    """
    if chains < _MANY_CHAINS or draws >= _SHORT_CHAIN:
        return 0
    return next((number for number in range(4, chains) if chains % number == 0), 0)


def mixing(draws: np.ndarray, superchains: int = 0, tail: bool = False) -> pd.DataFrame:
    """Return the bulk ESS, R-hat and if asked the `tail` ESS of (chain, draw, parameter) draws.

    A parameter that is fixed, such as the weight of a single class, has none of them.
    """
    columns = ["ess_bulk", "r_hat", "ess_tail"][: 2 + tail]
    table, half = np.full((draws.shape[-1], len(columns)), np.nan), draws.shape[1] // 2
    moving = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0) if half > 1 else np.arange(0)
    size = max(1, _CELLS // (len(draws) * draws.shape[1]))
    for first in range(0, len(moving), size):
        values = np.moveaxis(draws[..., (some := moving[first : first + size])], -1, 0)
        halves = np.stack([values[..., :half], values[..., -half:]], 2).reshape(len(some), -1, half)
        scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, (1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):
            table[some, 0] = _ess(scores)
            table[some, 1] = np.fmax(_r_hat(scores, superchains), _r_hat(folded, superchains))
            if tail:
                ends = np.quantile(values, [0.05, 0.95], (1, 2), keepdims=True)
                table[some, 2] = np.fmin(*(_ess(1.0 * (halves <= end)) for end in ends))
    return pd.DataFrame(table, columns=columns)


def mixing_within(
    draws: np.ndarray, modes: np.ndarray | None, superchains: int = 0
) -> pd.DataFrame:
    """Return the worst `mixing` within any mode, given each draw's mode in `modes`. Mixing across
    modes would look too good, since every chain has the same shares of them in a random order."""
    if modes is None:
        return mixing(draws, superchains, True)
    tables = [
        mixing(draws[modes == mode].reshape(len(draws), -1, draws.shape[-1]), superchains, True)
        / [share, 1, share]
        for mode in np.unique(modes)
        if (share := (modes == mode).mean()) >= _LEAST_SHOWN
    ]
    worst = pd.concat(tables).groupby(level=0)
    return worst.agg({"ess_bulk": "min", "r_hat": "max", "ess_tail": "min"})


def without_empty_classes(
    draws: Params, dims: Mapping[str, tuple[str, ...]], size: float
) -> Params:
    """Put 0 for the parameters of any class that is often empty, as in a sparse mixture, so that
    their mixing is not judged. A class is empty if its expected size is under one row or case."""
    if len(dims.get("weights", ())) != 1:
        return draws
    (axis,), kept = dims["weights"], (draws["weights"] * size < 1).mean((0, 1)) < _OFTEN_EMPTY

    def masked(name: str) -> np.ndarray:
        shape = [len(kept) if dim == axis else 1 for dim in dims[name]]
        return draws[name] * kept.reshape(shape) if axis in dims[name] else draws[name]

    return draws if kept.all() or not kept.any() else {name: masked(name) for name in draws}


def diagnose(draws: Params, share: float = 1, superchains: int = 0) -> tuple[bool, list[str]]:
    """Return whether the chains converged, and any warning. A mode with a small `share` of the
    posterior needs fewer effective draws."""
    leading = leading_shape(draws, 2)
    columns = np.concatenate([values.reshape(*leading, -1) for values in draws.values()], axis=-1)
    table = mixing(columns, superchains)
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    converged = bool(r_hat <= 1.05 and ess >= 50 * share)
    if converged and r_hat <= 1.01 and ess >= 100 * (superchains or leading[0]) * share:
        return True, []
    name = "nested R-hat" if superchains else "R-hat"
    figures = f"the largest {name} is {r_hat:.3f} and the smallest bulk ESS {ess:.0f}"
    return converged, [
        f"{MIXED_SLOWLY if converged else 'The chains did not converge'}: "
        f"{'they are too short to judge' if np.isnan(r_hat) else figures}. Raise draws= and "
        "warmup=, or fit fewer classes or traits."
    ]


def diagnose_trajectories(
    stats: dict[str, np.ndarray], max_tree_depth: int
) -> tuple[bool, list[str]]:
    """Return whether NUTS could follow the posterior, and any warnings."""
    diverged, warnings = stats["diverging"], []
    if diverged.any():
        warnings.append(
            f"{diverged.sum()} of {diverged.size} transitions diverged. Raise target_accept=."
        )
    if (share := (stats["n_steps"] >= 2**max_tree_depth - 1).mean()) > 0.1:
        warnings.append(f"{share:.0%} of transitions stopped at max_tree_depth={max_tree_depth}.")
    return bool(diverged.mean() <= 0.05), warnings


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Replace (parameter, chain, draw) values by normal scores, giving ties their mean rank."""
    flat = chains.reshape(len(chains), -1)
    size = flat.shape[1]
    order = (flat.argsort(1) + size * np.arange(len(flat))[:, None]).ravel()
    differs = np.diff(flat.ravel()[order], prepend=np.nan) != 0
    differs[::size] = True
    firsts = np.flatnonzero(differs)
    lengths = np.diff(firsts, append=flat.size)
    quantiles = special.ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(flat.size)
    scores[order] = quantiles[2 * (firsts % size) + lengths - 1].repeat(lengths)
    return scores.reshape(chains.shape)


def _r_hat(chains: np.ndarray, superchains: int) -> np.ndarray:
    """Return the R-hat of (parameter, chain, draw) values, nested if there are `superchains`."""
    means, within = chains.mean(-1), chains.var(-1, ddof=1).mean(-1)
    if not superchains:
        return np.sqrt(1 - 1 / chains.shape[-1] + means.var(-1, ddof=1) / within)
    means = means.reshape(len(means), superchains, -1)
    return np.sqrt(1 + means.mean(-1).var(-1, ddof=1) / (within + means.var(-1, ddof=1).mean(-1)))


def _ess(chains: np.ndarray) -> np.ndarray:
    """Return the ESS of (parameter, chain, draw) values, by Geyer's initial monotone sequence."""
    means, length, size = chains.mean(-1, keepdims=True), chains.shape[-1], chains[0].size
    spectra = fft.rfft(chains - means, padded := fft.next_fast_len(2 * length, True))
    power = (spectra.real**2 + spectra.imag**2).mean(1)
    covariances = fft.irfft(power, padded)[:, :length] / length
    variance = covariances[:, :1] + means.var(1, ddof=1)
    correlations = 1 - (covariances[:, :1] * length / (length - 1) - covariances) / variance
    correlations[:, 0] = 1
    pairs = correlations[:, : 2 * max((length - 1) // 2, 1)].reshape(len(chains), -1, 2)
    sums = pairs.sum(-1)
    counted = np.logical_and.accumulate(sums[:, :-1] > 0, axis=1)
    total = (np.minimum.accumulate(sums[:, :-1], axis=1) * counted).sum(1)
    even, odd = pairs[np.arange(len(pairs)), counted.sum(1)].T
    last = np.where((even > 0) | (even + odd >= 0), even, 0)
    time = np.maximum(2 * total + last - 1, 1 / np.log10(size))
    return size / np.where(variance[:, 0] > 0, time, 1)
