"""A fit as text, as HTML and as a table."""

from html import escape
from textwrap import fill

import numpy as np
import pandas as pd

from latentzoo.inference.draws import leading_shape
from latentzoo.inference.psis import HIGH_PARETO_K
from latentzoo.inference.results import labels
from latentzoo.inference.results.predictive import check_table, is_outside
from latentzoo.inference.results.result import Result
from latentzoo.inference.sampling.diagnostics import MIXED_SLOWLY, mixing_within
from latentzoo.models.program import WithoutCode

_MOST_WORK = 2e10  # answers by nodes by draws
_ACROSS = ("class", "trait", "state", "type")


def summary(fit: Result) -> pd.DataFrame:
    program = fit._program
    names = labels.vector_names(program)
    if fit._draws is None:
        return pd.DataFrame({"estimate": labels.as_vector(program, fit._reported)}, names)
    draws = labels.as_vector(program, program.report(fit._draws))
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    columns = {"mean": draws.mean((0, 1)), "sd": draws.std((0, 1)), "2.5%": low, "97.5%": high}
    table = pd.DataFrame(columns, names)
    if fit.method == "svi":
        return table
    return table.join(mixing_within(draws, fit._sample_stats.get("optimum")).set_axis(names))


def posterior_facts(fit: Result, patient: bool = False) -> dict[str, str]:
    """The priors, the diagnostics and, where they take only seconds, LOO and predictive checks.
    Whoever is `patient` gets LOO anyway, and no word of checks that take long."""
    assert fit._draws is not None
    program, stats, modes = fit._program, fit._sample_stats, fit.modes
    chains, length = leading_shape(fit._draws, 2)
    facts = {"draws": f"{chains} chain(s) of {length}"}
    if fit.pareto_k is not None:
        facts["Pareto's k"] = f"{fit.pareto_k:.2f}"
    elif (table := summary(fit)[["r_hat", "ess_bulk"]].dropna()).size:
        facts["R-hat"] = f"at most {table['r_hat'].max():.3f}"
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
    if not fit._has_rows:
        return facts

    units, n_items = fit._units, len(fit.responses.items)
    integrated = program.n_classes // 2 if fit._class_axis == "type" else program.n_traits
    rows = len(units.totals) if units.name == "row" else len(fit.responses)
    work = (rows + 300) * program.n_states * n_items * 20 ** min(integrated, 3)
    quick = "_loo" in vars(fit) or (work + 200 * rows) * chains * length < _MOST_WORK
    small = max(units.counts.sum(), rows) * n_items * (100 + n_items) + work < _MOST_WORK / 100
    for name, text, wanted, instead in [
        ("LOO", _loo_text, quick or patient, "az.loo(fit.to_arviz())"),
        ("checks", _checks_text, small, "lz.predictive_check"),
    ]:
        try:
            facts[name] = (
                text(fit) if wanted else f"too slow to show here; see {instead}" * (not patient)
            )
        except (ValueError, TypeError, IndexError) as error:  # a fit must always print
            facts[name] = f"none: {error}"
    return facts


def _loo_text(fit: Result) -> str:
    loo = fit._loo
    doubts = f", and above {HIGH_PARETO_K} for {loo.n_unreliable} {loo.units.name}(s)"
    return (
        f"{loo.deviance:.1f} ± {loo.error():.1f} as a deviance; Pareto's k is at most "
        f"{loo.pareto_k:.2f}{doubts * bool(loo.n_unreliable)}"
    )


def _checks_text(fit: Result) -> str:
    tables = {
        name: check_table(fit, name, 100, 0.95, 0, False)
        for name in ("means", "correlations")[: len(fit.responses.items)]
    }
    counts = (f"{is_outside(t).sum()} of {len(t)} {name}" for name, t in tables.items())
    return f"{' and '.join(counts)} lie outside their 95% posterior predictive intervals"


def as_text(fit: Result, more: dict[str, str]) -> str:
    lines = [_title(fit)] + [
        fill(value, 100, initial_indent=f"  {name:<16}", subsequent_indent=" " * 18)
        for name, value in _facts(fit, more).items()
    ]
    lines += [
        fill(text, 100, initial_indent="  ! ", subsequent_indent="    ") for text in fit.warnings
    ]
    return "\n".join(lines)


def as_html(fit: Result, more: dict[str, str]) -> str:
    cell = 'style="text-align:left"'
    facts = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in _facts(fit, more).items()
    )
    warnings = "".join(f"<li>{escape(text)}</li>" for text in fit.warnings)
    parts = [f"<p><b>{escape(_title(fit))}</b></p><table>{facts}</table><ul>{warnings}</ul>"]
    for name, values in fit.params.items():
        if values.size and values.ndim and (name != "weights" or not fit._program.is_trusted):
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
    if fit._has_rows and (units := fit._units).name != "row":
        size = f"{len(units.index):,} {units.name}s, {size}"
    return f"{fit.model!r} fitted by {fit.method} to {size}"


def _facts(fit: Result, more: dict[str, str]) -> dict[str, str]:
    kind = fit._class_axis
    weights = {f"{kind} weights": "  ".join(f"{share:.3f}" for share in fit._weights)}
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
    facts["criteria"] = f"AIC {fit.aic:.1f}, BIC {fit.bic:.1f}, BIC* {fit.bic_star:.1f}"
    if fit._maximum != fit.log_likelihood:
        facts["criteria"] += f", at the maximum of {fit._maximum:.2f}"
    if fit._has_rows and fit._units.is_survey:
        facts["design effect"] = f"{fit.design_effect:.2f}, which the criteria allow for"
    facts |= weights
    best = f"the best of {len(hits)} optima" if len(hits) > 1 else "the one optimum"
    facts["starts"] = f"{len(fit._starts)}; of {sum(hits)} continued, {hits[0]} reached {best}"
    return facts | {name: text for name, text in more.items() if text} | ending
