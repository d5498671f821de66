"""One fit, from a checked request to the fields of its result."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from latentzoo.backend import panel
from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.priors import PriorMap, Priors
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.placement import PLACEMENT
from latentzoo.data.messages import listing, warn, whole_number
from latentzoo.data.responses import Responses, as_responses
from latentzoo.data.units import Units
from latentzoo.inference.design_effects import mean_design_effect, with_design_spread
from latentzoo.inference.draws import stack
from latentzoo.inference.moments.moments import Moments
from latentzoo.inference.optimize import identified
from latentzoo.inference.optimize.ml import prior_density
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.problems.counting import derived_counts, stated_counts
from latentzoo.inference.problems.divided import DividedProblem
from latentzoo.inference.problems.nested import NestedProblem
from latentzoo.inference.problems.rows import Padding, Problem
from latentzoo.inference.problems.scores import DirichletProblem
from latentzoo.inference.registry import (
    FAMILIES,
    fitter,
    gives_draws,
    relative_of,
    resolve,
    tuning_for,
    uses_priors,
)
from latentzoo.inference.running.checkpoints import digest
from latentzoo.inference.running.compiled import free_compiled_code
from latentzoo.inference.running.devices import name_of
from latentzoo.inference.running.threads import in_float64, rows_in_float64
from latentzoo.inference.sampling.modes import find_modes
from latentzoo.inference.starting import given_values, starting_point
from latentzoo.models.base import Model

ONE_MODE = (
    "The draws are from around one starting point, and no other mode was sought, so their share of "
    "the posterior is unknown. Fit without init=, or with starts= too, to sample every mode."
)

_LARGE_ERROR = 0.1


class Request(NamedTuple):
    """All that a fit depends on, checked."""

    model: Model
    responses: Responses
    method: str
    seed: int
    options: dict[str, Any]
    start: Any = None  # a mapping of starting values, as they are reported
    one_mode: str = ONE_MODE  # the warning for draws from around that start alone
    own: Responses | None = None  # this process's rows, if the `responses` are a sample of all

    @classmethod
    def of(
        cls,
        model: Model,
        data: Any,
        method: str | None,
        seed: int,
        options: dict[str, Any],
        init: Any = None,
    ) -> "Request":
        (method, options), seed = resolve(model, method, options), whole_number("seed", seed, 0)
        if init is not None and method == "moments":
            raise ValueError("Method 'moments' has no starting values, so it takes no init=.")
        responses = model._counted(as_responses(data))
        return cls(model, responses, method, seed, options, given_values(init))

    @classmethod
    def like(cls, fit: Any, responses: Responses, **options: Any) -> "Request":
        """For a refit to other data."""
        return cls(fit.model, responses, fit.method, fit.seed, fit._options | options)

    @property
    def fitted_model(self) -> Model:
        return model_as_fitted(self.model, self.method, self.options)

    def extent(self) -> tuple[int, ...]:
        """The sizes that decide the shapes of compiled code; the first grows with the rows."""
        if FAMILIES[type(self.model)].latents != "nested":
            return Padding(
                len(self.responses._patterns.weights), bool(self.responses._gap_counts.any())
            )
        program = self.fitted_model._checked(self.responses)
        return panel.extent(program, program.layout.nest(self.responses))


def checked_settings(
    model: Model, method: str | None, seed: int, options: dict[str, Any], init: Any = None
) -> dict[str, Any]:
    """By name, as a checkpoint describes them."""
    method, options = resolve(model, method, options)
    seed = whole_number("seed", seed, 0)
    settings = {"method": method, "seed": seed, "options": dict(sorted(options.items()))}
    if (values := given_values(init)) is not None:
        settings["init"] = digest([[n, repr(np.asarray(v).tolist())] for n, v in values.items()])
    return settings


def model_as_fitted(model: Model, method: str, options: dict[str, Any]) -> Model:
    """Without any priors that the method ignores."""
    return model if uses_priors(method, options) else model._with_own_priors()


def pose(program: SizedModel, responses: Responses, **settings: Any) -> BaseProblem:
    tuning, latents = tuning_for(program), FAMILIES[type(program.model)].latents
    if tuning.is_generic and latents != "scores":
        settings["relative"] = relative_of(program)
    if latents == "nested":
        return NestedProblem(tuning, program.layout.nest(responses), **settings)
    kind = DirichletProblem if latents == "scores" else Problem
    return kind(tuning, responses._patterns, **settings)


def units_of(program: SizedModel, responses: Responses) -> Units:
    layout = program.layout
    return layout.nest(responses).units(responses) if layout.is_nested else responses._units


@in_float64
def estimate(
    request: Request, progress: bool = False, pad_to: tuple[int, ...] = ()
) -> dict[str, Any]:
    """The fields of a `Fit`. Warnings are recorded but not raised."""
    free_compiled_code()
    request, problem = _begin(request, progress=progress, pad_to=pad_to)
    (model, responses, method, seed, options, *_), program = request, problem.program
    whole = problem if request.own is None else DividedProblem.of(problem, request.own._patterns)
    outcome = _run_fitter(request, whole)
    alignment = problem.alignment(outcome.params)
    params = outcome.params if outcome.draws else alignment.standardise(outcome.params)
    value, error = _log_likelihood(whole, outcome, params)
    if not np.isfinite(value or 0) or not all(np.isfinite(v).all() for v in params.values()):
        raise FloatingPointError(
            f"Fitting {model!r} by {method} gave numbers that are not finite. Try another seed or "
            "method, or a smaller model."
        )
    derived, notes, flat = None, [], np.zeros((0, problem.tuning.n_coordinates))
    if (counts := stated_counts(program)) is None:
        total, own, idle, flat = derived_counts(problem)
        counts = total, own
        derived = {"counts": list(counts), "weights": program.class_weights(params).tolist()}
        if idle and not problem.with_prior and not program.is_trusted:
            notes.append(
                f"The likelihood does not depend on {listing(idle)}, so under {method!r} those "
                "values mean nothing. Parameters of a prior are estimated by method='nuts'."
            )
    if program.is_constrained:
        notes += identified.warnings(problem, alignment, flat)
    searched = request.start is None or "starts" in options
    several = program.n_classes * program.n_states > 1 or request.one_mode != ONE_MODE
    if outcome.draws is not None and not searched and several:
        notes.append(request.one_mode)
    if request.fitted_model != model:
        notes.append(
            f"Method {method!r} ignores the priors. They apply to 'map', 'nuts' and the other "
            "methods that give draws."
        )
    return {
        "model": model,
        "method": method,
        "responses": responses,
        "seed": seed,
        "log_likelihood": value,
        "log_likelihood_error": error,
        "bound": outcome.bound,
        "pareto_k": outcome.pareto_k,
        "converged": outcome.converged,
        "warnings": (
            *responses._notes,
            *notes,
            *model._idle_warnings(program),
            *_idle_options(request, problem, params),
            *model._warnings(program, responses),
            *outcome.warnings,
            *alignment.symmetries.warnings(),
            *problem.warnings(counts[0]),
            *_warnings(problem, responses, params, outcome, error),
        ),
        "_options": options,
        "_estimate": params,
        "_draws": outcome.draws,
        "_sample_stats": outcome.sample_stats,
        "_starts": outcome.starts,
        "_optima": stack([alignment.standardise(optimum) for optimum in outcome.optima]),
        "_modes": outcome.modes if request.one_mode not in notes else None,
        "_from_program": derived,
        "_chosen_device": (home := PLACEMENT.get().home) and name_of(home),
    }


def announce(result: Any) -> None:
    """Raise a fit's warnings, except those that were raised when its data were read."""
    for message in result.warnings:
        if message not in result.responses._notes:
            warn(message)


