"""Display a fit as text, as HTML or as a table."""

from contextlib import suppress
from html import escape
from math import prod
from textwrap import fill
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.layout import Side
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing, share, suggestion, warn
from latentzoo.inference.draws import leading_shape, stack, unstack
from latentzoo.inference.estimation import GIVEN
from latentzoo.inference.psis import HIGH_PARETO_K
from latentzoo.inference.results import labels
from latentzoo.inference.results.curvature import MOST_PARAMETERS, Curvature
from latentzoo.inference.results.predictive import check_table
from latentzoo.inference.results.result import Result
from latentzoo.inference.running.threads import in_float64
from latentzoo.inference.sampling.diagnostics import (
    MIXED_SLOWLY,
    mixing_within,
    n_superchains,
    without_empty_classes,
)
from latentzoo.models.family import Family
from latentzoo.models.program import WithoutCode

_MOST_CHECKED = 2e8  # the largest cost of a predictive check that a report runs by default
_MOST_ROWS = 2000  # the number of rows over which a posterior's class shares are averaged
_ACROSS = ("class", "trait", "state", "type")


@in_float64
def summary(fit: Result, var_names: Any, prob: float) -> pd.DataFrame:
    """Tabulate the parameters in `var_names`, with intervals of probability `prob`."""
    program, tail = fit._program, (1 - share("prob", prob)) / 2
    wanted = [var_names] if isinstance(var_names, str) else var_names
    wanted = list(program.dims if wanted is None else wanted)
    for name in (name for name in wanted if name not in program.dims):
        raise ValueError(
            f"var_names has {name!r}, which is no parameter of this fit."
            f"{suggestion(name, program.dims)} They are {listing(program.dims, 20)}."
        )
    of_name = np.repeat([*program.dims], [prod(program.full_shape(n)) for n in program.dims])
    rows = np.array([at for name in wanted for at in np.flatnonzero(of_name == name)], int)
    ends = [f"{100 * end:g}%" for end in (tail, 1 - tail)]
    if fit._draws is not None:
        draws = labels.as_vector(program, program.report(fit._draws))[..., rows]
        interval = dict(zip(ends, np.quantile(draws, [tail, 1 - tail], (0, 1)), strict=True))
        table = pd.DataFrame({"mean": draws.mean((0, 1)), "sd": draws.std((0, 1))} | interval)
        table = table if (mixing := mixing_of(fit, rows)) is None else table.join(mixing)
    else:
        values = labels.as_vector(program, fit._reported)[rows]
        table = pd.DataFrame({"estimate": values})
        if (errors := _standard_errors(fit)) is not None:
            reach = special.stdtrit(fit._units.df, 1 - tail) * errors[rows]
            table["standard_error"] = errors[rows]
            table[ends] = np.column_stack([values - reach, values + reach])
        elif prob != 0.95:
            warn("prob= has no effect, since this fit has neither draws nor standard errors.")
    return table.set_axis(labels.vector_names(program)[rows])


def _standard_errors(fit: Result) -> np.ndarray | None:
    """Return the standard errors of maximum likelihood, or None if they cannot be computed."""
    is_usable = fit.method == "ml" and fit._has_rows_and_code
    if not is_usable or not 0 < fit.n_parameters <= MOST_PARAMETERS:
        return None
    curvature, robust = Curvature.of(fit), fit._units.is_survey
    return curvature.errors(curvature.sandwich(fit) if robust else np.eye(curvature.axes.shape[1]))


def mixing_of(fit: Result, rows: Any = np.s_[:]) -> pd.DataFrame | None:
    """Return the ESS and R-hat of these `rows` of the summary, or None if the fit has no chains."""
    if fit._draws is None or fit.method == "svi":
        return None
    program, size = fit._program, fit._units.weights.sum() if fit._has_rows else np.inf
    judged = without_empty_classes(program.report(fit._draws), program.dims, size)
    draws = labels.as_vector(program, judged)[..., rows]
    return mixing_within(draws, fit._sample_stats.get("optimum"), _superchains(fit))


def _superchains(fit: Result) -> int:
    return n_superchains(*leading_shape(fit._draws, 2)) if fit._draws and fit.method == "hmc" else 0


