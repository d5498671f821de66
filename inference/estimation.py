"""One fit, from a checked request to the fields of its result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from latentzoo.backend import panel
from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.constrained import constrained
from latentzoo.backend.parameters.priors import PriorMap, Priors
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.placement import PLACEMENT
from latentzoo.data.messages import listing, warn, whole_number
from latentzoo.data.responses import Responses, as_responses
from latentzoo.data.units import Units
from latentzoo.inference.design_effects import mean_design_effect, with_design_spread
from latentzoo.inference.draws import stack
from latentzoo.inference.moments.moments import Moments
from latentzoo.inference.optimize import degenerate, identified
from latentzoo.inference.optimize.ml import prior_density
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.problems.base import BaseProblem, Outcome, Run
from latentzoo.inference.problems.counting import derived_counts, stated_counts
from latentzoo.inference.problems.divided import DividedProblem
from latentzoo.inference.problems.nested import NestedProblem
from latentzoo.inference.problems.rows import Padding, Problem
from latentzoo.inference.problems.scores import DirichletProblem
from latentzoo.inference.registry import (
    fitter,
    gives_draws,
    latents_of,
    relative_of,
    resolve,
    tuning_for,
    uses_priors,
)
from latentzoo.inference.running.checkpoints import digest
from latentzoo.inference.running.compiled import free_compiled_code
from latentzoo.inference.running.devices import name_of
from latentzoo.inference.running.tables import for_each, only, together
from latentzoo.inference.running.threads import in_float64, rows_in_float64
from latentzoo.inference.sampling.modes import mode_search
from latentzoo.inference.starting import given_point, given_values, starting_point
from latentzoo.models.base import Model
from latentzoo.models.family import Family

ONE_MODE = (
    "The draws are from around one starting point, and no other mode was sought, so their share of "
    "the posterior is unknown. Fit without init=, or with starts= too, to sample every mode."
)

GIVEN = "given"
"""The name of the method for a fit whose parameters the user chose."""

_LARGE_ERROR = 0.1


class Request(NamedTuple):
    """The checked inputs on which a fit depends."""

    model: Model
    responses: Responses
    method: str
    seed: int
    options: dict[str, Any]
    start: Any = None  # a mapping of starting values, as they are reported
    one_mode: str = ONE_MODE  # the warning to give if all chains begin at that start
    own: Responses | None = None  # this process's rows, if `responses` is a subset of all rows
    units: tuple = ()  # the items' centres and spreads that a batch shares, for `Layout.units`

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
        """Return the request that refits a `fit` to other data."""
        check_estimated(fit)
        return cls(fit.model, responses, fit.method, fit.seed, fit._options | options)

    @property
    def fitted_model(self) -> Model:
        return model_as_fitted(self.model, self.method, self.options)

    def extent(self) -> tuple[int, ...]:
        """Return the sizes that fix the compiled code's shapes. The first grows with the rows."""
        if latents_of(self.model, self.responses) != "nested":
            return Padding(
                len(self.responses._patterns.weights), bool(self.responses._gap_counts.any())
            )
        program = self.fitted_model._checked(self.responses)
        return panel.extent(program, program.layout.nest(self.responses))


def check_estimated(fit: Any) -> None:
    if fit.method == GIVEN:
        raise ValueError(
            "This needs estimates, and these parameters were given. To estimate them, starting "
            "from here, use lz.fit(fit.model, data, init=fit)."
        )


def checked_settings(
    model: Model, method: str | None, seed: int, options: dict[str, Any], init: Any = None
) -> dict[str, Any]:
    """Check the settings, and return them by name in the form that a checkpoint records."""
    method, options = resolve(model, method, options)
    seed = whole_number("seed", seed, 0)
    settings = {"method": method, "seed": seed, "options": dict(sorted(options.items()))}
    if (values := given_values(init)) is not None:
        settings["init"] = digest([[n, repr(np.asarray(v).tolist())] for n, v in values.items()])
    return settings


def model_as_fitted(model: Model, method: str, options: dict[str, Any]) -> Model:
    """Return the model without any priors that the method ignores."""
    return model if uses_priors(method, options) else model._with_own_priors()


def pose(program: SizedModel, responses: Responses, **settings: Any) -> BaseProblem:
    tuning, latents = tuning_for(program), latents_of(program.model, responses)
    if tuning.is_generic and latents != "scores":
        settings["relative"] = relative_of(program)
    if latents == "nested":
        return NestedProblem(tuning, program.layout.nest(responses), **settings)
    kind = DirichletProblem if latents == "scores" else Problem
    return kind(tuning, responses._patterns, **settings)


def units_of(program: SizedModel, responses: Responses) -> Units:
    layout = program.layout
    return layout.nest(responses).units(responses) if layout.is_nested else responses._units


