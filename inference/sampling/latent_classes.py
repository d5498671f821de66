"""The Gibbs sampler of a latent class model with conjugate priors.

A sweep divides each distinct row's count among the classes, and then draws the parameters from
their conditionals. That takes less time than compiling it would, so it runs in NumPy, with the
chains along the first array dimension.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from latentzoo.backend.coding import Params
from latentzoo.inference.draws import concatenate, stack
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.problems.base import Outcome
from latentzoo.inference.problems.rows import Problem
from latentzoo.inference.running.checkpoints import Slot
from latentzoo.inference.running.tables import for_each
from latentzoo.inference.running.threads import stop_if_cancelled
from latentzoo.inference.running.vectorised import Job, Step, Stepper
from latentzoo.inference.sampling.chains import Prepared, Schedule, sample
from latentzoo.inference.sampling.gibbs import check_conjugate
from latentzoo.inference.sampling.modes import Mode, Modes, leading_runs, weigh

_SWEEPS_BETWEEN_CHECKS = 100
_LEAST = 1e-100  # added to a gamma variate, which for a tiny shape can round to 0


def fit_latent_classes(
    problems: Sequence[Problem],
    *,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 2000,
    thin: int = 1,
    starts: int | None = None,
) -> list[Outcome]:
    """Run Gibbs chains at each mode. A sparse mixture needs no search for modes: its chains begin
    with every class in use, and move between numbers of classes by themselves."""
    schedule, priors = Schedule(chains, warmup, draws), problems[0].program.model._hyperparameters
    is_sparse = priors.weight_concentration < 1

    def prepare(problem: Problem, search: Search) -> Prepared:
        if is_sparse:
            best = search.best.params
            modes = Modes(problem.alignment(best), [Mode(0, best)])
        else:
            modes = weigh(problem, leading_runs(search), whitened=False)
        jobs = []
        for mode, count in zip(modes.each, schedule.chains_at(modes), strict=True):
            fresh = is_sparse and problem.start is None
            points = [problem.starts().fresh(k) if fresh else mode.params for k in range(count)]
            seed = problem.rng(3, mode.optimum, int(10 * abs(search.best.value))).integers(2**62)
            jobs.append([Job(_Sweeps(problem, schedule, thin), (stack(points), seed))])
        return Prepared(modes, jobs)

    if is_sparse and problems[0].start is None:
        starts = starts or 1
    return sample(for_each(_checked, problems), starts, schedule, prepare)


class _Data(NamedTuple):
    """The distinct rows, as the conditionals take them."""

    counts: np.ndarray  # (row,)
    statistics: np.ndarray  # (row, statistic): indicators, then continuous items' 1, x and x**2
    allowed: Any  # (row, class): 0, or minus infinity where another class is known
    same_item: np.ndarray  # (response, response)

    @classmethod
    def of(cls, problem: Problem) -> "_Data":
        layout, n_classes = problem.program.layout, problem.program.n_classes
        codes = layout.encode(problem.patterns.codes)
        coding = layout.subset(categorical := np.flatnonzero(~layout.is_measured))
        chosen = codes[:, categorical[coding.item_of]] == coding.level_of
        values = codes[:, layout.continuous] * 1.0
        powers = [~np.isnan(values), np.nan_to_num(values), np.nan_to_num(values**2)]
        known = problem.by_row.side.get("known_class", np.array([-1]))[:, None]
        allowed = np.where((known < 0) | (known == np.arange(n_classes)), 0, -np.inf)
        same_item = 1.0 * (coding.item_of[:, None] == coding.item_of)
        counts = problem.weights.round().astype(int)
        return cls(counts, np.hstack([chosen, *powers]), allowed, same_item)


def sweep(priors: Any, data: _Data, params: Params, rng: np.random.Generator) -> Params:
    """Draw the classes given the parameters, and new parameters given those classes."""
    coefficients, drawn = [np.log(params["probs"] + _LEAST)] if "probs" in params else [], {}
    if "means" in params:
        means, precisions = np.broadcast_arrays(params["means"], 1 / params["variances"])
        constants = (np.log(precisions) - means**2 * precisions) / 2
        coefficients += [constants, means * precisions, -precisions / 2]
    logs = data.statistics @ np.concatenate(coefficients, -1).mT + data.allowed
    logs += np.log(params["weights"] + _LEAST)[:, None]
    odds = np.exp(logs - logs.max(-1, keepdims=True))
    members = rng.multinomial(data.counts, odds / odds.sum(-1, keepdims=True))
    chosen, moments = np.split(members.mT @ data.statistics, [len(data.same_item)], -1)

    gammas = rng.standard_gamma(priors.weight_concentration + members.sum(1)) + _LEAST
    drawn["weights"] = gammas / gammas.sum(-1, keepdims=True)
    if "probs" in params:
        gammas = rng.standard_gamma(priors.prob_concentration + chosen) + _LEAST
        drawn["probs"] = gammas / (gammas @ data.same_item)
    if "means" in params:
        sizes, sums, squares = np.split(moments, 3, -1)
        information = sizes * precisions + priors.mean_scale**-2
        drawn["means"] = means = rng.normal(sums * precisions / information, information**-0.5)
        residuals = squares - 2 * means * sums + sizes * means**2
        if params["variances"].shape[1] == 1:
            sizes, residuals = sizes.sum(1, keepdims=True), residuals.sum(1, keepdims=True)
        gammas = rng.standard_gamma(priors.noise_shape + sizes / 2) + _LEAST
        drawn["variances"] = (priors.noise_rate + residuals / 2) / gammas
    return drawn


class _Sweeps(NamedTuple):
    """The `Runner` of one mode's chains. It has no compiled step."""

    problem: Problem
    schedule: Schedule
    thin: int

    @property
    def step(self) -> Step:
        return Step(id, (), None, np.inf, uneven=True)

    @property
    def kind(self) -> Hashable:
        return id(self)

    def run(self, jobs: list[Job], stepper: Stepper, slot: Slot) -> list[dict[str, Any]]:
        ((_, (params, seed), report),), (_, warmup, draws, _) = jobs, self.schedule
        data, priors = _Data.of(self.problem), self.problem.program.model._hyperparameters
        rng, kept = np.random.default_rng(seed), []
        for number in range(warmup + draws):
            for _ in range(self.thin):
                params = sweep(priors, data, params, rng)
            if number >= warmup:
                kept.append({name: values[:, None] for name, values in params.items()})
            if number % _SWEEPS_BETWEEN_CHECKS == 0:
                stop_if_cancelled()
                report(min(_SWEEPS_BETWEEN_CHECKS, warmup + draws - number))
        return [{"params": concatenate(kept, 1)}]


def _checked(problem: Problem) -> Problem:
    check_conjugate(problem)
    if others := set(problem.program.names) - {"weights", "probs", "means", "variances"}:
        raise ValueError(
            f"The Gibbs sampler needs conjugate priors, and {min(others)!r} has none. It takes "
            "nominal and continuous items, without covariates or dependence. Use method='hmc'."
        )
    return problem
