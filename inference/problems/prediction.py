"""Predictions and simulations for rows, averaged over a fit's posterior draws if it has any."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend import marginal
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.layout import Side
from latentzoo.backend.marginal import RowLikelihood, Statistic
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.quadrature import Grid, Quadrature, Rule, grid_cost, node_cost
from latentzoo.data.cases import UNKNOWN
from latentzoo.data.messages import listing, warn
from latentzoo.data.patterns import Patterns
from latentzoo.inference.draws import leading_shape, stack, take, unstack
from latentzoo.inference.problems import integration
from latentzoo.inference.running.progress import tracked_map
from latentzoo.inference.running.threads import parallel_map
from latentzoo.inference.running.vectorised import STEPS_IN_A_RUN, Step, stepper_of

# In the units of `Quadrature.cost`:
_DRAW_BUDGET = 3e7
_AVERAGING_BUDGET = 6e10  # past this, an average takes evenly spaced draws instead of all

_FEWEST_DRAWS = 100
# The largest sizes of one block of the work:
_MOST_DRAWS = 250
_MOST_ROWS = 2**15
_BLOCK_CELLS = 2**21  # elements of the results
_SIMULATED_CELLS = 2**21  # in one compiled call


class Prediction(NamedTuple):
    log_likelihood: np.ndarray  # (row,)
    responsibilities: np.ndarray  # (row, class)
    expectation: np.ndarray  # (row, class, statistic), given the row and the class

    @property
    def overall(self) -> np.ndarray:
        """Return the (row, statistic) expectation given the row alone, averaged over classes."""
        return np.einsum("ng,ngs->ns", self.responsibilities, self.expectation)


def predict(
    program: SizedModel, draws: Params, rows: Rows, statistic: Statistic = None
) -> Prediction:
    """Return the rows' `Prediction`, averaged over `draws`, which have one leading array dimension.
    A point estimate counts as a single draw."""
    if (count := leading_shape(draws)[0]) == 1:
        found, _ = integration.integrate_accurately(program, unstack(draws)[0], rows, statistic)
        return Prediction(found.log_likelihood, found.responsibilities, found.expectation)
    rule, cost = _rule_for_draws(program, draws, rows)
    count = min(count, max(_FEWEST_DRAWS, int(_AVERAGING_BUDGET / cost)))

    def summed(logs: np.ndarray, shares: np.ndarray, expectation: np.ndarray) -> tuple:
        peak, shares = logs.max(0), np.maximum(shares, 1e-300)
        total = peak + np.log(np.exp(logs - peak).sum(0))
        return (
            total[None],
            shares.sum(0)[None],
            np.einsum("dgn,dgns->gns", shares, expectation)[None],
        )

    chosen = stack(unstack(draws, count))
    logs, shares, weighted = _under_draws(program, chosen, rows, rule, statistic, summed)
    return Prediction(
        np.logaddexp.reduce(logs) - np.log(count),
        shares.sum(0).T / count,
        (weighted.sum(0) / shares.sum(0)[..., None]).swapaxes(0, 1),
    )


def pointwise_log_likelihood(program: SizedModel, draws: Params, rows: Rows) -> np.ndarray:
    """Return log p(row) under each draw, as (draw, row)."""
    if (count := leading_shape(draws)[0]) == 1:
        return predict(program, draws, rows).log_likelihood[None]
    rule, cost = _rule_for_draws(program, draws, rows)
    if cost * count > 10 * _AVERAGING_BUDGET:
        warn(
            f"The log-likelihood of every row under {count:,} draws may take "
            f"{cost * count / 6e10:.0f} minutes. Pass log_likelihood=False to go without."
        )
    return _under_draws(program, draws, rows, rule, None, lambda logs, *_: (logs,))[0]


def _under_draws(
    program: SizedModel,
    draws: Params,
    rows: Rows,
    rule: Rule,
    statistic: Statistic,
    reduce: Callable[..., tuple],
) -> list[np.ndarray]:
    """Integrate each row under each draw, in blocks of both. `reduce` takes a block's `_integrals`,
    with draws first. Its results are concatenated along their first dimension and their rows."""
    (n_draws,), n_rows = leading_shape(draws), len(rows.weights)
    likelihood = RowLikelihood.of(program, rule, rows.take(np.arange(min(n_rows, _MOST_ROWS))))
    n_chunks, size = likelihood.chunks.weights.shape
    cost, memory = likelihood.cost(program) / n_chunks, likelihood.memory(program)
    if isinstance(rule, Grid) and program.has_table:
        # Each block makes the kernel's table anew, so a costly table calls for more rows.
        joined = int(
            np.clip(2 * grid_cost(program, len(rule.nodes), 0) / cost, 1, min(8, n_chunks))
        )
        size, cost, memory = joined * size, joined * cost, joined * memory
    width = program.n_classes * (program.layout.n_statistics if statistic == "responses" else 4)
    at_once = int(np.clip(_BLOCK_CELLS // (size * width), 1, _MOST_DRAWS))
    # Whether to compile depends on all of the work, however small a block of it is.
    n_runs = n_draws * -(-n_rows // size) / STEPS_IN_A_RUN
    step = Step(_integrals, (program.unconstrained, statistic), None, cost, memory)
    step = step._replace(n_runs=n_runs, example=unstack(draws, 1)[0])

    def of_rows(first: int) -> list[np.ndarray]:
        chunk = rows.take(np.minimum(np.arange(first, first + size), n_rows - 1))
        stepper = stepper_of(step._replace(data=jax.device_put((rule, chunk))), at_once)

        def of_draws(start: int) -> tuple:
            block = take(draws, slice(start, start + at_once))
            logs, *by_class = stepper(block, np.zeros(leading_shape(block), int))
            return reduce(logs[:, : n_rows - first], *(v[:, :, : n_rows - first] for v in by_class))

        blocks = parallel_map(of_draws, range(0, n_draws, at_once))
        return [*map(np.concatenate, zip(*blocks, strict=True))]

    parts = tracked_map("Draws", of_rows, range(0, n_rows, size), shown=True)
    return [np.concatenate(v, min(v[0].ndim - 1, 2)) for v in zip(*parts, strict=True)]


def _integrals(
    program: SizedModel, statistic: Statistic, params: Params, data: tuple[Rule, Rows]
) -> tuple[Array, Array, Array]:
    """Return the rows' log-likelihoods, their (class, row) posterior class probabilities, and the
    (class, row, statistic) expectations."""
    found = marginal.integrate(program, statistic, data[0], params, data[1])
    total = jax.nn.logsumexp(joint := found.log_mass - found.log_normaliser, axis=0)
    return total, jnp.exp(joint - total), found.expectation


def simulate_each(
    program: SizedModel, draws: Params, n_rows: int, seed: int, side: Side, latents: Any = None
) -> np.ndarray:
    """Simulate `n_rows` rows of codes from each draw, as (draw, row, item), given any (draw, row,
    ...) `side` data and `latents`. Their axis of draws may have length 1."""
    cells = program.n_classes * max(int(node_cost(program)) // 5, len(program.layout.item_of))
    (n_draws,), n_pieces = leading_shape(draws), -(-n_rows * cells // _SIMULATED_CELLS)
    size = -(-n_rows // n_pieces)
    pieces = {name: np.repeat(values, n_pieces, axis=0) for name, values in draws.items()}
    rows = np.minimum(np.arange(n_pieces * size), n_rows - 1)

    def in_pieces(values: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(values, (n_draws, *values.shape[1:]))
        return whole[:, rows].reshape(-1, size, *values.shape[2:])

    keys = jax.random.split(jax.random.key(seed), n_draws * n_pieces)
    given = jax.tree.map(in_pieces, (latents or {}, side))
    codes = np.asarray(_simulate(program.unconstrained, size, pieces, keys, *given))
    return decoded(program, codes.reshape(n_draws, -1, codes.shape[-1])[:, :n_rows])


def decoded(program: Any, codes: np.ndarray) -> np.ndarray:
    """Return simulated `codes` on the data's scale, or raise if one is not a valid level."""
    layout = program.layout
    if not program.is_vetted:
        foreign = ~layout.is_measured & ((codes < 0) | (codes >= layout.sizes) | (codes % 1 > 0))
        if len(items := np.flatnonzero(foreign.reshape(-1, len(layout.sizes)).any(0))):
            raise ValueError(
                f"The program gives answers to {listing(layout.items[k].name for k in items)} that "
                "are not among their levels. Declare every level in lz.Responses(frame, "
                "ordinal={...}), or declare these items in counts= or continuous=."
            )
        if not layout.measured.size:
            codes = codes.astype(np.min_scalar_type(-max(layout.sizes)))
    return layout.decode(codes)