class _Posed(NamedTuple):
    """A table that is ready for its fitter.

    For a survey, the posterior is sampled at the effective sample size, and then adjusted.
    """

    request: Request  # with the settings that depend on the data filled in
    program: SizedModel  # this table's own; the problems below may use one that a batch shares
    problem: BaseProblem
    whole: BaseProblem  # the `problem` with the rows of all processes
    fitted: BaseProblem  # `whole`, with its weights divided by the `design_effect`
    design_effect: float = 1.0


def estimate(request: Request, progress: bool = False) -> dict[str, Any]:
    """Return the fields of a `Fit`. Warnings are recorded but not raised."""
    return only(estimate_all([request], progress))


@in_float64
def estimate_all(
    requests: Sequence[Request], progress: bool = False, pad_to: tuple[int, ...] = ()
) -> list[Any]:
    """Fit tables that share a model, method and options. Return each one's fields or exception."""
    free_compiled_code()
    model, _, method, _, options, *_ = requests[0]
    run = partial(fitter(model, method), **options)
    posed = for_each(partial(_posed, progress=progress, pad_to=pad_to), requests)

    def fit(tables: Sequence[_Posed]) -> list[Any]:
        problems = [table.fitted for table in tables]
        if all(problem.tuning.n_coordinates for problem in problems):
            return run(problems)
        if gives_draws(method, options):
            raise ValueError("Every parameter is fixed, so there is no posterior. Use method='ml'.")
        return [_outcome_at(one, one.tuning.from_free(np.zeros(0))) for one in problems]

    outcomes = together(fit, posed)
    return for_each(_fields, posed, outcomes)


