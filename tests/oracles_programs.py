"""Any program's log-likelihood by brute force, from the `log_prob` of each of its sites."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from latentzoo.backend.reader import normal_parameters
from latentzoo.backend.sites import unwrapped
from tests.oracles import nodes


def row_terms(problem, params, latents, side=None):
    """By row: the log-density of the answers, and that of each of these discrete `latents`."""
    program, rows = problem.program, problem.by_row
    layout, codes = program.layout, program.layout.encode(rows.codes)
    answered = layout.answered(codes)

    def of_row(values, answered, side, latents):
        def located(fn):
            mean, factor = normal_parameters(fn, program.n_traits)
            return mean + factor @ latents["traits"]

        given = latents | ({"traits": located} if program.n_traits else {})
        found, total = program.run(params | given, values, side), 0.0
        for site in program.outline.observed:
            fn, asked = unwrapped(found[site.name]["fn"]), site.own(answered)
            own = site.own(values).astype(int if fn.is_discrete else float)
            if hasattr(fn, "log_marginal"):
                total += fn.log_marginal(own, asked).sum()
            else:
                total += (fn.log_prob(own) * asked.all(tuple(range(-fn.event_dim, 0)))).sum()
        sites = {name: found[name] for name in ("class", "state") if name in found}
        return {n: s["fn"].log_prob(s["value"]).sum() for n, s in sites.items()} | {
            "answers": total
        }

    values = jnp.where(answered, codes, layout.stand_ins)
    each = jax.vmap(jax.vmap(of_row, (0, 0, 0, None)), (None, None, None, 0))
    return jax.device_get(jax.jit(each)(values, answered, rows.side | (side or {}), latents))


def brute_force(problem, params):
    program = problem.program
    if "scores" in program.outline.latents:  # of two types
        alpha = params["weights"] * params["concentration"]
        first = stats.beta.ppf((np.arange(4000) + 0.5) / 4000, *alpha).clip(1e-12, 1 - 1e-12)
        terms = row_terms(problem, params, {"scores": np.column_stack([first, 1 - first])})
        return problem.weights @ logsumexp(terms["answers"], 0, b=1 / 4000)
    if program.layout.is_chain:
        return _chain(problem, params)
    name = "traits" if program.n_traits else "random_effects"
    size = program.outline.latents.get(name, 0)
    points, log_weights = nodes(size, 31 if size > 1 else 121)
    n_states = program.outline.latents.get("state", 1)
    shape = program.n_classes, len(points), n_states
    member, node, state = np.indices(shape).reshape(3, -1)
    terms = row_terms(problem, params, {"class": member, "state": state, name: points[node]})
    terms = {name: values.reshape(*shape, -1) for name, values in terms.items()}
    answers, prior = logsumexp(terms["answers"] + terms.get("state", 0), 2), terms["class"][:, :, 0]
    if program.layout.is_nested:
        firsts = problem.data.firsts
        answers, prior = np.add.reduceat(answers, firsts, -1), prior[..., firsts]
    if (known := problem.by_row.side.get("known_class")) is not None:
        prior = np.where(
            (known < 0) | (known == np.arange(shape[0])[:, None, None]), prior, -np.inf
        )
    return problem.weights @ logsumexp(answers + prior + log_weights[:, None], (0, 1))


def _chain(problem, params):
    """Over every path, for cases that have a row at every wave."""
    states, data = np.arange(problem.program.n_states), problem.data
    terms = [
        row_terms(
            problem, params, {"class": states, "state": states}, {"previous": 0 * data.cases + k}
        )
        for k in states
    ]
    moves, rows = np.array([own["state"] for own in terms]), np.arange(len(data.cases))
    totals = []
    for path in map(np.array, product(states, repeat=data.situations.max() + 1)):
        now, before = path[data.situations], path[data.situations - 1]
        step = np.where(data.situations, moves[before, now, rows], terms[0]["class"][now, rows])
        totals.append(pd.Series(step + terms[0]["answers"][now, rows]).groupby(data.cases).sum())
    return problem.weights @ logsumexp(totals, 0)