def _begin(request: Request, **settings: Any) -> tuple[Request, BaseProblem]:
    """The request, with any setting that is left to the data filled in, and its problem."""
    model, responses, method, seed, options, start, *_ = request
    settings |= {"seed": seed, "with_prior": uses_priors(method, options)}
    if FAMILIES[type(model)].latents == "scores":
        settings["moments"] = Moments.of(model, responses, method)  # type: ignore[arg-type]
        request = request._replace(model=settings["moments"].model)
    program = request.fitted_model._checked(responses)
    if isinstance(model.priors, PriorMap) and not program.replaced:
        request.model._sized(responses)  # a mistake in them is one even where they are ignored
    problem = pose(program, responses, **settings)
    if start is not None:
        problem = replace(problem, start=starting_point(problem, start))
    return request, problem


def _run_fitter(request: Request, problem: BaseProblem) -> Outcome:
    """A posterior of a survey is sampled at the effective sample size, and then adjusted."""
    model, responses, method, _, options, *_ = request
    run = partial(fitter(model, method), **options)
    if responses._weighting.kind == "survey" or any(c is not None for c in responses._design):
        units = units_of(problem.program, responses)
        _ = units.primary  # checks the design
        if gives_draws(method, options):
            effect = units.weighting_effect
            if units.clusters is not None and method != "gibbs":  # which takes whole rows only
                mode = find_modes(problem, options.get("starts")).best.params
                effect = max(effect, mean_design_effect(problem, units, mode))
            tempered = problem.tempered(1 / effect)
            found = with_design_spread(tempered, units, run(tempered)).shifted(tempered.offset)
            return replace(found, bound=found.bound and found.bound * effect)
    return run(problem).shifted(problem.offset)