def simulate_mixed(
    program: SizedModel, draws: Params, training: Patterns, n_rows: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate (row, item) codes from the predictive distribution, each row under a random draw.
    Also return, for each, the `training` pattern from which it took any block and covariates."""
    rng, each = np.random.default_rng(seed), unstack(draws)
    picked = stack([each[draw] for draw in rng.permutation(len(each))[:n_rows]])
    shape = *leading_shape(picked), -(-n_rows // leading_shape(picked)[0])
    models, side = np.zeros(shape, int), program.layout.side_data(training)
    if side:
        chances = training.weights * (side.get("block", 0) != UNKNOWN)
        models = rng.choice(len(chances), shape, p=chances / chances.sum())
    codes = simulate_each(program, picked, shape[1], seed, {n: v[models] for n, v in side.items()})
    order = rng.permutation(shape[0] * shape[1])[:n_rows]
    return codes.reshape(-1, codes.shape[-1])[order], models.flat[order]


@partial(jax.jit, static_argnums=(0, 1))
def _simulate(program: SizedModel, n_rows: int, draws: Params, keys: Array, *given: Any) -> Array:
    whole = program.is_vetted and not program.layout.measured.size
    dtype = np.min_scalar_type(-max(program.layout.sizes)) if whole else float

    def one(piece: tuple) -> Array:
        params, key, *given = piece
        of_row = partial(program.simulate, params)
        return jax.vmap(of_row)(jax.random.split(key, n_rows), *given).astype(dtype)

    return jax.lax.map(one, (draws, keys, *given))


def _rule_for_draws(program: SizedModel, draws: Params, rows: Rows) -> tuple[Rule, float]:
    """Return the quadrature rule to use for all the draws, and its cost for one draw."""
    quadrature = Quadrature.of(program)
    terms = partial(integration.weighted_terms, program, rows)
    cost = partial(quadrature.cost, program, n_rows=len(rows.weights))
    level = integration.adequate_level(quadrature, terms, cost, unstack(draws, 4), _DRAW_BUDGET)
    # Only a level below the first is known to be accurate. The traits' moments need one more.
    level = level + 1 if level < quadrature.first else max(level, quadrature.first_accurate)
    return marginal.shared(program, quadrature.rule(level)), cost(level)
