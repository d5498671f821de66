"""The marginal likelihood: the probability of the data under a model and its priors."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from latentzoo.data.messages import warn
from latentzoo.data.responses import Responses
from latentzoo.inference.estimation import Request, problem_of
from latentzoo.inference.results.records import describe
from latentzoo.inference.running.checkpoints import Record, remember
from latentzoo.inference.running.resources import Directory, Resources
from latentzoo.inference.running.tables import FAILURES
from latentzoo.inference.sampling.evidence import log_marginal_likelihood
from latentzoo.models.base import Model

TOLERANCE, BUDGET = 0.3, 300.0


@dataclass(frozen=True, repr=False)
class MarginalLikelihood:
    """The result of `marginal_likelihood`.

    Attributes:
        log_value: The log of the marginal likelihood, in the data's own units.
        error: Its Monte Carlo error. About 95% of estimates lie within two errors of the truth.
        path: Where the particles that gave it began: at the "prior", or around the "modes". It is
            "exact" if every parameter is fixed.
        warnings: What it warned about.

    Example:
        >>> lz.marginal_likelihood(lz.LCA(2), votes, budget=30).log_value
    """

    log_value: float
    error: float
    path: str
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [f"log marginal likelihood {self.log_value:.2f} ± {self.error:.2f}"]
        return "\n  ! ".join([*lines, *self.warnings])


def marginal_likelihood(
    model: Model,
    data: Any,
    *,
    seed: int = 0,
    tolerance: float = TOLERANCE,
    budget: float = BUDGET,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    checkpoint: Directory | None = None,
) -> MarginalLikelihood:
    """Integrate the likelihood over the prior, to compare models by their Bayes factors.

    The integral is over all modes, relabellings and rotations. It depends on the priors, which
    must be proper, far more than a posterior does.

    Args:
        model: Any model with proper priors.
        data: A table, as for `fit`, without survey weights, strata or clusters.
        tolerance: The error at which to stop.
        budget: About how many seconds of one processor to spend at most, besides the search for
            modes. They are estimated from the model's size, so that a seed always gives the same
            result. If they run out, there is a warning. A model that has only the path from the
            prior follows it once, whatever that takes.
        seed, progress, device, dtype, checkpoint: As in `fit`.

    Returns:
        A `MarginalLikelihood`.

    Example:
        >>> lz.marginal_likelihood(lz.LCA(2), votes)
    """
    request, limits = Request.of(model, data, "hmc", seed, {}), checked_limits(tolerance, budget)
    check_simple_sample(request.responses)
    resources = Resources.of(progress, device, dtype, checkpoint=checkpoint)
    record = resources.run(
        partial(remember, partial(_estimate, request, progress, **limits)),
        lambda: describe("marginal_likelihood", [model], [request.responses], seed=seed, **limits),
    )
    for message in (found := _from_record(record, tolerance)).warnings:
        warn(message)
    return found


def marginal_likelihoods(
    requests: list[Request], resources: Resources, limits: dict[str, float]
) -> list[MarginalLikelihood | Exception]:
    """Return each model's estimate, or the error that prevented it. Call within `Resources.run`."""
    shown = resources.progress and resources.executor is None
    tasks = [partial(_estimate_or_reason, request, shown, limits) for request in requests]
    records = dict(resources.results(tasks))
    return [
        _from_record(record, limits["tolerance"])
        if isinstance(record, list)
        else ValueError(record)
        for record in map(records.get, range(len(tasks)))
    ]


def checked_limits(tolerance: Any = TOLERANCE, budget: Any = BUDGET) -> dict[str, float]:
    for name, value in (limits := {"tolerance": tolerance, "budget": budget}).items():
        if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
            raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return {name: float(value) for name, value in limits.items()}


def check_simple_sample(responses: Responses) -> None:
    if responses._is_complex_sample:
        raise ValueError(
            "With survey weights, strata or clusters the likelihood is no probability of the data, "
            "so there is no marginal likelihood. Compare the models by 'bic' or 'loo', which allow "
            "for the design."
        )


def _estimate(request: Request, progress: bool, tolerance: float, budget: float) -> Record:
    return log_marginal_likelihood(problem_of(request, progress), tolerance, budget)


def _estimate_or_reason(request: Request, progress: bool, limits: dict[str, float]) -> Record:
    try:
        return _estimate(request, progress, **limits)
    except FAILURES as error:
        return str(error)


def _from_record(record: Record, tolerance: float) -> MarginalLikelihood:
    log_value, error, path, cut_short = record
    note = (
        f"The budget ended before the log marginal likelihood was known to within {tolerance:g}. "
        f"Such an estimate tends to be too low, and by more than its error of {error:.2g} if the "
        "budget was far too short. Raise budget=."
    )
    return MarginalLikelihood(log_value, error, path, (note,) if cut_short else ())
