"""Criteria from rows that a fit has not seen, on the scale of the deviance."""

import warnings

import numpy as np
import xarray as xr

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

    draws = fit.to_arviz()
    # A row without answers has a log-likelihood of 0 under every draw, which ArviZ cannot smooth.
    terms = draws.log_likelihood["responses"]
    terms = terms[..., np.ptp(terms.to_numpy(), axis=(0, 1)) > 1e-9].to_dataset()
    if isinstance(draws, xr.DataTree):
        draws = xr.DataTree.from_dict({"posterior": draws["posterior"], "log_likelihood": terms})
    else:
        draws = az.InferenceData(posterior=draws.posterior, log_likelihood=terms)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # its warning cannot name the model
        found = az.loo(draws, pointwise=True, reff=1.0)
    if doubtful := int((np.asarray(found.pareto_k) > 0.7).sum()):
        warn(f"LOO is unreliable for {doubtful} row(s) under {fit.model!r}; use 'held_out'.")
    return -2 * float(found.elpd if hasattr(found, "elpd") else found.elpd_loo)