def _log_likelihood(problem: BaseProblem, outcome: Outcome, params: Params) -> tuple[Any, float]:
    """In the user's units and in float64, with its error; or None for a method without one."""
    known = outcome.log_likelihood
    if known is not None and known[0] is None:
        return known
    if known is None or (PLACEMENT.get().narrow and not known[1]):
        with rows_in_float64():
            known = replace(problem).log_likelihood(params)  # without what it has cached
    return float(known[0] + problem.offset), float(known[1])


def _idle_options(request: Request, problem: BaseProblem, params: Params) -> list[str]:
    """Warnings about the options and hyperparameters that changed nothing."""
    program, options, reasons = problem.program, request.options, {}
    if options.get("refine") and not program.has_quadrature:
        reasons["refine"] = "nothing is integrated by quadrature"
    if options.get("batch_size", 0) >= len(problem.weights):
        reasons["batch_size"] = f"there are only {len(problem.weights):,} distinct rows or cases"
    priors, defaults = program.model.priors, type(program.model).priors

    def density(**changes: float) -> float:
        other = replace(program, model=replace(program.model, priors=replace(priors, **changes)))
        return float(prior_density(other, program.sites(params)))

    for name, default in vars(defaults).items() if isinstance(priors, Priors) else ():
        if getattr(priors, name) != default and density() == density(**{name: default}):
            reasons[name] = "the model has no such parameter for these data"
    return [f"{name}= has no effect, since {reason}." for name, reason in reasons.items()]


def _warnings(
    problem: BaseProblem, responses: Responses, params: Params, outcome: Outcome, error: float
) -> list[str]:
    warnings = []
    if error > _LARGE_ERROR:
        warnings.append(f"The log-likelihood could only be integrated to within about {error:.2g}.")
    if outcome.draws is not None or outcome.log_likelihood == (None, 0):
        return warnings
    half_a_row = 0.5 * min(1, responses._weights[responses._weights > 0].min())
    sizes = problem.program.class_weights(params) * problem.weights.sum()
    if empty := list(compress(problem.program.labels["class"], sizes < half_a_row)):
        warnings.append(
            f"Class {listing(empty)} emptied, so its parameters mean nothing. Fit fewer classes."
        )
    return warnings + problem.tuning.warnings(params)