def compute_for_report(fit: Result) -> None:
    """Compute and cache a posterior's criteria, LOO and, if they take only seconds, two predictive
    checks. The printout shows these only once they are cached. Any that fails is left out."""
    program = fit._program
    if fit._draws is None or not fit._has_rows_and_code:
        return
    with suppress(ValueError):
        _ = fit.bic, fit._loo
    n_items, n_rows = len(fit.responses.items), max(fit._units.counts.sum(), len(fit.responses))
    integrated = program.n_classes // 2 if fit._class_axis == "type" else program.n_traits
    work = n_rows * n_items * (100 + n_items + program.n_states * 20 ** min(integrated, 3))
    for name in ("means", "correlations")[: n_items * (work < _MOST_CHECKED)]:
        with suppress(ValueError, TypeError):
            if name not in fit._checks:
                check_table(fit, name, 100, 0.95, 0, False)


def _posterior_facts(fit: Result) -> dict[str, str]:
    """Return the lines that show a posterior's diagnostics, priors, and cached LOO and checks."""
    assert fit._draws is not None
    program, stats, modes = fit._program, fit._sample_stats, fit.modes
    chains, length = leading_shape(fit._draws, 2)
    facts = {"draws": f"{chains} chain(s) of {length}"}
    if fit.pareto_k is not None:
        facts["Pareto's k"] = f"{fit.pareto_k:.2f}"
    elif (table := mixing_of(fit)) is not None and table["r_hat"].notna().any():
        nested = "nested " if _superchains(fit) else ""
        facts[f"{nested}R-hat"] = f"at most {table['r_hat'].max():.3f}"
        facts["bulk ESS"] = f"at least {table['ess_bulk'].min():.0f}"
    if "diverging" in stats:
        facts["divergences"] = str(stats["diverging"].sum())
    shares = ", ".join(f"{share:.2f} at optimum {k}" for k, share in modes["share"].items())
    facts["modes"] = "1" if modes["share"].notna().all() else "1, of unknown share"
    if len(modes) > 1:
        facts["modes"] = f"{len(modes)}, with the shares {shares}"
        facts["modes"] += "; params and the log-likelihood are at their mean"
    if isinstance(program, WithoutCode):
        return facts
    constant = tuple(f"{name} ~" for name in program.dims if program.is_constant(name))
    priors = fit.model._shown_priors(program.layout, program.n_traits > 0)
    facts["priors"] = "; ".join(line for line in priors if not line.startswith(constant))
    loo = _loo_text(fit) if "_loo" in vars(fit) else ""
    return facts | {"LOO": loo, "checks": "; ".join(fit._checks.values())}


def _loo_text(fit: Result) -> str:
    loo = fit._loo
    doubts = f", and above {HIGH_PARETO_K} for {loo.n_unreliable} {loo.units.name}(s)"
    return (
        f"{loo.deviance:.1f} ± {loo.error():.1f} as a deviance; Pareto's k is at most "
        f"{loo.pareto_k:.2f}{doubts * bool(loo.n_unreliable)}"
    )


def as_text(fit: Result) -> str:
    lines = [_title(fit)] + [
        fill(value, 100, initial_indent=f"  {name:<16}", subsequent_indent=" " * 18)
        for name, value in _facts(fit).items()
    ]
    lines += [
        fill(text, 100, initial_indent="  ! ", subsequent_indent="    ") for text in fit.warnings
    ]
    return "\n".join(lines)


def as_html(fit: Result) -> str:
    cell, lines = 'style="text-align:left"', _facts(fit)
    facts = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in lines.items()
    )
    warnings = "".join(f"<li>{escape(text)}</li>" for text in fit.warnings)
    parts = [f"<p><b>{escape(_title(fit))}</b></p><table>{facts}</table><ul>{warnings}</ul>"]
    has_weights = isinstance(fit.model, Family) and "class shares" not in lines
    for name, values in fit.params.items():
        if values.size and values.ndim and not (name == "weights" and has_weights):
            across = [dim for dim in values.dims if dim in _ACROSS][: values.ndim - 1]
            series = values.to_series()
            table = series.unstack(across, sort=False) if across else series.to_frame()
            parts.append(
                f"<details><summary>{escape(str(name))}</summary>"
                f"{table.to_html(float_format='{:.3f}'.format, max_rows=120)}</details>"
            )
    return f"<div>{''.join(parts)}</div>"


