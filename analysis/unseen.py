"""Criteria from rows that a fit has not seen, on the scale of the deviance."""

import warnings

import numpy as np

from latentzoo.data.messages import warn
from latentzoo.inference.fitting import fit_quietly
from latentzoo.inference.result import Fit


def held_out(fit: Fit, folds: int, progress: bool) -> float:
    """Cross-validate over whole respondents or cases. The fit's seed sets the folds."""
    units, rng = fit._units, np.random.default_rng([fit.seed, 8])
    counts = units.counts
    if folds > counts.sum():
        raise ValueError(f"folds={folds} is more than the {counts.sum()} {units.name}s.")
    shared = rng.multinomial(counts - counts % folds, np.full(folds, 1 / folds))
    # Whatever is left over is dealt out in turn, so that no fold is empty.
    rest = rng.permutation(np.repeat(np.arange(len(counts)), counts % folds))
    np.add.at(shared, (rest, np.arange(len(rest)) % folds), 1)
    total = 0.0
    for hidden in shared.T * (units.weights / np.maximum(counts, 1)):
        seen = fit._reweighted(np.maximum(units.weights - hidden, 0))
        refit = fit_quietly(fit.model, seen, fit.method, fit.seed, progress, fit._options)
        total += hidden @ refit.score_samples().to_numpy()
    return -2 * float(total)


def loo(fit: Fit) -> float:
    """Pareto-smoothed leave-one-out, by ArviZ."""
    import arviz as az

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # its warning cannot name the model
        found = az.loo(fit.to_arviz(), pointwise=True, reff=1.0)
    if doubtful := int((np.asarray(found.pareto_k) > 0.7).sum()):
        warn(f"LOO is unreliable for {doubtful} row(s) under {fit.model!r}; use 'held_out'.")
    return -2 * float(found.elpd if hasattr(found, "elpd") else found.elpd_loo)
