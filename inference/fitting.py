"""`fit`: the one way in."""

from typing import Any

import numpy as np

from latentzoo.data.messages import listing, warn, whole_number
from latentzoo.data.responses import Responses, as_responses
from latentzoo.inference.alignment import stack, standardise
from latentzoo.inference.loading import result_type
from latentzoo.inference.methods import fitter, resolve
from latentzoo.inference.problem import BaseProblem, Outcome
from latentzoo.inference.result import Fit
from latentzoo.inference.runtime import in_float64
from latentzoo.models.base import Model
from latentzoo.models.family import Params

_LARGE_ERROR = 0.1


def fit(
    model: Model,
    data: Any,
    method: str | None = None,
    *,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit a model to a table of answers.

    Args:
        model: For example `lz.LCA(3)` or `lz.MLTA(n_classes=2, n_traits=1)`.
        data: A pandas or polars DataFrame, a 2-D array, or `Responses`; for
            `HierarchicalMixture` also an array of cases by situations by attributes.
        method: One of the following, each with the options named.

            - "moments" (LLS's default), its plane from the frequencies of pairs: no options.
            - "ml" (the others' default), exact maximum likelihood: `starts`, `max_iter`,
              `tolerance`.
            - "vem", variational EM on Tipping's bound: `starts`, `max_iter`, `tolerance`.
            - "svi", NumPyro's SVI on that bound: the same, `batch_size`, and `draws` to ask for a
              Gaussian guide over the parameters.
            - "nuts", the posterior: `chains`, `warmup`, `draws`, `target_accept`,
              `max_tree_depth`, `refine`, `starts`.
            - "gibbs", the posterior of MFAMD by data augmentation: `chains`, `warmup`, `draws`,
              `thin`, `starts`.
        seed: The same seed gives the same result.
        progress: Whether to show progress bars in a terminal or a notebook.
    """
    resolve(model, method, options)
    responses = as_responses(data)
    result = fit_quietly(model, responses, method, seed, progress, options)
    announce(result)
    return result


def announce(result: Fit) -> None:
    """Raise a fit's warnings, except those that were raised when its data were read."""
    for message in result.warnings:
        if message not in result.responses._notes:
            warn(message)


@in_float64
def fit_quietly(
    model: Model,
    responses: Responses,
    method: str | None,
    seed: int,
    progress: bool,
    options: dict[str, Any],
    start: Params | None = None,
) -> Fit:
    """`fit`, with the warnings recorded but not raised, and perhaps from a given `start`."""
    method, options = resolve(model, method, options)
    kind, seed = result_type(model), whole_number("seed", seed, 0)
    model, problem = kind._begin(
        model, responses, method, seed=seed, progress=progress, start=start
    )
    family, outcome = problem.family, fitter(model, method)(problem, **options)

    params = outcome.params if outcome.draws else standardise(family, outcome.params)
    value, error = outcome.log_likelihood or problem.log_likelihood(params)
    if not np.isfinite(value or 0) or not all(np.isfinite(v).all() for v in params.values()):
        raise FloatingPointError(
            f"Fitting {model!r} by {method} gave numbers that are not finite. Try another seed or "
            "method, or a smaller model."
        )
    return kind(
        model=model,
        method=method,
        responses=responses,
        seed=problem.seed,
        log_likelihood=value,
        log_likelihood_error=error,
        bound=outcome.bound,
        converged=outcome.converged,
        warnings=(
            *responses._notes,
            *model._cautions(responses),
            *outcome.warnings,
            *_cautions(problem, responses, params, outcome, error),
        ),
        _options=options,
        _estimate=params,
        _draws=outcome.draws,
        _sample_stats=outcome.sample_stats,
        _starts=outcome.starts,
        _optima=stack([standardise(family, optimum) for optimum in outcome.optima]),
    )


def _cautions(
    problem: BaseProblem, responses: Responses, params: Params, outcome: Outcome, error: float
) -> list[str]:
    names = [item.name for item in responses.items]
    cautions = problem.cautions(names)
    if error > _LARGE_ERROR:
        cautions.append(f"The log-likelihood could only be integrated to within about {error:.2g}.")
    if outcome.draws is not None or outcome.log_likelihood == (None, 0):
        return cautions
    half_a_row = 0.5 * min(1, responses._weights[responses._weights > 0].min())
    if len(empty := np.flatnonzero(params["weights"] * problem.weights.sum() < half_a_row)):
        cautions.append(
            f"Class {listing(empty)} emptied, so its parameters mean nothing. Fit fewer classes."
        )
    return cautions + problem.family.cautions(params, names)
