"""Check whether a model's parameters are identified, in principle and at the estimate."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import inf, log
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.marginal import row_log_likelihood
from latentzoo.backend.nested import case_log_likelihood
from latentzoo.backend.panel import Chunk, Panel
from latentzoo.backend.quadrature import Grids, Quadrature, Rule
from latentzoo.inference.draws import stack
from latentzoo.inference.problems.nested import NestedProblem
from latentzoo.inference.problems.prediction import simulate_each
from latentzoo.inference.problems.rows import Problem
from latentzoo.inference.results import labels
from latentzoo.inference.results.curvature import Curvature, check_size, jacobian, reported
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit
from latentzoo.inference.running.threads import in_float64
from latentzoo.inference.tuning.base import Tuning
from latentzoo.inference.tuning.rows import RowTuning
from latentzoo.inference.tuning.starts import banded

_CHUNK_ROWS = 8192


@dataclass(frozen=True)
class Identifiability:
    """The result of `identifiability`.

    Attributes:
        identified: Whether `rank` equals `n_parameters`, so that the model is locally identified.
        n_parameters: The number of free parameters, not counting rotations of the traits.
        n_patterns: The number of possible patterns of answers, of a row or of a case. It is
            infinite if an item is continuous.
        rank: The rank of the map from parameters to pattern probabilities, at a generic point.
        undetermined: The parameters along which the observed information of this fit is singular.
        at_limit: The estimates on the edge of their range, such as a probability of 0.

    Example:
        >>> lz.identifiability(fit).at_limit
    """

    identified: bool
    n_parameters: int
    n_patterns: float
    rank: int
    undetermined: tuple[str, ...]
    at_limit: tuple[str, ...]


@in_float64
def identifiability(fit: Fit) -> Identifiability:
    """Check that the model is identified, and that the data determine a point estimate.

    Args:
        fit: A fit of any model but `LLS`. For a posterior, only the model is checked.

    Returns:
        An `Identifiability`.

    Example:
        >>> lz.identifiability(fit).identified
    """
    check_size(fit)
    program, problem = fit._program, fit._problem()
    n_patterns = fit._coding.n_patterns * max(program.layout.n_blocks, program.layout.n_groups, 1)
    if isinstance(fit, HierarchicalFit):
        rank, most = _nested_rank(fit, problem), int(fit._nested.sizes.max())
        n_patterns = n_patterns**most if most * log(n_patterns) < 700 else inf
    else:
        rank = _generic_rank(fit, problem)
    undetermined: tuple[str, ...] = ()
    at_limit: tuple[str, ...] = ()
    if fit._draws is None:
        curvature, names = Curvature.of(fit), labels.vector_names(program)
        undetermined = tuple(names[curvature.undetermined])
        at_limit = tuple(names[curvature.at_limit])
    n_parameters = fit.n_parameters
    return Identifiability(
        rank == n_parameters, n_parameters, n_patterns, rank, undetermined, at_limit
    )


def _generic_rank(fit: Fit, problem: Problem) -> int:
    """Return the rank of many answer patterns' log-likelihood gradients, at random parameters."""
    program, tuning, rng = fit._row_program, problem.tuning, np.random.default_rng(0)
    layout, n_rows = program.layout, 500 + 4 * fit.n_parameters
    if isinstance(tuning, RowTuning):
        bands = banded(layout)
        shares = rng.uniform(0.1, 1, (program.n_classes, len(bands.item_of)))
        axes = 0.6 * rng.standard_normal((bands.n_logits, program.n_traits))
        params = tuning.start(rng, shares / bands.item_totals(shares), axes)
    else:
        params = problem.pilot.fresh(0)
    side = layout.side_data(problem.patterns)
    side = {name: rng.choice(np.unique(values, axis=0), n_rows) for name, values in side.items()}
    side |= {"block": np.arange(n_rows) % layout.n_blocks} if layout.n_blocks else {}
    if layout.n_patterns <= n_rows and not side:
        codes = np.array(list(product(*map(range, layout.sizes))))
    elif layout.measured.size:
        given = {name: values[None] for name, values in side.items()}
        codes = layout.encode(simulate_each(program, stack([params]), n_rows, 0, given)[0])
    else:
        codes = rng.integers(layout.sizes, size=(n_rows, len(layout.sizes)))
    rows = program.as_rows(codes, np.ones(len(codes)), side, False)
    quadrature = Quadrature.of(program)
    scores = row_scores(tuning, tuning.to_free(params), quadrature.rule(quadrature.standard), rows)
    rank = _rank(fit, params, np.asarray(scores))
    return rank if side.keys() - {"block"} else int(min(rank, layout.n_patterns - 1))


