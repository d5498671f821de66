"""The kernel's columns for a table that also has counts."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array
from scipy import special

from latentzoo.models.coding import AnyArray
from latentzoo.models.mixed import BAND_EDGES, MixedCoding


@dataclass(frozen=True)
class CountCoding(MixedCoding):
    """Of the measured items, those flagged in `counted` are Poisson. Their two features are the
    count and minus the logarithm of its factorial, whose natural parameters are the log rate and 1.

    `log_scales` are the mean and deviation of log(1 + count), to cut it into bands.
    """

    counted: tuple[bool, ...]
    log_scales: np.ndarray = field(compare=False)

    def coarsen(self, codes: np.ndarray) -> np.ndarray:
        bands, places = super().coarsen(codes), self.measured[list(self.counted)]
        standard = (np.log1p(codes[:, places]) - self.log_scales[0]) / self.log_scales[1]
        bands[:, places] = np.where(bands[:, places] < 0, -1, np.digitize(standard, BAND_EDGES))
        return bands

    def best_guess(self, expectations: np.ndarray) -> np.ndarray:
        guesses, places = super().best_guess(expectations), self.measured[list(self.counted)]
        guesses[..., places] = guesses[..., places].round()
        return guesses

    def second_features(self, values: AnyArray) -> AnyArray:
        xp = values.__array_namespace__()
        factorials = (special.gammaln if xp is np else gammaln)(xp.abs(values) + 1)
        return xp.where(np.array(self.counted), -factorials, values**2)

    def measured_normalisers(self, logits: Array) -> Array:
        counted = np.array(self.counted)
        return jnp.where(
            counted, self._rates(logits), super().measured_normalisers(self._normal(logits))
        )

    def measured_means(self, logits: Array) -> Array:
        normal = super().measured_means(self._normal(logits))
        return jnp.where(np.array(self.counted), self._rates(logits), normal)

    def measured_sample(self, key: Array, logits: Array) -> Array:
        first, second = jax.random.split(key)
        normal = super().measured_sample(first, self._normal(logits))
        return jnp.where(
            np.array(self.counted), jax.random.poisson(second, self._rates(logits)), normal
        )

    def _rates(self, logits: Array) -> Array:
        linear = logits[..., len(self.others) :][..., : len(self.counted)]
        return jnp.exp(jnp.where(np.array(self.counted), linear, 0))

    def _normal(self, logits: Array) -> Array:
        """With the counts' places made harmless."""
        return jnp.where(np.array([False] * len(self.others) + 2 * [*self.counted]), -1, logits)
