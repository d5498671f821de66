"""The *terms* that the hierarchical mixture predicts for each row from its state.

They are the logits of the categorical items, the log rates of the counts, and the means of the
continuous items, in that order. The associations of any dependent pairs follow them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from latentzoo.backend.coding import AnyArray, Params, cached_indices, peak
from latentzoo.backend.layout import Layout
from latentzoo.models.distributions import PAIR_CELLS


@dataclass(frozen=True)
class Terms:
    layout: Layout

    def __len__(self) -> int:
        """Without the associations."""
        return self.layout.n_logits + self.layout.measured.size

    @cached_indices
    def item_of(self) -> np.ndarray:
        layout = self.layout
        return np.concatenate([layout.item_of[layout.others], layout.counts, layout.continuous])

    @cached_property
    def singles(self) -> Layout:
        """The layout of the items that are in no pair."""
        return self.layout.without(np.ravel(self.layout.pairs))

    def of_items(self, items: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.item_of, items))

    @cached_indices
    def of_pairs(self) -> np.ndarray:
        """(pair, 3): the two logits and the association."""
        place, pairs = self.item_of.tolist().index, self.layout.pairs
        return np.reshape(
            [[*map(place, pair), len(self) + k] for k, pair in enumerate(pairs)], (-1, 3)
        )

    @property
    def of_counts(self) -> slice:
        return slice(self.layout.n_logits, self.layout.n_logits + len(self.layout.counts))

    @property
    def of_continuous(self) -> slice:
        return slice(self.of_counts.stop, len(self))

    @property
    def attribute_units(self) -> np.ndarray:
        """(predictor,): the mean ratio of its columns' standard deviations to their items'."""
        numbers, *_, ratios = np.reshape(self.layout.direct_effects, (-1, 4)).T
        return np.bincount(numbers.astype(int), ratios) / np.bincount(numbers.astype(int))

    @property
    def attribute_table(self) -> np.ndarray:
        """(column, predictor, term): takes the standardised columns to the predictors' values."""
        width, units = dict(self.layout.n_covariates)["attribute_covariates"], self.attribute_units
        table = np.zeros((width, len(units), len(self)))
        for number, column, item, ratio in self.layout.direct_effects:
            table[column, number, self.item_of == item] = ratio / units[number]
        return table

    def cell_probs(self, predictors: AnyArray) -> AnyArray:
        """(..., pair, cell)"""
        logits = predictors[..., self.of_pairs] @ (PAIR_CELLS.T * 1.0)
        odds = logits.__array_namespace__().exp(logits - peak(logits))
        return odds / odds.sum(-1, keepdims=True)

    def means(self, predictors: AnyArray) -> AnyArray:
        """(..., term): the probability of each level with a logit, each rate and each mean."""
        xp, own = predictors.__array_namespace__(), self.of_items(self.singles.varying)
        probs = self.singles.probabilities(predictors[..., own])
        paired = (self.cell_probs(predictors) @ PAIR_CELLS[:, :2]).reshape(*probs.shape[:-1], -1)
        discrete = xp.concat([probs[..., self.singles.others], paired], axis=-1)
        order = np.argsort(np.append(own, self.of_pairs[:, :2]))
        rates = xp.exp(predictors[..., self.of_counts])
        return xp.concat(
            [discrete[..., order], rates, predictors[..., self.of_continuous]], axis=-1
        )

    def means_by_situation(self, params: Params) -> AnyArray:
        """(..., state, situation, term), at the covariates' means."""
        terms, associations = params["intercepts"][..., None, :], params.get("associations")
        if (effects := params.get("situation_effects")) is not None:
            terms = terms + (effects if effects.ndim == terms.ndim else effects[..., None, :, :])
        if associations is not None:
            associations = associations[..., None, None, :]
        return self.means(with_associations(terms, associations))

    def by_response(self, means: np.ndarray) -> np.ndarray:
        """Lay `means` out as (..., response), with the items' first levels too."""
        layout, n_logits = self.layout, self.layout.n_logits
        table = np.zeros((*means.shape[:-1], len(layout.item_of)))
        table[..., layout.others] = means[..., :n_logits]
        table[..., layout.level_of == 0] = np.maximum(1 - layout.by_item(table, 0).sum(-1), 0)
        table[..., layout.item_of.searchsorted(self.item_of[n_logits:])] = means[..., n_logits:]
        return table


def with_associations(terms: AnyArray, associations: AnyArray) -> AnyArray:
    if associations is None:
        return terms
    xp, shape = terms.__array_namespace__(), (*terms.shape[:-1], associations.shape[-1])
    return xp.concat([terms, xp.broadcast_to(associations, shape)], axis=-1)