def _nested_rank(fit: Fit, problem: NestedProblem) -> int:
    """Return the rank of the log-likelihood gradients of cases that are simulated with the data's
    situations, covariates and gaps."""
    program, tuning, rng = problem.program, problem.tuning, np.random.default_rng(0)
    params = tuning.from_free(0.5 * rng.standard_normal(tuning.n_coordinates))
    for name in params.keys() & {"weights", "state_probs"}:
        mass = rng.uniform(0.1, 1, params[name].shape) ** 2
        params[name] = mass / mass.sum(-1, keepdims=True)
    if tuning.is_generic:
        params = problem.pilot.fresh(0)
    else:
        params["intercepts"] = 3 * params["intercepts"]
    cases = np.flatnonzero(problem.weights)
    data = problem.data.take(np.resize(cases, max(len(cases), 500 + 8 * fit.n_parameters)))
    codes = replace(problem, data=data).simulate(params, jax.random.key(0))
    data = data._replace(codes=np.where(program.layout.answered(data.codes), codes, data.codes))
    panel, triangle = Panel.of(program, data, _CHUNK_ROWS), np.zeros((0, tuning.n_coordinates))
    grids = problem.quadrature.rule(problem.quadrature.standard)
    for place, weights in enumerate(panel.chunks.weights):
        chunk = jax.tree.map(itemgetter(place), panel.chunks)
        scores = np.asarray(_case_scores(tuning, tuning.to_free(params), chunk, grids))
        triangle = np.linalg.qr(np.vstack([triangle, scores.T[weights > 0]]), mode="r")
    return _rank(fit, params, triangle)


def _rank(fit: Fit, params: Params, scores: np.ndarray) -> int:
    """Return the rank of `scores`, the gradients of each row's or case's log-likelihood with
    respect to the optimiser's parameters. Rotations of the traits do not count."""
    tuning = fit._alignment.tuning
    if tuning.is_generic:  # a parameter that the likelihood ignores has a gradient of 0
        lengths = np.linalg.norm(scores, axis=0)
        values = np.linalg.svd(scores[:, lengths > 0] / lengths[lengths > 0], compute_uv=False)
        return min(int((values > 1e-8 * values.max(initial=0)).sum()), fit.n_parameters)
    change = jacobian(partial(reported, fit._alignment, reference=params), tuning.to_free(params))
    if isinstance(fit, HierarchicalFit):  # the data's units of measurement must not matter
        change /= np.maximum(np.linalg.norm(change, axis=1, keepdims=True), 1e-300)
    moving = np.linalg.svd(change, False).Vh[: fit.n_parameters]
    values = np.linalg.svd(scores @ moving.T, compute_uv=False)
    return int((values > 1e-9 * values[0]).sum())


@partial(jax.jit, static_argnums=0)
def _case_scores(tuning: Tuning, point: Array, chunk: Chunk, grids: Grids) -> Array:
    """Return the gradient of each case's log-likelihood, as (optimiser's parameter, case)."""
    _, along = jax.linearize(
        lambda free: case_log_likelihood(tuning.program, tuning.from_free(free), chunk, grids),
        point,
    )
    return jax.lax.map(along, jnp.eye(len(point)))


@partial(jax.jit, static_argnums=0)
def row_scores(tuning: Tuning, point: Array, rule: Rule, rows: Rows) -> Array:
    def log_probability(free: Array, row: Rows) -> Array:
        return row_log_likelihood(tuning.program, rule, tuning.from_free(free), row.take(None))[0]

    return jax.lax.map(partial(jax.grad(log_probability), point), rows)
