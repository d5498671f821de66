"""Read a user's program, and refuse it if its latent variables cannot be integrated out.

A fit runs the program for one row at a time. So the main check is that those runs have the same
densities as one run for many rows.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.layout import Layout, Side
from latentzoo.backend.reading import sites
from latentzoo.backend.reading.hierarchy import ROLES, STANDARD_TRAITS, Hierarchy, Latent
from latentzoo.backend.reading.outline import (
    FIRST_STATE,
    Outline,
    Trace,
    is_affine,
    is_chain,
)
from latentzoo.backend.reading.plates import N_ROWS, example_rows, hierarchy_of
from latentzoo.backend.reading.sites import Message, in_rows, unwrapped
from latentzoo.data.messages import listing

_PLATE = 'a plate of the rows, such as numpyro.plate("person", len(answers))'
_CASE_LEVEL = ("class", "random_effects")


def checked(program: Any) -> tuple[Hierarchy, Outline]:
    """Return a program's hierarchy and outline, or raise an error that names the site at fault."""
    layout = program.layout
    with explained():
        hierarchy = hierarchy_of(program)
    if layout.in_waves and layout.n_situations:
        with suppress(ValueError):  # running one wave at a time is quicker, if it is valid
            return hierarchy, _checked_outline(program.with_hierarchy(hierarchy))
        hierarchy = hierarchy._replace(all_waves=True)
    return hierarchy, _checked_outline(program.with_hierarchy(hierarchy))


@contextmanager
def explained() -> Iterator[None]:
    """Re-raise an error from within a user's program, with advice on its likely cause."""
    try:
        yield
    except (TypeError, ValueError, IndexError, AssertionError) as error:
        if str(error).startswith(("The site", "The prior", "The program")):
            raise
        where = " ".join(getattr(error, "__notes__", [])[:1])
        raise ValueError(
            f"The program failed. {where} It is run for any "
            "number of rows, on abstract arrays: take sizes from `answers.shape` and not from the "
            "values, use jax.numpy, and pass anything that varies by row as a covariate. "
            f"{type(error).__name__}: {error}"
        ) from error


def random_values(names: Iterable[str]) -> dict[str, Any]:
    """Return a random value for each of these sites, so that no dependence hides behind a 0."""

    def value(seed: int, fn: Any) -> Any:
        transform = dist.biject_to(fn.support)
        shape = transform.inverse_shape(fn.shape())
        return transform(jnp.asarray(np.random.default_rng(seed).uniform(-0.5, 0.5, shape)))

    return {name: partial(value, number) for number, name in enumerate(names)}


def _checked_outline(program: Any) -> Outline:
    layout, hierarchy = program.layout, program.hierarchy
    with explained():
        trace = Trace.of(program.run, layout, every_site=True)
    latents = {site.name: site for site in hierarchy.latents}
    for name, site in trace.sites.items():
        fault = _fault(site, trace.parents[name], name in latents)
        if fault is None and name in latents:
            parents = trace.parents[name] | trace.parents.get(FIRST_STATE * is_chain(site), set())
            fault = _latent_fault(latents[name], is_chain(site), parents, hierarchy, layout)
        if fault is not None:
            raise ValueError(f"The site {site['name'].removeprefix('plate ')!r} {fault}")
    if not layout.is_nested and len(normal := hierarchy.of("traits")) > 1:
        _check_jointly_normal(program, normal)
    if not trace.answers:
        raise ValueError(f"The program observes nothing. Within {_PLATE}, pass obs=answers.")
    shape = layout.example_shape(N_ROWS)
    answers, side = example_rows(layout, shape)
    with explained():
        whole, each = interpreted(partial(_both_ways, program, trace, answers, side), 0)()
    values = {name: each[name][1] for name in trace.answers}
    columns = _columns(values, answers.reshape(prod(shape), -1), layout, program.skips_constants)
    for name, (log_probs, _) in each.items():
        alone = log_probs.sum() if in_rows(trace.sites[name]) else log_probs[0]
        if not np.isclose(alone, whole[name], rtol=1e-8):
            raise ValueError(
                f"At the site {name!r}, the distribution depends on the other rows, or on a row's "
                "position or their number. Compute it from the latent variables and covariates of "
                "the row and its case alone; a covariate can be centred or lagged in the data."
            )
    return trace.outline(layout, hierarchy, columns)


