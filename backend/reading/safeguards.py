"""Checks that the answers suit a program's distributions, and that our formulas agree with them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from latentzoo.backend import interpreter
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.layout import Side
from latentzoo.backend.reading.hierarchy import STANDARD_TRAITS
from latentzoo.backend.reading.validation import random_values
from latentzoo.data.messages import warn

_CHECKED: set[int] = set()


def check_gaps(program: Any, answered: np.ndarray) -> None:
    """Refuse rows that `answered` only some of the items that a distribution draws together."""
    for site in (site for site in program.outline.observed if not site.takes_gaps):
        parts = answered[:, site.columns].reshape(len(answered), -1, site.n_joined)
        if (parts.any(-1) != parts.all(-1)).any():
            raise ValueError(
                f"The site {site.name!r} draws several answers together, and some rows have only a "
                "part of them. Of such distributions, only a multivariate normal can leave out "
                "gaps. Observe the columns apart, or make all of them gaps in those rows."
            )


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
        return  # checked once for data on any scale, or a batch would compile for each table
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
    least, stated, *ours = compiled
    usable = least > -25  # below that, our formulas clip the probabilities
    if not all(same(values[usable], stated[usable]) for values in ours):
        raise ValueError(
            "The program's own log_prob differs from the usual density of its distributions. To "
            "change a density, write a subclass that overrides log_prob."
        )
    _CHECKED.add(key)


def _by_each_route(program: Any, features: Any, codes: Any, side: Side) -> list[Any]:
    """Return, for each row, the smallest log-density of any one answer, and then the total
    log-density: first from the sites' own `log_prob`, then from each applicable formula of ours."""
    standard = np.linspace(0.3, 0.6, program.n_traits)
    given = random_values(program.outline.parameters) | {STANDARD_TRAITS: standard}

    def of_row(features: Any, values: Any, side: Side) -> list[Any]:
        found = program.run(given, side=side)
        fns, terms = program.unwrapped(found), []
        for site in program.outline.observed:
            stated = site.own(values).astype(int if site.is_discrete else float)
            terms.append(fns[site.name].log_prob(stated).ravel())
        stated = jnp.concatenate(terms)
        routes = [stated.min(), stated.sum(), program.log_prob(fns, values, None)]
        if program.has_table:
            routes.append(program.table_row(fns, 0.0, len(features)) @ features)
        return routes

    return jax.vmap(of_row)(features, codes, side)
