"""What a fit says about rows, averaged over its draws if it has any."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from latentzoo.data.messages import warn
from latentzoo.inference import integration
from latentzoo.inference.alignment import stack, unstack
from latentzoo.inference.progress import tracked_map
from latentzoo.models.family import Family, Params
from latentzoo.models.kernel import Rows
from latentzoo.models.marginal import Statistic
from latentzoo.models.programs import simulate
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


def simulate_each(family: Family, draws: Params, n_rows: int, seed: int) -> np.ndarray:
    """(draw, row, item): `n_rows` rows of codes from each draw."""
    cells = family.n_classes * max(int(family.node_cost) // 5, len(family.coding.item_of))
    n_pieces = -(-n_rows * cells // _SIMULATED_CELLS)
    pieces = {name: np.repeat(values, n_pieces, axis=0) for name, values in draws.items()}
    keys = jax.random.split(jax.random.key(seed), len(pieces["weights"]))
    codes = np.asarray(_simulate(family, -(-n_rows // n_pieces), pieces, keys))
    return codes.reshape(len(draws["weights"]), -1, codes.shape[-1])[:, :n_rows]


def simulate_mixed(family: Family, draws: Params, n_rows: int, seed: int) -> np.ndarray:
    """(row, item): rows of codes from the predictive distribution, each under a random draw."""
    rng, each = np.random.default_rng(seed), unstack(draws)
    picked = stack([each[draw] for draw in rng.permutation(len(each))[:n_rows]])
    codes = simulate_each(family, picked, -(-n_rows // len(picked["weights"])), seed)
    return rng.permutation(codes.reshape(-1, codes.shape[-1]))[:n_rows]


@partial(jax.jit, static_argnums=(0, 1))
def _simulate(family: Family, n_rows: int, draws: Params, keys: Array) -> Array:
    coding = family.coding
    dtype = float if coding.measured.size else np.min_scalar_type(-max(coding.sizes))

    def one(pair: tuple[Params, Array]) -> Array:
        return simulate(family, *pair, n_rows).astype(dtype)

    return jax.lax.map(one, (draws, keys))


def _rule_for_draws(family: Family, draws: Params, rows: Rows) -> tuple[Rule, float]:
    """The rule, and its cost for one draw."""
    ladder = Ladder.for_family(family)
    level = integration.adequate_level(family, unstack(draws, 4), rows, _DRAW_BUDGET)
    level = max(level, ladder.first_accurate)
    return ladder.rule(level), ladder.cost(family, level, len(rows.weights))