def _fault(site: Message, parents: set[str], is_latent: bool) -> str | None:
    """Return what is wrong with a site, as the rest of a sentence that begins with its name."""
    name, kind = site["name"], site["type"]
    if kind == "plate" and site["args"][1] not in (None, site["args"][0]):
        return "is a subsample. Remove subsample_size; method='svi' takes batch_size=."
    if kind not in ("sample", "deterministic", "plate"):
        return f"is a numpyro.{kind}. Make it a numpyro.sample with a prior; 'ml' ignores that."
    reserved = ("class", "traits") if in_rows(site) else ROLES
    if name in reserved and kind != "plate" and not is_latent:
        return f"has the name of a row's latent variable. Rename it, or sample it within {_PLATE}."
    if kind != "sample":
        return None
    fn = unwrapped(site["fn"])
    if not in_rows(site):
        if site["is_observed"] and not isinstance(fn, dist.Unit):
            return f"is observed outside the rows. Put it within {_PLATE}."
        if not site["is_observed"] and fn.is_discrete:
            return f"is outside the rows, where only continuous parameters belong. Use {_PLATE}."
        if parents:
            return (
                f"is outside the rows, but depends on their {listing(sorted(parents))}, which ties "
                "the rows together. Give it a prior that does not use the data."
            )
        return None
    if "answers" in parents:
        return (
            "has a distribution that depends on the answers. Use `answers` only in obs= and for "
            "its shape: the fit leaves out gaps by itself, and a column that predicts others is "
            "declared in lz.Responses(frame, covariates=[...])."
        )
    if site["scale"] is not None or isinstance(fn, dist.MaskedDistribution | dist.Unit):
        return "is scaled, masked or a factor. Observe a distribution; the fit weights the rows."
    return None


def _latent_fault(
    site: Latent, is_chain: bool, parents: set[str], hierarchy: Hierarchy, layout: Layout
) -> str | None:
    """Return what is wrong with the latent variables that a latent site depends on."""
    if site.role == "class" and parents & {"traits", "random_effects"}:
        return "depends on the traits. Sample the discrete variables first, and normal ones after."
    of_case = is_chain or site.role in _CASE_LEVEL
    if layout.is_nested and of_case and parents & {"state", "traits"}:
        return (
            "belongs to a case, but depends on the latent variables of its rows. Sample it first."
        )
    if is_chain and len(hierarchy.of("state")) > 1:
        return (
            "is a chain, and the waves have other discrete variables too. Make one chain whose "
            "states are the combinations of them all."
        )
    return None


def _check_jointly_normal(program: Any, normal: list[Latent]) -> None:
    """Refuse normal sites of an independent row that are not jointly normal."""

    def value(name: str, standard: Any) -> Any:
        return program.run({STANDARD_TRAITS: standard})[name]["value"]

    for site in normal[1:]:
        if not is_affine(partial(value, site.name), sum(site.size for site in normal)):
            raise ValueError(
                f"The site {site.name!r} depends on another normal variable, and not only through "
                "its mean, in a straight line. Sample a standard normal, and then transform it."
            )


