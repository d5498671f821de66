"""Any program's log-likelihood by brute force, from the `log_prob` of each of its sites."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import logsumexp

from latentzoo.backend.reading import sites
from latentzoo.backend.reading.hierarchy import STANDARD_TRAITS
from latentzoo.backend.reading.sites import unwrapped
from tests.oracles import nodes


def row_terms(problem, params, latents):
    """By row: the log-density of the answers, and that of each of these discrete `latents`."""
    program, rows = problem.program, problem.by_row
    layout, codes = program.layout, program.layout.encode(rows.codes)
    answered = layout.answered(codes)

    def of_row(values, answered, side, latents):
        found, total = program.run(params | latents, values, side), 0.0
        for site in program.outline.observed:
            fn, asked = unwrapped(found[site.name]["fn"]), site.own(answered)
            own = site.own(values).astype(int if fn.is_discrete else float)
            if hasattr(fn, "log_marginal"):
                total += fn.log_marginal(own, asked).sum()
            else:
                total += (fn.log_prob(own) * asked.all(tuple(range(-fn.event_dim, 0)))).sum()
        drawn = {name: found[name] for name in ("class", "state") if name in found}
        return {n: s["fn"].log_prob(s["value"]).sum() for n, s in drawn.items()} | {
            "answers": total
        }

    values = jnp.where(answered, codes, layout.stand_ins)
    each = jax.vmap(jax.vmap(of_row, (0, 0, 0, None)), (None, None, None, 0))
    return jax.device_get(jax.jit(each)(values, answered, rows.side, latents))


def brute_force(problem, params):
    program = problem.program
    if "scores" in program.outline.latents:  # of two types
        alpha = params["weights"] * params["concentration"]
        first = stats.beta.ppf((np.arange(4000) + 0.5) / 4000, *alpha).clip(1e-12, 1 - 1e-12)
        terms = row_terms(problem, params, {"scores": np.column_stack([first, 1 - first])})
        return problem.weights @ logsumexp(terms["answers"], 0, b=1 / 4000)
    if program.has_chain:
        return _chain(problem, params)
    name = STANDARD_TRAITS if program.n_traits else "random_effects"
    size = program.n_traits + program.n_effects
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
    """Over every path, from runs for whole cases, which must have a row at every wave."""
    program, data, layout = problem.program, problem.data, problem.program.layout
    shape, rows = (len(data.weights), layout.n_situations), problem.by_row
    paths = np.array([*product(range(program.n_states), repeat=shape[1])])
    side = {name: v.reshape(*shape, *v.shape[1:]) for name, v in rows.side.items()}

    def prior(path, side):
        side = {name: side[name][None] for name in layout.blank_side()}
        call = partial(program.call, jnp.zeros((1, shape[1], len(layout.sizes)), int), side)
        site = sites.run(call, params | {"state": path})["state"]
        return site["fn"].log_prob(site["value"])[0]

    priors = jax.jit(jax.vmap(jax.vmap(prior, (None, 0)), (0, None)))(paths, side)
    answers = row_terms(problem, params, {"state": np.arange(program.n_states)})["answers"]
    answers = answers.reshape(-1, *shape)[paths, :, np.arange(shape[1])].sum(1)
    return problem.weights @ logsumexp(priors + answers, 0)
