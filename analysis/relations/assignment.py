"""Step two of the three-step analyses: what each row's answers say about its class.

The errors of classification are the same for all rows only if they all answered the same items
under the same conditions. Here a row's *design* is the items that it answered, together with its
group, block, situation or times, and whether its class is known.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from latentzoo.backend.coding import Params
from latentzoo.data.items import GAP
from latentzoo.data.messages import warn
from latentzoo.data.patterns import Patterns
from latentzoo.inference.draws import stack
from latentzoo.inference.problems.base import Terms
from latentzoo.inference.problems.prediction import simulate_each

_FEWEST_ROWS, _MOST_ROWS = 5000, 50_000  # the limits on the rows simulated in one batch
_RAREST = 0.01  # a design with a smaller share of the rows is pooled with similar ones
_WEAKEST = 0.1  # BCH's floor on the classes' separation in a design, as a share of the greatest


@dataclass(frozen=True)
class Answers:
    """The answers from which classes are assigned, for each distinct row or case, called a unit.

    Attributes:
        problem: The fitted program with these answers.
        level: How fine the problem's quadrature rule is.
        of_states: Whether each unit is one row of a case, which is assigned to a state.
    """

    problem: Any
    level: int
    of_states: bool

    def posterior(self, params: Params) -> Terms:
        """Return each unit's log-likelihood, and its probabilities of the classes or states."""
        if not self.of_states:
            return self.problem.units_at(params, self.level)
        found = self.problem.predict([params])
        return Terms(found.log_likelihood, found.states)

    def likelihoods(self, params: Params) -> np.ndarray:
        """Return the likelihood of each unit's answers in each class, scaled to sum to 1."""
        prior = self._unanswered.posterior(params).memberships
        ratios = self.posterior(params).memberships / np.maximum(prior, 1e-300)
        return ratios / ratios.sum(1, keepdims=True)

    def only(self, kept: np.ndarray) -> "Answers":
        """Return a copy with gaps wherever `kept`, which broadcasts to (row, item), is false."""
        codes, measured = self._data.codes, self.problem.program.layout.is_measured
        gaps = np.where(measured, np.nan, GAP).astype(codes.dtype)
        return self._with(self._data._replace(codes=np.where(kept, codes, gaps)))

    @cached_property
    def designs(self) -> np.ndarray:
        """Return the number of each unit's design, from 0. Similar designs get nearby numbers."""
        rows, data = self.problem.by_row, self._data
        answered = self.problem.program.layout.answered(rows.codes)
        side = {name: values.reshape(len(answered), -1) for name, values in rows.side.items()}
        known = side.pop("known_class", np.full((len(answered), 1), -1)) >= 0
        group = side.pop("group", np.zeros_like(known))
        columns = [known, group, answered.sum(1, keepdims=True), answered, *side.values()]
        table = pd.concat(map(pd.DataFrame, columns), axis=1, ignore_index=True)
        if self._is_nested:
            table["rows"] = pd.util.hash_pandas_object(table, index=False) // 2**24
            table = table.mul(answered.any(1), axis=0).groupby(data.cases).sum()
        return table.groupby(list(table)).ngroup().to_numpy()

    def simulated(self, params: Params, picks: np.ndarray, seed: int) -> "Answers":
        """Simulate new answers from the model, in the designs of the units at positions `picks`."""
        program, data = self.problem.program, self._data
        if self._is_nested:
            data = data.take(picks)
            codes = self._with(data).problem.simulate(params, jax.random.key(seed))
        else:
            cases = None if data.cases is None else data.cases[picks]
            columns = None if data.columns is None else data.columns.iloc[picks]
            data = Patterns(data.codes[picks], np.ones(len(picks)), picks, cases, columns)
            side = {name: values[None, picks] for name, values in self.problem.by_row.side.items()}
            codes = simulate_each(program, stack([params]), len(picks), seed, side)[0]
        return self._with(data._replace(codes=codes)).only(program.layout.answered(data.codes))

    @property
    def _is_nested(self) -> bool:
        return self.problem.program.layout.is_nested

    @property
    def _data(self) -> Any:
        return self.problem.data if self._is_nested else self.problem.patterns

    def _with(self, data: Any) -> "Answers":
        field = "data" if self._is_nested else "patterns"
        return replace(self, problem=replace(self.problem, **{field: data}))

    @cached_property
    def _unanswered(self) -> "Answers":
        return self.only(np.array(False))


