"""What a fit says about rows, averaged over its draws if it has any."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from latentzoo.data.cases import UNKNOWN
from latentzoo.data.messages import warn
from latentzoo.data.patterns import Patterns
from latentzoo.inference import integration
from latentzoo.inference.alignment import stack, unstack
from latentzoo.inference.running.progress import tracked_map
from latentzoo.models.family import Family, Params
from latentzoo.models.kernel import Rows
from latentzoo.models.marginal import Statistic
from latentzoo.models.membership import WithCovariates
from latentzoo.models.programs import by_row, simulate
from latentzoo.models.quadrature import Ladder, Rule

# In the units of `Ladder.cost`:
_DRAW_BUDGET = 3e7
_AVERAGING_BUDGET = 6e10  # past this, an average takes evenly spaced draws instead of all

_FEWEST_DRAWS = 100
_DRAWS_PER_TASK = 50
_SIMULATED_CELLS = 2**21  # in one compiled call


class Prediction(NamedTuple):
    log_likelihood: np.ndarray  # (row,)
    responsibilities: np.ndarray  # (row, class)
    expectation: np.ndarray  # (row, class, statistic), given the row and the class

    @property
    def overall(self) -> np.ndarray:
        """(row, statistic): the expectation given the row alone."""
        return np.einsum("ng,ngs->ns", self.responsibilities, self.expectation)


def predict(family: Family, draws: Params, rows: Rows, statistic: Statistic = None) -> Prediction:
    """Average over `draws`, which have one leading axis; a point estimate is a single draw."""
    each = unstack(draws)
    if len(each) == 1:
        found, _ = integration.integrate_accurately(family, each[0], rows, statistic)
        return Prediction(found.log_likelihood, found.responsibilities, found.expectation)
    rule, cost = _rule_for_draws(family, draws, rows)
    each = unstack(draws, max(_FEWEST_DRAWS, int(_AVERAGING_BUDGET / cost)))

    def total(first: int) -> tuple[np.ndarray, ...]:
        log_likelihood, shares, weighted = np.array(-np.inf), np.array(0.0), np.array(0.0)
        for params in each[first : first + _DRAWS_PER_TASK]:
            found = integration.integrate(family, params, rows.features, rule, statistic)
            share = np.maximum(found.responsibilities, 1e-300)
            log_likelihood = np.logaddexp(log_likelihood, found.log_likelihood)
            shares, weighted = shares + share, weighted + share[..., None] * found.expectation
        return log_likelihood, shares, weighted

    totals = tracked_map("Averaging", total, range(0, len(each), _DRAWS_PER_TASK), shown=True)
    log_likelihood, shares, weighted = (np.array(parts) for parts in zip(*totals, strict=True))
    return Prediction(
        np.logaddexp.reduce(log_likelihood) - np.log(len(each)),
        shares.sum(0) / len(each),
        weighted.sum(0) / shares.sum(0)[..., None],
    )


def pointwise_log_likelihood(family: Family, draws: Params, rows: Rows) -> np.ndarray:
    """(draw, row): log p(row) under each draw."""
    each = unstack(draws)
    if len(each) == 1:
        return predict(family, draws, rows).log_likelihood[None]
    rule, cost = _rule_for_draws(family, draws, rows)
    if cost * len(each) > 10 * _AVERAGING_BUDGET:
        warn(
            f"The log-likelihood of every row under {len(each):,} draws may take "
            f"{cost * len(each) / 6e10:.0f} minutes. Pass log_likelihood=False to go without."
        )

    def one(params: Params) -> np.ndarray:
        return integration.integrate(family, params, rows.features, rule).log_likelihood

    return np.array(tracked_map("Log-likelihood", one, each, shown=True))


def simulate_each(
    family: Family,
    draws: Params,
    n_rows: int,
    seed: int,
    cases: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
) -> np.ndarray:
    """(draw, row, item): `n_rows` rows of codes from each draw, in any ([draw,] row) `cases` and
    with any ([draw,] row, column) `covariates`."""
    cells = family.n_classes * max(int(family.node_cost) // 5, len(family.coding.item_of))
    n_draws, n_pieces = len(draws["weights"]), -(-n_rows * cells // _SIMULATED_CELLS)
    size = -(-n_rows // n_pieces)
    pieces = {name: np.repeat(values, n_pieces, axis=0) for name, values in draws.items()}
    rows = np.minimum(np.arange(n_pieces * size), n_rows - 1)
    if cases is not None:
        cases = np.broadcast_to(cases, (n_draws, n_rows))[:, rows].reshape(-1, size)
    if covariates is not None:
        covariates = np.broadcast_to(covariates, (n_draws, n_rows, covariates.shape[-1]))
        covariates = covariates[:, rows].reshape(n_draws * n_pieces, size, -1)
    keys = jax.random.split(jax.random.key(seed), n_draws * n_pieces)
    codes = np.asarray(_simulate(family.widest, size, pieces, keys, cases, covariates))
    return codes.reshape(n_draws, -1, codes.shape[-1])[:, :n_rows]


def simulate_mixed(
    family: Family, draws: Params, training: Patterns, n_rows: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """(row, item): codes from the predictive distribution, each row under a random draw. Also the
    `training` patterns whose block and covariates they have, if there are any."""
    rng, each = np.random.default_rng(seed), unstack(draws)
    picked = stack([each[draw] for draw in rng.permutation(len(each))[:n_rows]])
    shape = len(picked["weights"]), -(-n_rows // len(picked["weights"]))
    blocks = training.cases if family.coding.has_blocks else None
    models, covariates = np.zeros(shape, int), None
    if blocks is not None or isinstance(family, WithCovariates):
        chances = training.weights * (True if blocks is None else blocks != UNKNOWN)
        models = rng.choice(len(chances), shape, p=chances / chances.sum())
    if isinstance(family, WithCovariates):
        covariates = family.encode(training.covariates)[models]
    cases = None if blocks is None else blocks[models]
    codes = simulate_each(family, picked, shape[1], seed, cases, covariates)
    order = rng.permutation(shape[0] * shape[1])[:n_rows]
    return codes.reshape(-1, codes.shape[-1])[order], models.flat[order]


@partial(jax.jit, static_argnums=(0, 1))
def _simulate(
    family: Family, n_rows: int, draws: Params, keys: Array, cases: Any, covariates: Any
) -> Array:
    coding = family.coding
    dtype = float if coding.measured.size else np.min_scalar_type(-max(coding.sizes))

    def one(piece: tuple[Params, Array, Any, Any]) -> Array:
        params, key, cases, covariates = piece
        return simulate(*by_row(family, params, covariates), key, n_rows, cases).astype(dtype)

    return jax.lax.map(one, (draws, keys, cases, covariates))


def _rule_for_draws(family: Family, draws: Params, rows: Rows) -> tuple[Rule, float]:
    """The rule, and its cost for one draw."""
    ladder = Ladder.for_family(family)
    level = integration.adequate_level(family, unstack(draws, 4), rows, _DRAW_BUDGET)
    level = max(level, ladder.first_accurate)
    return ladder.rule(level), ladder.cost(family, level, len(rows.weights))