def _both_ways(program: Any, trace: Trace, answers: Any, side: Side) -> tuple[dict, dict]:
    """Return each site's log-density from one run for all the rows; and, from a separate run for
    each row, that row's term of the log-density and the site's value."""
    hierarchy, shape, rng = program.hierarchy, answers.shape[:-1], np.random.default_rng(1)
    names = [n for n, s in trace.sites.items() if s["type"] == "sample" and not in_rows(s)]
    params, latents = random_values(names), {}
    for role in dict.fromkeys(site.role for site in hierarchy.latents):
        of_role, drawn = hierarchy.of(role), shape[: 1 if role in _CASE_LEVEL else 2]
        if of_role[0].values:
            count = prod(len(site.values) ** site.size for site in of_role)
            values = rng.integers(min(count, 2**31), size=(*drawn, 1))
        else:
            values = rng.standard_normal((*drawn, sum(site.size for site in of_role)))
        values = values.repeat(prod(shape) // prod(drawn), 0).reshape(prod(shape), -1)
        latents[STANDARD_TRAITS if role == "traits" else role] = (
            values[:, 0] if of_role[0].values else values
        )
    is_first = np.arange(prod(shape)) % prod(shape[1:]) == 0

    def of_row(answers: Any, side: Side, latents: dict, is_first: Any, before: Any) -> dict:
        found = program.run(params | latents, answers, side)
        terms = _densities(found)
        for site in hierarchy.latents:
            term, value = terms[site.name]
            if is_chain(found[site.name]):
                first = unwrapped(found[site.name]["fn"]).initial.ravel()[latents["state"]]
                moves = program.transitions(params, latents, side)
                term = jnp.log(jnp.where(is_first, first, moves[before, latents["state"]]) + 1e-30)
                value = value[:1]
            terms[site.name] = term * (is_first if site.role in _CASE_LEVEL else 1), value
        return terms

    rows = jax.tree.map(lambda v: v.reshape(prod(shape), *v.shape[len(shape) :]), (answers, side))
    before = np.roll(latents.get("state", is_first), 1)
    each = jax.vmap(of_row)(rows[0], rows[1], latents, is_first, before)
    given = {
        site.name: each[site.name][1][:: prod(shape[1:]) if site.role in _CASE_LEVEL else 1]
        for site in hierarchy.latents
    }
    return _together(program, trace, answers, side, params | given), each


def _densities(found: dict[str, Message]) -> dict[str, tuple[Any, Any]]:
    """Return, for each sample site, a number that changes with its distribution, and its value."""
    densities = {}
    for name, site in found.items():
        if site["type"] == "sample":
            fn, value = site["fn"], jnp.asarray(site["value"])
            if is_chain(site):  # with a floor, since some moves may be impossible
                fn = jax.tree.map(lambda probs: probs + 1e-30, fn)
            if in_rows(site):
                logs = unwrapped(fn).log_prob(value.astype(int) if fn.is_discrete else value)
            else:
                logs = jnp.hstack([0.0, *map(jnp.ravel, sites.ingredients(fn))])
            densities[name] = jnp.where(jnp.isfinite(logs), logs, 0).sum(), value.ravel()
    return densities


def _together(program: Any, trace: Trace, answers: Any, side: Side, given: dict) -> dict[str, Any]:
    """Return the log-densities of `_densities`, from one run for all the rows."""
    call = partial(program.call, *jax.tree.map(jnp.asarray, (answers, side)))
    found = sites.run(call, given, plates=program.hierarchy.plates)
    for name, site in trace.sites.items():
        if site["type"] == "sample" and name not in found:
            raise ValueError(f"The site {name!r} is missing for some numbers of rows.")
        if site["type"] != "sample" or in_rows(site) or site["is_observed"]:
            continue
        if site["value"].shape != found[name]["value"].shape:
            raise ValueError(
                f"The site {name!r} has a value for each row or case, but is not within their "
                f"plate. Sample a latent variable within {_PLATE}."
            )
    if extra := [name for name in found if name not in trace.sites]:
        raise ValueError(f"The site {extra[0]!r} is for some rows only. Use {_PLATE}.")
    return {name: log_prob for name, (log_prob, _) in _densities(found).items()}


def _columns(
    values: dict[str, Any], answers: np.ndarray, layout: Layout, skips_constants: bool
) -> dict[str, np.ndarray]:
    """Return the items that each observed site takes, from the values that it was given."""
    known = {column.tobytes(): item for item, column in enumerate(answers.T.astype(float))}
    columns, owners = dict[str, np.ndarray](), dict[int, str]()
    for name, given in values.items():
        found = [known.get(column.tobytes()) for column in np.asarray(given, float).T]
        if None in found:
            raise ValueError(
                f"The site {name!r} observes something other than columns of `answers`. Pass them "
                "to obs= unchanged: recode the data, or use a dist.TransformedDistribution."
            )
        for item in (columns.setdefault(name, np.array(found, int))).tolist():
            if item in owners:
                raise ValueError(
                    f"The site {name!r} observes the column {layout.items[item].name!r}, which "
                    f"{owners[item]!r} already does. Observe each column once."
                )
            owners[item] = name
    needed = np.append(layout.varying, layout.measured) if skips_constants else known.values()
    if unseen := [layout.items[place].name for place in needed if place not in owners]:
        raise ValueError(
            f"No site observes the column {listing(unseen)}; the observed sites are "
            f"{listing(values)}. Observe it, or leave it out with items=[...]."
        )
    return columns
