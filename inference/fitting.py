"""`fit`: the one way in."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from latentzoo.data.messages import listing, warn, whole_number
from latentzoo.data.responses import Responses, as_responses
from latentzoo.inference.alignment import stack, standardise
from latentzoo.inference.loading import result_type
from latentzoo.inference.methods import fitter, resolve
from latentzoo.inference.problem import BaseProblem, Outcome
from latentzoo.inference.records import as_record, describe, from_record
from latentzoo.inference.result import Fit
from latentzoo.inference.running.checkpoints import remember
from latentzoo.inference.running.resources import Directory, Resources
from latentzoo.inference.running.threads import in_float64, widely
from latentzoo.models.base import Model
from latentzoo.models.family import Params
from latentzoo.models.placement import PLACEMENT

_LARGE_ERROR = 0.1


class Request(NamedTuple):
    """All that a fit depends on, checked."""

    model: Model
    responses: Responses
    method: str
    seed: int
    options: dict[str, Any]
    start: Params | None = None  # to go on from, in place of a search

    @classmethod
    def of(
        cls, model: Model, data: Any, method: str | None, seed: int, options: dict[str, Any]
    ) -> "Request":
        (method, options), seed = resolve(model, method, options), whole_number("seed", seed, 0)
        return cls(model, as_responses(data), method, seed, options)

    @classmethod
    def like(cls, fit: Fit, responses: Responses, **options: Any) -> "Request":
        """For a refit to other data."""
        return cls(fit.model, responses, fit.method, fit.seed, fit._options | options)


def checked_settings(
    model: Model, method: str | None, seed: int, options: dict[str, Any]
) -> dict[str, Any]:
    """By name, as a checkpoint describes them."""
    method, options = resolve(model, method, options)
    seed = whole_number("seed", seed, 0)
    return {"method": method, "seed": seed, "options": dict(sorted(options.items()))}


def fit(
    model: Model,
    data: Any,
    method: str | None = None,
    *,
    seed: int = 0,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    checkpoint: Directory | None = None,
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
        device: "cpu", "gpu", "gpu:1" or a JAX device; by default JAX's own choice. With "all" or
            a list, the rows are divided among the devices.
        dtype: "float64", or "float32" for the work on each row. Sums over rows, the estimates and
            the reported log-likelihood are float64 either way.
        checkpoint: A folder in which the work is kept as it goes. The same call then resumes it.
    """
    settings = checked_settings(model, method, seed, options)
    resources = Resources.of(progress, device, dtype, checkpoint=checkpoint)
    request = Request.of(model, data, method, seed, options)

    def work() -> Any:
        return remember(None, lambda: as_record(fit_quietly(request, progress), model))

    record = resources.run(work, lambda: describe("fit", [model], [request.responses], **settings))
    result = from_record(record, model, request.responses)
    assert isinstance(result, Fit)
    announce(result)
    return result


def announce(result: Fit) -> None:
    """Raise a fit's warnings, except those that were raised when its data were read."""
    for message in result.warnings:
        if message not in result.responses._notes:
            warn(message)


@in_float64
def fit_quietly(request: Request, progress: bool = False, room: tuple[int, ...] = ()) -> Fit:
    """`fit`, with the warnings recorded but not raised, and the data padded to any `room`."""
    model, responses, method, seed, options, start = request
    kind = result_type(model)
    model, problem = kind._begin(
        model, responses, method, seed=seed, progress=progress, start=start, room=room
    )
    family, outcome = problem.family, fitter(model, method)(problem, **options)

    params = outcome.params if outcome.draws else standardise(family, outcome.params)
    value, error = _log_likelihood(problem, outcome, params)
    outcome = outcome.shifted(problem.offset)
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


def _log_likelihood(problem: BaseProblem, outcome: Outcome, params: Params) -> tuple[Any, float]:
    """In the user's units and in float64, with its error; or None for a method without one."""
    known = outcome.log_likelihood
    if known is not None and known[0] is None:
        return known
    if known is None or (PLACEMENT.get().narrow and not known[1]):
        with widely():
            known = replace(problem).log_likelihood(params)  # without what it has cached
    return float(known[0] + problem.offset), float(known[1])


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
