"""The distribution of a row's answers, given its state.

Each state has a predictor for each *term*: the logits of the categorical items, the log rates of
the counts, the means of the continuous items, and last the associations of the dependent pairs.
Rows come in blocks that share their predictors, so the discrete items' log-density is the kernel's
product of a small table with the rows' features.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from latentzoo.models.coding import AnyArray, Coding, cached_indices
from latentzoo.models.hierarchical import normal

Predictors = Float[Array, "block state term"]

# A pair's four cells, as the values of its two items and their product.
_CELLS = ((0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 1))
# What can be seen of a pair, where -1 is a gap: the cells come first, and nothing last.
_SEEN = ((0, 0), (1, 0), (0, 1), (1, 1), (0, -1), (1, -1), (-1, 0), (-1, 1), (-1, -1))


@dataclass(frozen=True)
class ItemLayout(Coding):
    """Counts and continuous items have one level each, which stands for their value."""

    counts: tuple[int, ...]
    continuous: tuple[int, ...]

    @property
    def measured(self) -> np.ndarray:
        return np.array(self.counts + self.continuous, np.int32)

    @property
    def n_patterns(self) -> float:
        return np.inf if self.measured.size else super().n_patterns

    def answered(self, codes: AnyArray) -> AnyArray:
        return (codes >= 0) | (np.isin(range(len(self.sizes)), self.measured) & (codes < 0))

    def best_guess(self, expectations: np.ndarray) -> np.ndarray:
        guesses = super().best_guess(expectations).astype(float)
        guesses[..., self.measured] = expectations[..., self.item_of.searchsorted(self.measured)]
        guesses[..., self.counts] = guesses[..., self.counts].round()
        return guesses


class Answers(NamedTuple):
    """Each is (block, feature, slot). Numbers are NaN in a gap."""

    levels: AnyArray  # the kernel's features of the categorical items outside the pairs
    pairs: AnyArray  # for each pair, an indicator for each thing that can be seen of it
    counts: AnyArray
    values: AnyArray  # in standard units
    observed: AnyArray  # (block, item): the values that a block's rows have; None if all


class Units(NamedTuple):
    """Sets of terms that are independent of all others given the state, and of one size."""

    terms: np.ndarray  # (unit, place)
    information: Float[Array, "block state unit place place"]  # had the states been observed
    cells: np.ndarray | None  # (cell, place): each cell's logit; None if the density is quadratic


@dataclass(frozen=True)
class Emissions:
    layout: ItemLayout
    pairs: tuple[tuple[int, int], ...]
    diagonal: bool  # whether the continuous items are independent given the state

    @cached_property
    def singles(self) -> Coding:
        """The layout of the categorical items that are in no pair."""
        paired = {item for pair in self.pairs for item in pair}
        return Coding(tuple(1 if k in paired else size for k, size in enumerate(self.layout.sizes)))

    @property
    def n_terms(self) -> int:
        """Without the associations."""
        return self.layout.n_logits + self.layout.measured.size

    @cached_indices
    def item_of_term(self) -> np.ndarray:
        return np.append(self.layout.item_of[self.layout.others], self.layout.measured)

    @cached_indices
    def single_terms(self) -> np.ndarray:
        return np.flatnonzero(np.isin(self.item_of_term, self.singles.varying))

    @cached_indices
    def pair_terms(self) -> np.ndarray:
        """(pair, 3): the two logits and the association."""
        place = self.item_of_term.tolist().index
        terms = [[*map(place, pair), self.n_terms + k] for k, pair in enumerate(self.pairs)]
        return np.reshape(terms, (-1, 3))

    @property
    def count_terms(self) -> slice:
        return slice(self.layout.n_logits, self.layout.n_logits + len(self.layout.counts))

    @property
    def normal_terms(self) -> slice:
        return slice(self.count_terms.stop, self.n_terms)

    def answers(self, codes: Float[AnyArray, "block slot item"], gaps: bool) -> Answers:
        """Unless the covariance is diagonal, a block's rows must lack the same values."""
        xp, layout = codes.__array_namespace__(), self.layout
        flat = codes.reshape(-1, codes.shape[-1])
        seen = np.array(_SEEN if gaps else _SEEN[:4], np.int8)
        pairs = flat[:, np.array(self.pairs, np.int32).reshape(-1, 1, 2)]
        parts = [
            self.singles.features(flat, gaps),
            (pairs == seen).all(-1).astype(np.uint8),
            flat[:, np.array(layout.counts, np.int32)].astype(float),
            flat[:, np.array(layout.continuous, np.int32)].astype(float),
        ]
        blocked = [part.reshape(*codes.shape[:2], part.size // len(flat)).mT for part in parts]
        return Answers._make([*blocked, ~xp.isnan(blocked[-1][..., 0]) if gaps else None])

    def log_density(
        self, predictors: Predictors, covariances: Array | None, answers: Answers
    ) -> Float[Array, "block state slot"]:
        """log p(row | state), without `log_constants`."""
        shape, tables, features = predictors.shape[:2], [], []
        if self.single_terms.size:
            logits = jax.lax.collapse(predictors[..., self.single_terms], 0, 2)
            table = self.singles.table(logits, jnp.zeros(len(logits)), answers.levels.shape[1])
            tables.append(table.reshape(*shape, -1))
            features.append(answers.levels)
        if self.pairs:
            seen = self._pair_logits(predictors, answers)
            tables.append(jax.nn.logsumexp(seen, -1).reshape(*shape, -1))
            features.append(answers.pairs)
        if self.layout.counts:
            log_rates = predictors[..., self.count_terms]
            tables += [log_rates, -jnp.exp(log_rates)]
            features += [jnp.nan_to_num(answers.counts), ~jnp.isnan(answers.counts)]
        total = jnp.zeros((*shape, answers.levels.shape[-1]))
        if tables:
            total += jnp.concat(tables, axis=-1) @ jnp.concat(features, axis=1).astype(total.dtype)
        if self.layout.continuous:
            total += normal.log_density(*self._normal(predictors, covariances, answers))
        return total

    def log_constants(self, answers: Answers, spreads: AnyArray) -> Float[Array, "block slot"]:
        """What no parameter changes. `spreads` are the standard units of the continuous items."""
        units = ~jnp.isnan(answers.values) * jnp.log(np.sqrt(2 * np.pi) * spreads)[:, None]
        return -units.sum(1) - gammaln(jnp.nan_to_num(answers.counts) + 1).sum(1)

    def sample(
        self, key: Array, predictors: Float[Array, "... term"], factors: Array | None
    ) -> Float[Array, "... item"]:
        """Codes, and numbers in standard units. `factors` are the covariances' Cholesky factors."""
        keys, layout = jax.random.split(key, 4), self.layout
        codes = self.singles.sample(keys[0], predictors[..., self.single_terms]).astype(float)
        if self.pairs:
            cells = jax.random.categorical(keys[1], self._cell_logits(predictors))
            codes = codes.at[..., np.array(self.pairs)].set(jnp.array(_CELLS)[cells, :2])
        if layout.counts:
            counts = jax.random.poisson(keys[2], jnp.exp(predictors[..., self.count_terms]))
            codes = codes.at[..., layout.counts].set(counts)
        if factors is not None:
            means = predictors[..., self.normal_terms]
            noise = (factors * jax.random.normal(keys[3], means.shape)[..., None, :]).sum(-1)
            codes = codes.at[..., layout.continuous].set(means + noise)
        return codes

    def means(self, predictors: AnyArray) -> AnyArray:
        """(..., term): the probability of each level with a logit, each rate and each mean."""
        xp = predictors.__array_namespace__()
        probs = self.singles.probabilities(predictors[..., self.single_terms])
        paired = self._cell_probs(predictors) @ np.array(_CELLS)[:, :2]
        discrete = xp.concat(
            [probs[..., self.singles.others], paired.reshape(*probs.shape[:-1], -1)], axis=-1
        )
        order = np.argsort(np.append(self.single_terms, self.pair_terms[:, :2]))
        rates = xp.exp(predictors[..., self.count_terms])
        return xp.concat([discrete[..., order], rates, predictors[..., self.normal_terms]], axis=-1)

    def conditional_means(
        self, predictors: Predictors, covariances: Array | None, answers: Answers
    ) -> Float[Array, "block state term slot"]:
        """`means`, given also the rest of the row."""
        means = jnp.repeat(self.means(predictors)[..., None], answers.levels.shape[-1], -1)
        if self.pairs:
            given = jax.nn.softmax(self._pair_logits(predictors, answers)) @ np.array(_CELLS)[:, :2]
            paired = jnp.einsum("blpvi,bpvs->blpis", given, self._seen(answers))
            means = means.at[:, :, self.pair_terms[:, :2]].set(paired)
        if self.layout.continuous:
            filled = normal.fill(*self._normal(predictors, covariances, answers))
            means = means.at[:, :, self.normal_terms].set(filled)
        return means

    def by_response(self, means: np.ndarray) -> np.ndarray:
        """Lay `means` out as (..., response), with the items' first levels too."""
        layout = self.layout
        table = np.zeros((*means.shape[:-1], len(layout.item_of)))
        table[..., layout.others] = means[..., : layout.n_logits]
        table[..., layout.level_of == 0] = np.maximum(1 - layout.by_item(table, 0).sum(-1), 0)
        table[..., layout.item_of.searchsorted(layout.measured)] = means[..., layout.n_logits :]
        return table

    def units(
        self,
        predictors: Predictors,
        covariances: Array | None,
        answers: Answers,
        weights: Float[Array, "block state slot"],
    ) -> Iterator[Units]:
        """The curvature of the log-density, summed over rows with these `weights` in each state."""

        def totals(features: Array) -> Array:
            return weights @ features.astype(weights.dtype).mT

        singles, means = self.singles, self.means(predictors)
        sizes = np.array(singles.sizes)[singles.varying]
        answered = singles.split(totals(answers.levels))[1] * np.ones(len(sizes) or 1)
        for size in np.unique(sizes):
            terms = self.single_terms[np.repeat(sizes, sizes - 1) == size].reshape(-1, size - 1)
            information = multinomial_information(answered[..., sizes == size], means[..., terms])
            yield Units(terms, information, np.eye(size)[:, 1:])
        if self.pairs:
            cells, seen = np.array(_CELLS, float), totals(self._seen(answers)[:, :, :8].sum(2))
            information = multinomial_information(seen, self._cell_probs(predictors))
            yield Units(self.pair_terms, cells.T @ information @ cells, cells)
        terms = np.arange(self.n_terms)
        if self.layout.counts:
            expected = totals(~jnp.isnan(answers.counts)) * means[..., self.count_terms]
            yield Units(terms[self.count_terms, None], expected[..., None, None], np.eye(2, 1, -1))
        if self.layout.continuous:
            assert covariances is not None
            if self.diagonal:
                precisions = totals(~jnp.isnan(answers.values)) / jnp.linalg.diagonal(covariances)
                yield Units(terms[self.normal_terms, None], precisions[..., None, None], None)
            else:
                precisions = normal.precisions(covariances, answers.observed)
                information = weights.sum(-1)[..., None, None] * precisions
                yield Units(terms[None, self.normal_terms], information[:, :, None], None)

    def _normal(self, predictors: Array, covariances: Array | None, answers: Answers) -> tuple:
        assert covariances is not None
        spread = jnp.linalg.diagonal(covariances) if self.diagonal else covariances
        return predictors[..., self.normal_terms], spread, answers.values, answers.observed

    def _cell_logits(self, predictors: AnyArray) -> AnyArray:
        """(..., pair, cell)"""
        return predictors[..., self.pair_terms] @ np.array(_CELLS, float).T

    def _cell_probs(self, predictors: AnyArray) -> AnyArray:
        logits = self._cell_logits(predictors)
        odds = logits.__array_namespace__().exp(logits - logits.max(-1, keepdims=True))
        return odds / odds.sum(-1, keepdims=True)

    def _seen(self, answers: Answers) -> Float[Array, "block pair seen slot"]:
        n_blocks, _, n_slots = answers.pairs.shape
        return answers.pairs.reshape(n_blocks, len(self.pairs), -1, n_slots)

    def _pair_logits(self, predictors: Array, answers: Answers) -> Array:
        """(block, state, pair, seen, cell): the log-probabilities of the possible cells."""
        seen = np.array(_SEEN[: self._seen(answers).shape[2]])[:, None]
        possible = ((seen == np.array(_CELLS)[:, :2]) | (seen < 0)).all(-1)
        log_probs = jax.nn.log_softmax(self._cell_logits(predictors))
        return jnp.where(possible, log_probs[..., None, :], -jnp.inf)


def multinomial_information(totals: Array, probs: Array) -> Array:
    """(..., level, level): the curvature in the logits of so many draws with these `probs`."""
    spread = probs[..., None] * (np.eye(probs.shape[-1]) - probs[..., None, :])
    return totals[..., None, None] * spread
