"""NumPyro's SVI for point estimates, from which a Gaussian guide may go on to give draws.

The rows' latent variables have the Tipping guide where that applies, and are else integrated out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import numpyro
from jaxtyping import Array
from numpyro.infer import SVI, Trace_ELBO

from latentzoo.backend.coding import Params
from latentzoo.backend.marginal import Bound
from latentzoo.inference.lbfgs import Evaluation
from latentzoo.inference.optimize.ml import plain_search
from latentzoo.inference.optimize.objective import Objective, Prior
from latentzoo.inference.optimize.search import unfinished
from latentzoo.inference.problems.base import BaseProblem, Batch, Outcome, Run
from latentzoo.inference.running.checkpoints import remember
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.running.tables import for_each
from latentzoo.inference.running.threads import rows_in_float64
from latentzoo.inference.sampling.modes import WINDOW, leading_runs, told_apart
from latentzoo.inference.tuning.base import RESTART_FLOOR, Tuning
from latentzoo.inference.variational import steps, vem
from latentzoo.inference.variational.gaussian import guide_draws
from latentzoo.inference.variational.guide import bounded_model, tipping_guide

_MOST_FULL_BATCH = 10_000  # distinct rows, or cases; also the most that the start search sees
_DEFAULT_BATCH = 1024
_MOST_MODES = 12  # the most optima of the search from which the posterior's modes are sought


def fit_svi(
    problems: Sequence[BaseProblem],
    *,
    batch_size: int | None = None,
    draws: int | None = None,
    starts: int | None = None,
    max_iter: int = 10_000,
    tolerance: float = 0.01,
) -> list[Outcome]:
    def of_table(problem: BaseProblem) -> Outcome:
        tuning, n_units = problem.tuning, len(problem.weights)
        wanted = batch_size or (_DEFAULT_BATCH if n_units > _MOST_FULL_BATCH else n_units)
        size = wanted if wanted < n_units else None  # of a minibatch

        # EM and L-BFGS maximise the same objective, and compare starts far sooner than Adam.
        sample = problem if n_units <= _MOST_FULL_BATCH else problem.subsample(_MOST_FULL_BATCH)
        # A prior of the user's may tell apart optima that the likelihood does not.
        prior: Prior = "unconstrained" if problem.with_prior and tuning.is_generic else None
        limit = min(max_iter, 2000)
        if not prior:
            search = vem.bound_search(sample, starts, limit, 10 * tolerance).run()
        else:  # under a loose tolerance L-BFGS stops on a ridge, which Adam would not leave
            search = plain_search(sample, starts, limit, tolerance / 100, prior).run()
        with rows_in_float64():  # passes over all rows must resolve gains as small as `tolerance`
            objective = Objective.of(problem, problem.bound())
        run = search.best
        if not prior:
            run = ascend(problem, objective, run.params, size, max_iter, tolerance)
        if draws is None:
            if n_units <= _MOST_FULL_BATCH:
                search = search.extended(search.optima()[0], run)
            warnings = unfinished(run) + search.warnings
            table, optima = search.record()
            return Outcome(run.params, run.converged, table, optima, run.value, warnings=warnings)

        search = told_apart(sample, search)
        leading = list(leading_runs(search).values())[:_MOST_MODES]
        starting = {0: run.params} | {
            number: run.params
            for number, run in enumerate(leading)
            if number and run.value > leading[0].value - 2 * WINDOW
        }
        found = guide_draws(problem, search, starting, size, draws, max_iter)
        exact = prior or not problem.has_bound
        bound = objective(tuning.to_free(found.params)).value if exact else run.value
        warnings = unfinished(run._replace(converged=found.converged, steps=max_iter))
        return replace(found, bound=bound, warnings=warnings + found.warnings)

    return for_each(of_table, problems)


def ascend(
    problem: BaseProblem,
    objective: Objective,
    start: Params,
    batch_size: int | None,
    max_iter: int,
    tolerance: float,
) -> Run:
    """Run Adam in rounds, and keep a round only if it raises the bound on all rows.

    A round that fails cuts the learning rate. The pass over all rows also gives the gradient, a
    control variate for the next round's minibatches (SVRG), whose noise then vanishes as the
    estimate settles. On a long table a round has many compiled calls, over which the learning rate
    decays, so that Adam comes to rest before that pass.
    """
    tuning, (data, batches) = problem.tuning, problem.batches(batch_size, steps.PER_CALL)
    n_calls = 1 + (len(problem.weights) // (4 * steps.PER_CALL * batch_size) if batch_size else 0)
    free = tuning.to_free(start, RESTART_FLOOR)

    def full_pass(point: np.ndarray) -> Evaluation:
        return Evaluation(*remember(lambda: objective(point)))

    here, rate, done, quiet = full_pass(free), 0.3, 0, 0
    with progress_bar("SVI", max_iter, problem.progress) as bar:
        while done < max_iter and quiet < 3:
            anchor = free, here.information**-0.5, here.gradient
            state = steps.first_state({"shift": np.zeros_like(free)})
            for call in range(n_calls):
                given = *anchor, rate * (1 - call / n_calls) ** 3
                state, _ = steps.run(_point_svi, (tuning,), given, data, batches(), state)
            trial = free + anchor[1] * np.asarray(steps.learnt_values(state)["shift"])
            there = full_pass(trial)
            gain = there.value - here.value
            if gain > 0:
                free, here = trial, there
            # A failure says only that the rate was too high, unless the rate is already small.
            still = abs(gain) < tolerance or (rate < 1e-4 and not gain > 0)
            quiet = quiet + n_calls if still else 0
            rate *= 1.25 if gain > tolerance else 0.4
            done += n_calls * steps.PER_CALL
            bar.update(n_calls * steps.PER_CALL)
    return Run(tuning.from_free(free), here.value, done, quiet >= 3)


def _point_svi(tuning: Tuning, origin: Array, scale: Array, gradient: Array, rate: Array) -> SVI:
    """Build SVI for a point estimate, as a shift from the `origin` in units of about one standard
    error. The `gradient` is that of all rows at the origin."""

    def shift() -> Array:
        return scale * numpyro.param("shift")

    def bound(free: Array, batch: Batch) -> Array:
        params = tuning.from_free(free)
        return batch(tuning.program, params) - batch.size * tuning.penalty(params)

    def model(data: Any, picks: Array) -> None:
        params, batch = tuning.from_free(origin + shift()), data.select(picks)
        if isinstance(getattr(data, "rule", None), Bound):
            bounded_model(tuning.program, params, batch.rows)
        else:
            numpyro.factor("responses", batch(tuning.program, params))
        numpyro.factor("limits", -batch.size * tuning.penalty(params))
        if len(picks):
            numpyro.factor("control", -(jax.grad(bound)(origin, batch) - gradient) @ shift())

    def guide(data: Any, picks: Array) -> None:
        params = tuning.from_free(origin + shift())
        if isinstance(getattr(data, "rule", None), Bound):
            tipping_guide(tuning.program, params, data.select(picks).rows)

    return SVI(model, guide, steps.adam(rate, ramp=10), Trace_ELBO())