def _title(fit: Result) -> str:
    responses = fit.responses
    empty = responses._n_empty
    note = f" ({empty:,} without an answer)" if empty else ""
    size = f"{len(responses):,} rows{note} and {len(responses.items):,} items"
    if fit._program.layout.is_nested:
        size = f"{len(fit._units.index):,} cases, {size}"
    how = "at given values, for" if fit.method == GIVEN else f"fitted by {fit.method} to"
    return f"{fit.model!r} {how} {size}"


@in_float64
def _shares(fit: Result) -> dict[str, str]:
    """Return the line about the classes' shares of the sample, with a posterior's intervals."""
    program, kind, label, shares = fit._program, fit._class_axis, "weights", fit._weights
    has_code = not isinstance(program, WithoutCode)
    if averaged := has_code and program.has_class_covariates:
        label, shares = "shares", fit.class_sizes.to_numpy()
    texts, remark = [f"{value:.3f}" for value in shares], ""
    if fit._draws is not None and fit._has_rows_and_code and len(shares) > 1:
        draws = _share_draws(fit) if averaged else program.class_weights(fit._ensemble)
        ends = zip(texts, *np.quantile(draws, [0.025, 0.975], axis=0), strict=True)
        texts = [f"{text} ({low:.2f} to {high:.2f})" for text, low, high in ends]
        remark = ", with 95% intervals"
    if names := program.chosen_labels.get(kind):
        texts = [*map(" ".join, zip(names, texts, strict=True))]
    if not has_code and "covariates" in fit.responses._roles and len(shares) > 1:
        remark = ", at the covariates' means"
    return {f"{kind} {label}": (", " if names else "  ").join(texts) + remark}


def _share_draws(fit: Result) -> np.ndarray:
    """Return the (draw, class) probabilities, averaged over the rows' covariates. Only evenly
    spaced draws and rows are used."""
    problem = fit._problem()
    side = problem.data.case_side if fit._program.layout.is_nested else problem.by_row.side
    totals = np.cumsum(problem.weights)
    rows = totals.searchsorted((np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * totals[-1])
    side = {name: values[rows] for name, values in side.items() if name != "known_class"}
    return _mean_probabilities(fit._program, stack(unstack(fit._ensemble, 500)), side)


@interpreted
def _mean_probabilities(program: SizedModel, draws: Params, side: Side) -> Any:
    return jax.vmap(lambda params: jnp.exp(program.class_log_probs(params, side)).mean(1))(draws)


def _facts(fit: Result) -> dict[str, str]:
    kind = fit._class_axis
    weights = _shares(fit)
    doubted = any(MIXED_SLOWLY in text for text in fit.warnings)
    ending = {"converged": "NO" if not fit.converged else "only roughly" if doubted else "yes"}
    if fit.log_likelihood is None:
        return {"log-likelihood": "none: the scores have no set distribution"} | weights | ending
    if kind == "type":
        weights["concentration"] = f"{fit._estimate['concentration']:.3g}"
    hits = fit.optima["hits"].tolist()
    facts = {"log-likelihood": f"{fit.log_likelihood:.2f}, with {fit.n_parameters} parameters"}
    if fit.bound is not None:
        facts["bound"] = f"{fit.bound:.2f}"
    if fit.method == GIVEN:
        return facts | weights
    # A posterior's criteria need a refit by "ml". A saved file keeps only its log-likelihood.
    if fit._draws is None or "_at_maximum" in vars(fit) or "maximum" in (fit._from_program or {}):
        facts["criteria"] = f"AIC {fit.aic:.1f}, BIC {fit.bic:.1f}"
        if fit._draws is None:
            facts["criteria"] += f", BIC* {fit.bic_star:.1f}"
        if fit._maximum != fit.log_likelihood:
            facts["criteria"] += f", at the maximum of {fit._maximum:.2f}"
        if fit._has_rows and fit._units.is_survey:
            facts["design effect"] = f"{fit.design_effect:.2f}, which the criteria allow for"
    facts |= weights
    best = f"the best of {len(hits)} optima" if len(hits) > 1 else "the one optimum"
    facts["starts"] = f"{len(fit._starts)}; of {sum(hits)} continued, {hits[0]} reached {best}"
    more = {} if fit._draws is None else _posterior_facts(fit)
    return facts | {name: text for name, text in more.items() if text} | ending
