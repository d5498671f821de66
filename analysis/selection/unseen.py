"""Criteria from rows that a fit has not seen, on the scale of the deviance."""

import numpy as np

from latentzoo.data.responses import Responses
from latentzoo.inference.batch import fit_all
from latentzoo.inference.estimation import Request
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.resources import Resources


def held_out(fits: list[Fit], folds: int, resources: Resources) -> list[float | Exception]:
    """Cross-validate fits to one table, with one seed. A failed refit gives its error instead."""
    kinds = {fit._units.name: fit for fit in fits}
    splits = {name: _split(fit, folds) for name, fit in kinds.items()}
    requests = [Request.like(fit, seen) for fit in fits for seen, _ in splits[fit._units.name]]
    refits, scores = iter(fit_all(requests, resources, "Folds")), list[float | Exception]()
    for fit in fits:
        refitted = [(next(refits), hidden) for _, hidden in splits[fit._units.name]]
        errors = [refit for refit, _ in refitted if isinstance(refit, Exception)]
        terms = (
            w @ refit.score_samples().to_numpy() for refit, w in refitted if isinstance(refit, Fit)
        )
        scores.append(errors[0] if errors else -2 * float(sum(terms)))
    return scores


def _split(fit: Fit, folds: int) -> list[tuple[Responses, np.ndarray]]:
    """Return, for each fold of rows, cases or clusters, the data without it and its units'
    weights."""
    units, rng = fit._units, np.random.default_rng([fit.seed, 8])
    hidden = map(units.reweighted, units.dealt(folds, rng, "folds"))
    return [
        (fit._reweighted(np.maximum(units.weights - fold, 0).round(12)), fold) for fold in hidden
    ]
