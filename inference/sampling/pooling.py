"""One posterior from the draws at each mode, in their right proportions."""

from typing import Any

import numpy as np

from latentzoo.inference.draws import concatenate, flatten, take, unflatten
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.priors import log_priors
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.sampling.diagnostics import LEAST_CHECKED, diagnose, without_empty_classes
from latentzoo.inference.sampling.modes import Modes
from latentzoo.inference.sampling.shares import Shares, estimate_shares

_LARGE_ERROR = 0.05  # of a share


def pool(
    problem: BaseProblem,
    search: Search,
    modes: Modes,
    runs: list[dict[str, Any]],
    shape: tuple[int, int],
    chained: bool = True,
    exact: bool = True,
    superchains: int = 0,
) -> Outcome:
    """Make draws of this (chain, draw) `shape`, from each mode's run of "params" and statistics.

    Each chain takes its share of draws from each mode, in their order but interleaved at random.
    If they are `chained`, their mixing is checked within each mode. The shares can be
    trusted only if the draws are `exact`.
    """
    alignment, rng = modes.alignment, problem.rng(16)
    draws = [run["params"] for run in runs]
    stats = concatenate([flatten({n: v for n, v in run.items() if n != "params"}) for run in runs])
    flat = concatenate([*map(flatten, draws)])
    if problem.program.model._oblique:  # the prior is of the axes in which they were sampled
        stats["lprior"] = sum(log_priors(problem.program, flat).values())
    found = Shares(np.zeros(1, int), np.ones(1), np.zeros(1), np.zeros(np.prod(shape), int))
    if len(runs) > 1:
        found = estimate_shares(modes, draws, rng)
    if not exact and len(found.leaders) > 1:
        found = found._replace(errors=found.errors + np.inf)
    order = np.argsort(-found.shares, kind="stable")
    counts = _whole(found.shares[order], shape[1])

    parts, picks, warnings, converged = [], [], list[str](), True
    for at, count in zip(order, counts, strict=True):
        if not count:
            continue
        mode = modes.each[found.leaders[at]]
        places = np.flatnonzero(found.of_draw == found.leaders[at])
        of_mode = np.resize(places, (shape[0], max(1, len(places) // shape[0])))
        aligned, _ = alignment.posterior(take(flat, of_mode), mode.params)
        if chained and found.shares[at] >= LEAST_CHECKED:
            reported, size = problem.program.report(aligned), problem.weights.sum()
            judged = without_empty_classes(reported, problem.program.dims, size)
            mixed, notes = diagnose(judged, found.shares[at], superchains)
            place = f"At optimum {mode.optimum}: " * (len(order) > 1)
            converged, warnings = converged and mixed, warnings + [place + note for note in notes]
        kept = np.linspace(0, of_mode.shape[1] - 1, count).round().astype(int)
        parts.append(take(aligned, np.s_[:, kept]))
        picks.append(of_mode[:, kept])

    of_draw = np.repeat(range(len(parts)), counts[counts > 0])
    shuffled = rng.permuted(np.broadcast_to(of_draw, shape), axis=1)
    index = np.arange(shape[0])[:, None], shuffled.argsort(1, kind="stable").argsort(1)
    interleaved = flatten(take(concatenate(parts, 1), index))
    joined, mean = alignment.together(interleaved, shuffled.ravel())
    optima = np.array([modes.each[leader].optimum for leader in found.leaders[order]])
    stats = take(stats, np.hstack(picks)[index])
    if len(order) > 1:
        stats["optimum"] = optima[counts > 0][shuffled]
    warnings += [*filter(None, [modes.left_out]), *_uncertain(found)]
    errors = [float(error) if np.isfinite(error) else None for error in found.errors[order]]
    return Outcome(
        mean,
        converged,
        *search.record(),
        draws=unflatten(joined, shape),
        sample_stats=stats,
        warnings=(*warnings, *search.warnings),
        modes=[*map(list, zip(optima.tolist(), found.shares[order].tolist(), errors, strict=True))],
    )


def _whole(shares: np.ndarray, total: int) -> np.ndarray:
    """Return whole numbers in these proportions that sum to the `total`."""
    return np.diff((np.cumsum(shares) * total).round().astype(int), prepend=0)


def _uncertain(found: Shares) -> list[str]:
    if (error := found.errors.max()) <= _LARGE_ERROR:
        return []
    known = f"are known only to about {error:.2f}"
    if np.isinf(error):
        known = "could not be estimated, so they are drawn in proportions that may be far off"
    return [
        f"The posterior has {len(found.shares)} modes, whose shares {known}. Raise draws=, or fit "
        "fewer classes, and see fit.modes."
    ]
