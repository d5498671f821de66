"""Refuse a program that cannot be integrated row by row, and say which site to change."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from latentzoo.backend import interpreter, observed, sites
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.layout import Layout, Side
from latentzoo.backend.outline import LATENTS, Outline, Runner, Trace
from latentzoo.backend.sites import Message, in_rows, unwrapped
from latentzoo.data.messages import listing, warn

_ROWS = 61  # enough to tell any two columns of random answers apart
_PLATE = 'numpyro.plate("row", len(answers))'
_CLASSES = dist.CategoricalProbs | dist.CategoricalLogits | dist.BernoulliProbs
_CLASSES |= dist.BernoulliLogits
_CHECKED: set[int] = set()


def checked_outline(runner: Runner, call: Callable[[Any, Side], None], layout: Layout) -> Outline:
    """`runner` runs the program for one row, and `call` for any number."""
    with explained():
        trace = Trace.of(runner, layout, every_site=True)
    for name, site in trace.sites.items():
        if (fault := _fault(site, trace.parents[name])) is not None:
            raise ValueError(f"The site {site['name'].removeprefix('plate ')!r} {fault}")
    if not trace.answers:
        raise ValueError(f"The program observes nothing. Within {_PLATE}, pass obs=answers.")
    answers, side, latents = _examples(trace, layout)
    together = partial(_together, call, trace, answers, side, latents)
    each_row = jax.vmap(lambda *row: _densities(runner(_given(trace) | row[2], *row[:2])))
    with explained():
        whole, each = interpreted(lambda: (together(), each_row(answers, side, latents)), 0)()
    columns = _columns({name: each[name][1] for name in trace.answers}, answers, layout)
    for name, (log_probs, _) in each.items():
        alone = log_probs.sum() if in_rows(trace.sites[name]) else log_probs[0]
        if not np.isclose(alone, whole[name], rtol=1e-8):
            raise ValueError(
                f"At the site {name!r}, the distribution depends on the other rows, or on a row's "
                "position or their number. Compute it from the row's own class, traits and "
                "covariates alone; a covariate can be centred or lagged in the data."
            )
    return trace.outline(layout, columns)


@contextmanager
def explained() -> Iterator[None]:
    """Add to an error from within a program the likely reason for it."""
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


def _fault(site: Message, parents: set[str]) -> str | None:
    """What is wrong with a site, to follow its name."""
    name, kind = site["name"], site["type"]
    if kind == "plate" and site["args"][1] not in (None, site["args"][0]):
        return "is a subsample. Remove subsample_size; method='svi' takes batch_size=."
    if kind not in ("sample", "deterministic", "plate"):
        return f"is a numpyro.{kind}. Make it a numpyro.sample with a prior; 'ml' ignores that."
    latent = kind == "sample" and not site["is_observed"]
    reserved = ("class", "traits") if in_rows(site) else LATENTS
    if name in reserved and kind != "plate" and not (latent and in_rows(site)):
        return f"has the name of a row's latent variable. Sample it within {_PLATE}, or rename it."
    if kind != "sample":
        return None
    fn, shape = unwrapped(site["fn"]), site["fn"].shape()
    if not in_rows(site):
        if not latent and not isinstance(fn, dist.Unit):
            return f"is observed outside the rows. Put it within {_PLATE}."
        if latent and fn.is_discrete:
            return f"is outside the rows, where only continuous parameters belong. See {_PLATE}."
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
    if not latent and np.broadcast_shapes(shape, site["value"].shape) != site["value"].shape:
        return (
            f"has the shape {shape} for one row, but needs one draw for each answer: "
            f"{site['value'].shape}. Pass anything that varies by row as a covariate."
        )
    if latent and name not in ("class", "traits"):
        return (
            "is a latent variable of each row, and only 'class' and 'traits' can be integrated "
            "out. Rename it, make it one of the traits, or move it outside the plate 'row'."
        )
    if name == "class" and not (isinstance(fn, _CLASSES) and np.prod(shape) == 1):
        return "must be one dist.Categorical for each row."
    if name == "class" and "traits" in parents:
        return "depends on the traits. Sample the class first, and the traits given it."
    if name == "traits" and not sites.is_stock(fn, dist.Normal, *observed.NORMALS):
        return f"is {type(fn).__name__}. Sample normal traits, and transform them afterwards."
    return None


def _examples(trace: Trace, layout: Layout) -> tuple[np.ndarray, Side, dict[str, Any]]:
    """Random answers, side data and latent variables."""
    rng, shape = np.random.default_rng(0), (_ROWS, len(layout.sizes))
    sizes = np.where(layout.is_measured, 9, np.maximum(layout.sizes, 2))
    answers = rng.integers(sizes, size=shape).astype(layout.stand_ins.dtype)
    noise = 1 + 1e-3 * rng.random(shape) if layout.continuous.size else np.zeros(shape, int)
    answers[:, layout.continuous] = (noise * (layout.stand_ins + 1e-3))[:, layout.continuous]
    side = {name: rng.random((_ROWS, width)) for name, width in layout.n_covariates}
    latents: dict[str, Any] = {}
    if "class" in trace.sites:
        count = trace.outline(layout, dict.fromkeys(trace.answers, np.zeros(1, int))).latents
        latents["class"] = rng.integers(count["class"], size=_ROWS)
    if "traits" in trace.sites:
        latents["traits"] = rng.standard_normal((_ROWS, trace.sites["traits"]["value"].size))
    return answers, side, latents


def _given(trace: Trace) -> dict[str, Any]:
    """A random value for each parameter, so that no dependence hides behind a 0."""
    names = [name for name, site in trace.sites.items() if site["type"] == "sample"]
    return {name: partial(_random_value, number) for number, name in enumerate(names)}


def _random_value(seed: int, fn: Any) -> Any:
    transform = dist.biject_to(fn.support)
    shape = transform.inverse_shape(fn.shape())
    return transform(jnp.asarray(np.random.default_rng(seed).uniform(-0.5, 0.5, shape)))


def _densities(found: dict[str, Message]) -> dict[str, tuple[Any, Any]]:
    """At each sample site: a number that changes with its distribution, and the value."""
    densities = {}
    for name, site in found.items():
        if site["type"] == "sample":
            fn, value = site["fn"], jnp.asarray(site["value"])
            if in_rows(site):
                logs = fn.log_prob(value.astype(int) if unwrapped(fn).is_discrete else value)
            else:
                logs = jnp.hstack([0.0, *map(jnp.ravel, sites.ingredients(fn))])
            densities[name] = jnp.where(jnp.isfinite(logs), logs, 0).sum(), value.ravel()
    return densities


def _together(
    call: Callable[[Any, Side], None], trace: Trace, answers: Any, side: Side, latents: dict
) -> dict[str, Any]:
    """The same densities, from one run for all the rows."""
    program = partial(call, *jax.tree.map(jnp.asarray, (answers, side)))
    found = sites.run(program, _given(trace) | latents)
    for name, site in trace.sites.items():
        if site["type"] == "sample" and name not in found:
            raise ValueError(f"The site {name!r} is missing for some numbers of rows.")
        if site["type"] != "sample" or in_rows(site) or site["is_observed"]:
            continue
        if site["value"].shape != found[name]["value"].shape:
            raise ValueError(
                f"The site {name!r} has a value for each row, but is not within {_PLATE}. A row's "
                "latent variables are the sites 'class' and 'traits' in that plate."
            )
    if extra := [name for name in found if name not in trace.sites]:
        raise ValueError(f"The site {extra[0]!r} is for some rows only. Use one {_PLATE}.")
    return {name: log_prob for name, (log_prob, _) in _densities(found).items()}


def _columns(values: dict[str, Any], answers: np.ndarray, layout: Layout) -> dict[str, np.ndarray]:
    """The items that each observed site takes, found from the values that it was given."""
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
    if unseen := [item.name for place, item in enumerate(layout.items) if place not in owners]:
        raise ValueError(
            f"No site observes the column {listing(unseen)}; the observed sites are "
            f"{listing(values)}. Observe it, or leave it out with items=[...]."
        )
    return columns


def check_support(program: Any, codes: np.ndarray) -> None:
    """Refuse (row, item) answers that the distribution at their site cannot give."""
    layout = program.layout
    answers = np.where(layout.answered(codes), codes, layout.stand_ins)
    fractions = answers[(answers % 1).argmax(0), range(answers.shape[1])]
    highest = np.where(layout.is_measured, answers.max(0), np.array(layout.sizes) - 1)
    examples = np.array([answers.min(0), highest, fractions], float)
    with jax.enable_x64(True):
        found = _in_support(program, examples)
    for site in program.outline.observed:
        if site.name in found and not (valid := np.asarray(found[site.name])).all():
            row, place = np.argwhere(~valid)[0]
            item, value = layout.items[site.columns[place]], examples[row, site.columns[place]]
            fact = f"has {len(item.levels)} levels, from 0" if item.levels else f"is {item.kind}"
            raise ValueError(
                f"The distribution at the site {site.name!r} cannot give the answer {value:g} to "
                f"{item.name!r}, which {fact}. Change the distribution, or declare the item's type "
                "in lz.Responses."
            )


@interpreted
def _in_support(program: Any, examples: Any) -> dict[str, Any]:
    fns = program.distributions({}, {}, None)
    single = [site for site in program.outline.observed if site.kind != "joint"]
    check = jax.vmap(lambda row: {s.name: s.flat(fns[s.name].support(s.own(row))) for s in single})
    return check(examples)


def check_fast_routes(program: Any) -> None:
    """Compare the formulas and the interpreter that a fit will use with the program's own
    `log_prob`, as JAX compiles it, for two rows at random values of the parameters."""
    layout, rng = program.layout, np.random.default_rng(0)
    if (key := hash((program.model, program.fingerprint, layout.sizes, layout.kinds))) in _CHECKED:
        return  # for tables in other units too, or a batch would compile it for each
    codes = np.where(layout.is_measured, layout.stand_ins, rng.integers([layout.sizes] * 2))
    side = {name: np.stack([blank] * 2) for name, blank in layout.blank_side().items()}
    side |= {name: rng.random((2, width)) for name, width in layout.n_covariates}
    given = program.as_rows(codes, np.ones(2), side, False).features, codes, side
    with jax.enable_x64(True):
        compiled = jax.device_get(jax.jit(_by_each_route, static_argnums=0)(program, *given))
        found = interpreted(_by_each_route)(program, *given)
    same = partial(np.allclose, rtol=1e-6, atol=1e-8, equal_nan=True)
    if not all(map(same, found, compiled)):
        interpreter.switch_off()
        warn(
            "latentzoo's interpreter disagrees with JAX on this model, so from now on everything "
            "is compiled. The results are right, but small fits are slower. Please report this."
        )
    least, own, *ours = compiled
    usable = least > -25  # below that, the formulas have floors
    if not all(same(values[usable], own[usable]) for values in ours):
        raise ValueError(
            "The program's own log_prob differs from the usual density of its distributions. To "
            "change a density, write a subclass that overrides log_prob."
        )
    _CHECKED.add(key)


def _by_each_route(program: Any, features: Any, codes: Any, side: Side) -> list[Any]:
    """Return each row's least log-density of one answer; and that of all its answers, from the
    sites' own `log_prob` and then from each of our formulas that applies."""
    names = [*program.outline.parameters, *(program.outline.latents.keys() & {"traits"})]
    given = {name: partial(_random_value, number) for number, name in enumerate(names)}

    def of_row(features: Any, values: Any, side: Side) -> list[Any]:
        found = program.run(given, side=side)
        fns, terms = program.unwrapped(found), []
        for site in program.outline.observed:
            own = site.own(values).astype(int if site.is_discrete else float)
            terms.append(fns[site.name].log_prob(own).ravel())
        own = jnp.concatenate(terms)
        routes = [own.min(), own.sum(), program.log_prob(fns, values, None)]
        if program.has_table:
            routes.append(program.table_row(fns, 0.0, len(features)) @ features)
        return routes

    return jax.vmap(of_row)(features, codes, side)