@in_float64
def at_values(request: Request, values: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Fit` at these `values` of the parameters, with nothing estimated."""
    posed = _posed(request)
    return _fields(posed, _outcome_at(posed.problem, given_point(posed.problem, values)))


def problem_of(request: Request, progress: bool = False) -> BaseProblem:
    """Return the checked problem that a fitter would be given."""
    free_compiled_code()
    return _posed(request, progress=progress).fitted


def _outcome_at(problem: BaseProblem, params: Params) -> Outcome:
    if not np.isfinite((likelihood := problem.log_likelihood(params))[0]):
        raise ValueError("Under these params, some of the data have no finite log-likelihood.")
    record = Search((Run(params, likelihood[0], 0, True),), continued=(0,)).record()
    return Outcome(params, True, *record, None, likelihood)


def _fields(posed: _Posed, outcome: Outcome) -> dict[str, Any]:
    """Return the fields of a `Fit`, from what its fitter found."""
    request, own_program, problem, whole, fitted, effect = posed
    (model, responses, method, seed, options, *_), program = request, problem.program
    if fitted is not whole:
        outcome = with_design_spread(fitted, units_of(program, responses), outcome)
    outcome = outcome.shifted(fitted.offset)
    outcome = replace(outcome, bound=outcome.bound and outcome.bound * effect)
    alignment = problem.alignment(outcome.params)
    standardise = dict if method == GIVEN else alignment.standardise
    params = outcome.params if outcome.draws else standardise(outcome.params)
    value, error = _log_likelihood(whole, outcome, params)
    if not np.isfinite(value or 0) or not all(np.isfinite(v).all() for v in params.values()):
        raise FloatingPointError(
            f"Fitting {model!r} by {method} gave numbers that are not finite. Try another seed or "
            "method, or a smaller model."
        )
    derived, notes, flat = None, [], np.zeros((0, problem.tuning.n_coordinates))
    if (counts := stated_counts(program)) is None:
        total, by_class, idle, flat = derived_counts(problem)
        counts = total, by_class
        derived = {"counts": list(counts), "weights": program.class_weights(params).tolist()}
        if idle and not problem.with_prior and not program.is_vetted:
            notes.append(
                f"The likelihood does not depend on {listing(idle)}, so under {method!r} those "
                "values mean nothing. Parameters of a prior are estimated by method='nuts'."
            )
    if program.is_constrained and counts[0]:
        notes += identified.warnings(problem, alignment, flat)
    searched = request.start is None or "starts" in options
    several = program.n_classes * program.n_states > 1 or request.one_mode != ONE_MODE
    if outcome.draws is not None and not searched and several:
        notes.append(request.one_mode)
    if request.fitted_model != model:
        notes.append(
            f"Method {method!r} ignores the priors. They apply to 'map', 'hmc' and the other "
            "methods that give draws."
        )
    notes += [
        *program.warnings(),
        *_idle_options(request, problem, params),
        *(of_model := model._warnings(own_program, responses)),
        *outcome.warnings,
        *alignment.symmetries.warnings(),
        *problem.warnings(counts[0]),
        *_warnings(problem, responses, params, outcome, error),
    ]
    optima = stack([standardise(optimum) for optimum in outcome.optima])
    draws = outcome.draws
    if program.layout.time_centre != own_program.layout.time_centre:
        convert = partial(model._from_centred, own_program.layout)
        params, optima, draws = convert(params), convert(optima), draws and convert(draws)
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
        "warnings": (*responses._notes, *(of_model if method == GIVEN else notes)),
        "_options": options,
        "_estimate": params,
        "_draws": draws,
        "_sample_stats": outcome.sample_stats,
        "_starts": outcome.starts,
        "_optima": optima,
        "_modes": outcome.modes if request.one_mode not in notes else None,
        "_from_program": derived,
        "_chosen_device": (home := PLACEMENT.get().home) and name_of(home),
    }


def announce(result: Any) -> None:
    """Raise a fit's warnings, except those that were raised when its data were read."""
    for message in result.warnings:
        if message not in result.responses._notes:
            warn(message)


def _posed(request: Request, **settings: Any) -> _Posed:
    model, responses, method, seed, options, start, *_ = request
    settings |= {"seed": seed, "with_prior": uses_priors(method, options)}
    if latents_of(model, responses) == "scores":
        settings["moments"] = Moments.of(model, responses, method)  # type: ignore[arg-type]
        request = request._replace(model=settings["moments"].model)
    program = request.fitted_model._checked(responses)
    if isinstance(model, Family) and not gives_draws(method, options):
        _check_enough_units(program, responses)
    if isinstance(model.priors, PriorMap) and not program.replaced:
        request.model._sized(responses)  # reports mistakes in the priors even if they are ignored
    shared = _for_a_batch(program, request) if settings.get("pad_to") else program
    problem = pose(shared, responses, **settings)
    if start is not None:
        problem = replace(problem, start=starting_point(problem, start))
    whole = problem if request.own is None else DividedProblem.of(problem, request.own._patterns)
    if responses._is_complex_sample:
        units = units_of(program, responses)
        _ = units.primary  # checks the design
        if gives_draws(method, options):
            effect = units.weighting_effect
            if units.clusters is not None and method != "gibbs":  # Gibbs needs integer weights
                mode = mode_search(whole, options.get("starts")).run().best.params
                effect = max(effect, mean_design_effect(whole, units, mode))
            return _Posed(request, program, problem, whole, whole.tempered(1 / effect), effect)
    return _Posed(request, program, problem, whole, whole)


def _check_enough_units(program: SizedModel, responses: Responses) -> None:
    """Refuse a point estimate of a family with more classes or states than rows or cases."""
    if not program.layout.is_nested:
        n_distinct = np.count_nonzero(responses._patterns.weights)
        if program.n_classes > n_distinct and program.exchangeable:
            raise ValueError(
                f"n_classes={program.n_classes} is more than the {n_distinct} distinct rows in the "
                f"data. Ask for at most {n_distinct} classes, or for a posterior by method='hmc'."
            )
        return
    data = program.layout.nest(responses)
    counted = data.weights > 0
    for name, asked, most, what in [
        ("n_classes", program.outline.latents.get("class", 1), counted.sum(), "cases"),
        ("n_states", program.n_states, data.sizes @ counted, "rows"),
    ]:
        if asked > most:
            raise ValueError(f"{name}={asked} is more than the {most} {what}.")


def _for_a_batch(program: SizedModel, request: Request) -> SizedModel:
    """Return an equivalent program that holds no constants of this table, for a batch to share.

    The table's origin of time is kept if constraints, priors or starting values refer to it.
    """
    layout = replace(program.layout, units=program.layout.units and request.units)
    if request.start is None and not (program.is_constrained or program.replaced):
        layout = replace(layout, time_centre=0.0)
    return (
        program if layout == program.layout else constrained(replace(program.base, layout=layout))
    )


def _log_likelihood(problem: BaseProblem, outcome: Outcome, params: Params) -> tuple[Any, float]:
    """Return the log-likelihood, in float64 and on the data's scale, with its error. It is None for
    a method that has no likelihood."""
    known = outcome.log_likelihood
    if known is not None and known[0] is None:
        return known
    if known is None or (PLACEMENT.get().narrow and not known[1]):
        with rows_in_float64():
            known = replace(problem).log_likelihood(params)  # the copy has an empty cache
    return float(known[0] + problem.offset), float(known[1])


def _idle_options(request: Request, problem: BaseProblem, params: Params) -> list[str]:
    """Return warnings about the options and hyperparameters that changed nothing."""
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
    warnings += degenerate.emptied(problem, responses, params) + problem.tuning.warnings(params)
    return warnings + degenerate.separated(problem, params)