def assign(shares: np.ndarray, modal: bool) -> np.ndarray:
    """Return (row, class) assignments: 1 for the likeliest class if `modal`, or else `shares`."""
    return np.eye(shares.shape[1])[shares.argmax(1)] if modal else shares


def bch_weights(
    answers: Answers, estimate: Params, totals: np.ndarray, size: float, modal: bool
) -> Callable[[Params], np.ndarray]:
    """Return a function from the parameters to each unit's (unit, class) weights, which invert the
    errors of classification of its own design. Those errors are found by simulation.

    Args:
        totals: The units' shares of the sample.
        size: The effective size of the sample. At least ten times as many units are simulated.
    """
    rng, sizes = answers.problem.rng(31), totals @ answers.posterior(estimate).memberships

    def assigned(answers: Answers) -> np.ndarray:
        """Assign classes with the overall class shares as the prior. Under a group's own shares,
        all of its rows might be assigned to one class."""
        joint = answers.likelihoods(estimate) * sizes
        return assign(joint / joint.sum(1, keepdims=True), modal)

    # Rare designs are pooled with their neighbours, and small pools are simulated more often.
    shares = np.bincount(answers.designs, totals)
    spans = (np.cumsum(shares) - shares) // _RAREST + np.cumsum(shares) // _RAREST
    pools = np.unique(spans, return_inverse=True)[1][answers.designs]
    pool_shares, identity = np.bincount(pools, totals), np.eye(len(sizes))
    chances = totals * (1 + 1 / (len(pool_shares) * pool_shares[pools] + 1e-300))
    rows_each = len(answers.problem.by_row.codes) / len(totals)
    n_rows = np.clip(3 * size * rows_each, _FEWEST_ROWS, _MOST_ROWS)
    count = int(max(n_rows / rows_each, 50 * len(pool_shares)))

    def batch() -> Callable[[Params], np.ndarray]:
        """Simulate one batch, and return a function from parameters to its (pool, true, assigned)
        counts. Away from the estimate, it reweights the same answers by importance sampling."""
        picks = rng.choice(len(totals), count, p=chances / chances.sum())
        drawn = answers.simulated(estimate, picks, int(rng.integers(2**31)))
        classes, baseline = assigned(drawn), drawn.posterior(estimate).log_likelihood

        def tables(params: Params) -> np.ndarray:
            terms, true = drawn.posterior(params)
            true = true * np.exp(terms - baseline)[:, None]
            counts = np.tile(1e-9 * identity, (len(pool_shares), 1, 1))
            np.add.at(counts, pools[picks], true[:, :, None] * classes[:, None])
            return counts

        return tables

    first = batch()
    rest = sum(batch()(estimate) for _ in range(max(3, int(10 * size / count))))

    def errors_at(params: Params) -> np.ndarray:
        """Return the (pool, true, assigned) probabilities of classification. All the batches give
        them at the estimate, and the first alone gives their change from there."""
        return _by_row(at_estimate + rest) + _by_row(first(params)) - _by_row(at_estimate)

    at_estimate, centring, observed = first(estimate), identity - sizes, assigned(answers)
    separations = np.linalg.svd(centring @ errors_at(estimate), compute_uv=False)[:, -2]
    floor = _WEAKEST * separations[pool_shares > 0].max() + 1e-9
    if (weak := pool_shares @ (separations < floor)) > 0.05:
        warn(
            f"The assignments of {weak:.0%} of the sample say almost nothing about some class, so "
            "BCH understates the effects among them. method='ml' uses all that their answers say."
        )

    def weights(params: Params) -> np.ndarray:
        errors = errors_at(params)
        left, values, right = np.linalg.svd(centring @ errors)
        inverse = right.mT * (values / np.maximum(values, floor) ** 2)[:, None] @ left.mT
        deviations = observed - (sizes @ errors)[pools]
        return sizes + np.einsum("uk,ukc->uc", deviations, (inverse @ centring)[pools])

    return weights


def _by_row(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(-1, keepdims=True)
