"""The kernel's columns for a table that also has continuous items.

A normal density is linear in features too: with u the standardised answer, those are u and its
square, and their "logits" are the natural parameters. A continuous item counts as having one level.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.models.coding import AnyArray, Coding

BAND_EDGES = np.array([-1.5, -0.5, 0.5, 1.5])
BAND_MIDDLES = np.arange(-2.0, 3.0)


@dataclass(frozen=True)
class MixedCoding(Coding):
    """`continuous` lists those items, which are standardised by `centres` and `spreads`."""

    continuous: tuple[int, ...]
    centres: tuple[float, ...]
    spreads: tuple[float, ...]

    @property
    def measured(self) -> np.ndarray:
        return np.array(self.continuous)

    @property
    def n_logits(self) -> int:
        return len(self.others) + 2 * len(self.continuous)

    @property
    def n_patterns(self) -> float:
        return np.inf

    @cached_property
    def coarse(self) -> Coding:
        return Coding(tuple(np.where(self._is_measured, len(BAND_MIDDLES), self.sizes).tolist()))

    def coarsen(self, codes: np.ndarray) -> np.ndarray:
        bands = codes.copy()
        bands[:, self.measured] = np.digitize(self.standardised(codes), BAND_EDGES)
        return np.where(self.answered(codes), bands, -1).astype(int)

    def answered(self, codes: AnyArray) -> AnyArray:
        xp = codes.__array_namespace__()
        return xp.where(self._is_measured, ~xp.isnan(codes), codes >= 0)

    def standardised(self, codes: AnyArray) -> AnyArray:
        """(row, continuous item), with 0 for a gap."""
        values = (codes[:, self.measured] - np.array(self.centres)) / np.array(self.spreads)
        return codes.__array_namespace__().nan_to_num(values)

    def features(self, codes: AnyArray, gaps: bool) -> AnyArray:
        xp = codes.__array_namespace__()
        categorical, values = self._categorical.features(codes, gaps), self.standardised(codes)
        split = len(self.others)
        blocks = [
            categorical[:, :split],
            values,
            self.second_features(values),
            categorical[:, split:-1],
        ]
        if gaps:
            blocks.append(self.answered(codes)[:, self.measured])
        return xp.concat([*blocks, categorical[:, -1:]], axis=1)

    def log_normalisers(self, logits: Float[Array, "... logit"]) -> Float[Array, "... item"]:
        categorical = self._categorical.log_normalisers(logits[..., : len(self.others)])
        return jnp.concatenate([categorical, self.measured_normalisers(logits)], axis=-1)

    def sample(self, key: Array, logits: Float[Array, "... logit"]) -> Array:
        first, second = jax.random.split(key)
        values = self.measured_sample(second, logits)
        codes = self._categorical.sample(first, logits[..., : len(self.others)])
        return codes.astype(values.dtype).at[..., self.measured].set(values)

    def expectations(self, logits: Array) -> Array:
        places = np.flatnonzero(self._is_measured[self.item_of])
        probs = self.probabilities(logits[..., : len(self.others)])
        return probs.at[..., places].set(self.measured_means(logits))

    def second_features(self, values: AnyArray) -> AnyArray:
        return values**2

    def measured_normalisers(self, logits: Array) -> Array:
        means, variances = self._moments(logits)
        return (means**2 / variances + jnp.log(2 * np.pi * variances)) / 2 + np.log(self.spreads)

    def measured_means(self, logits: Array) -> Array:
        return self._in_units(self._moments(logits)[0])

    def measured_sample(self, key: Array, logits: Array) -> Array:
        means, variances = self._moments(logits)
        return self._in_units(means + jnp.sqrt(variances) * jax.random.normal(key, means.shape))

    def best_guess(self, expectations: np.ndarray) -> np.ndarray:
        means = self.by_item(expectations, 0)[..., 0]
        return np.where(self._is_measured, means, super().best_guess(expectations))

    @cached_property
    def _categorical(self) -> Coding:
        return Coding(self.sizes)

    @cached_property
    def _is_measured(self) -> np.ndarray:
        return np.isin(np.arange(len(self.sizes)), self.continuous)

    def _moments(self, logits: Array) -> tuple[Array, Array]:
        """The means and variances of the standardised answers."""
        linear, quadratic = jnp.split(logits[..., len(self.others) :], 2, axis=-1)
        variances = -0.5 / quadratic
        return linear * variances, variances

    def _in_units(self, values: Array) -> Array:
        return np.array(self.centres) + np.array(self.spreads) * values


def natural_parameters(means: Array, deviations: Array) -> Array:
    """The continuous items' part of the logits."""
    precisions = jnp.broadcast_to(deviations**-2, means.shape)
    return jnp.concatenate([means * precisions, -precisions / 2], axis=-1)
