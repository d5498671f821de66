"""The linear predictors, or *terms*, that the hierarchical mixture gives a row from its state.

They are the logits of the categorical items, the log rates of the counts, and the means of the
continuous items, in that order. The associations of any dependent pairs follow them.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import AnyArray, Params, cached_indices, peak, take
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.ranges import Covariances
from latentzoo.backend.reading.sites import computed
from latentzoo.models.distributions import PAIR_CELLS, Pair
from latentzoo.models.sites import each, observe


@dataclass(frozen=True)
class Terms:
    layout: Layout

    def __len__(self) -> int:
        """Return the number of terms, not counting the associations."""
        return self.layout.n_logits + self.layout.measured.size

    @cached_indices
    def item_of(self) -> np.ndarray:
        layout = self.layout
        return np.concatenate([layout.item_of[layout.others], layout.counts, layout.continuous])

    @cached_property
    def singles(self) -> Layout:
        """Return the layout of the items that are in no pair."""
        return self.layout.without(np.ravel(self.layout.pairs))

    def of_items(self, items: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.item_of, items))

    @cached_indices
    def of_pairs(self) -> np.ndarray:
        """Return the places of each pair's two logits and its association, as (pair, 3)."""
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
        """Return each attribute covariate's scale: the mean, over its columns, of the column's
        standard deviation divided by its item's."""
        numbers, *_, ratios = np.reshape(self.layout.direct_effects, (-1, 4)).T
        return np.bincount(numbers.astype(int), ratios) / np.bincount(numbers.astype(int))

    @property
    def attribute_table(self) -> np.ndarray:
        """Return the (column, predictor, term) weights that turn standardised columns into each
        attribute covariate's value for each term."""
        width, units = dict(self.layout.n_covariates)["attribute_covariates"], self.attribute_units
        table = np.zeros((width, len(units), len(self)))
        for number, column, item, ratio in self.layout.direct_effects:
            table[column, number, self.item_of == item] = ratio / units[number]
        return table

    def sample_covariances(self, structure: str, n_states: int, n_factors: int, priors: Any) -> Any:
        """Sample the (state, item, item) covariances of the continuous items, or if the `structure`
        is diagonal their (state, item) variances. The prior of a variance is inverse gamma."""
        shape = n_states, size = n_states, len(self.layout.continuous)
        of_noise = partial(dist.InverseGamma, priors.noise_shape, priors.noise_rate)
        if size == 0:
            return None
        if structure in ("full", "shared"):
            root, shared = np.eye(size) / np.sqrt(2 * priors.noise_rate), structure == "shared"
            wishart = dist.WishartCholesky(size - 1 + 2 * priors.noise_shape, scale_tril=root)
            n_sets = 1 if shared else n_states
            inverses = jnp.linalg.inv(numpyro.sample("precisions", each(wishart, n_sets)))
            return computed(
                "covariances",
                jnp.broadcast_to(inverses.mT @ inverses, (*shape, size)),
                lambda params: {"precisions": _precision_factors(params["covariances"][:n_sets])},
                lambda: Covariances(prior=of_noise(), sources=("precisions",), shared=shared),
            )
        if structure == "shared_diagonal":
            variances = numpyro.sample("shared_variances", each(of_noise(), size))
            matrices = computed(
                "covariances",
                jnp.tile(jnp.diag(variances), (n_states, 1, 1)),
                lambda params: {"shared_variances": params["covariances"][0].diagonal()},
            )
            return jnp.linalg.diagonal(matrices)
        params = {"noise_variances": numpyro.sample("noise_variances", each(of_noise(), *shape))}
        if structure == "factor":
            of_loadings = each(dist.Normal(0, priors.loading_scale), *shape, n_factors)
            params["loadings"] = numpyro.sample("loadings", of_loadings)
        matrices = numpyro.deterministic("implied_covariances", state_covariances(params))
        return matrices if structure == "factor" else jnp.linalg.diagonal(matrices)

    def observe(
        self, answers: Array, predictors: Array, associations: Array, covariances: Any, state: Array
    ) -> None:
        """Observe the answers, at one site for each kind of item, given their (..., term)
        `predictors` and the result of `sample_covariances`."""
        layout, sizes = self.layout, np.array(self.singles.sizes)
        if len(items := np.flatnonzero(sizes == 2)):
            logits = take(predictors, self.of_items(items))
            observe("binary", dist.Bernoulli(logits=logits), answers, items)
        if len(items := np.flatnonzero(sizes > 2)):
            logits = layout.subset(items).level_logits(take(predictors, self.of_items(items)))
            observe("nominal", dist.Categorical(logits=logits), answers, items)
        if layout.pairs:
            logits = with_associations(predictors, associations)[..., self.of_pairs]
            cells = (logits @ PAIR_CELLS.T).reshape(*logits.shape[:-1], 2, 2).mT
            observe("pairs", Pair(cells), answers, np.array(layout.pairs))
        if len(layout.counts):
            rates = jnp.exp(predictors[..., self.of_counts])
            observe("counts", dist.Poisson(rates), answers, layout.counts)
        means, items = predictors[..., self.of_continuous], layout.continuous
        if len(items) and covariances.ndim == 2:
            observe("continuous", dist.Normal(means, jnp.sqrt(covariances)[state]), answers, items)
        elif len(items):
            factors = jnp.linalg.cholesky(covariances)[state]
            observe(
                "continuous", dist.MultivariateNormal(means, scale_tril=factors), answers, items, 0
            )

    def cell_probs(self, predictors: AnyArray) -> AnyArray:
        """Return the probabilities of each pair's four cells, as (..., pair, cell)."""
        logits = predictors[..., self.of_pairs] @ (PAIR_CELLS.T * 1.0)
        odds = logits.__array_namespace__().exp(logits - peak(logits))
        return odds / odds.sum(-1, keepdims=True)

    def means(self, predictors: AnyArray) -> AnyArray:
        """Return the (..., term) expected values: levels' probabilities, then rates and means."""
        xp, single = predictors.__array_namespace__(), self.of_items(self.singles.varying)
        probs = self.singles.probabilities(predictors[..., single])
        paired = (self.cell_probs(predictors) @ PAIR_CELLS[:, :2]).reshape(*probs.shape[:-1], -1)
        discrete = xp.concat([probs[..., self.singles.others], paired], axis=-1)
        order = np.argsort(np.append(single, self.of_pairs[:, :2]))
        rates = xp.exp(predictors[..., self.of_counts])
        return xp.concat(
            [discrete[..., order], rates, predictors[..., self.of_continuous]], axis=-1
        )

    def means_by_situation(self, params: Params) -> AnyArray:
        """Return the (..., state, situation, term) means, at the covariates' means."""
        terms, associations = params["intercepts"][..., None, :], params.get("associations")
        if (effects := params.get("situation_effects")) is not None:
            terms = terms + (effects if effects.ndim == terms.ndim else effects[..., None, :, :])
        if associations is not None:
            associations = associations[..., None, None, :]
        return self.means(with_associations(terms, associations))

    def by_response(self, means: np.ndarray) -> np.ndarray:
        """Rearrange (..., term) `means` as (..., response), adding each item's first level."""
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


def state_covariances(params: Params) -> AnyArray:
    """Return the (..., state, item, item) covariances, or None without continuous items."""
    if "noise_variances" not in params:
        return params.get("covariances")
    noise = params["noise_variances"][..., None] * np.eye(params["noise_variances"].shape[-1])
    return noise + params["loadings"] @ params["loadings"].mT if "loadings" in params else noise


def _precision_factors(covariances: AnyArray) -> AnyArray:
    xp = covariances.__array_namespace__()
    return xp.linalg.cholesky(xp.linalg.inv(covariances))
