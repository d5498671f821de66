"""The features of rows that each answered few of many items, stored by where their ones are."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import AnyArray
from latentzoo.backend.indicators import row_slices

_UNUSED = 2**30  # a place beyond every table


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseFeatures:
    """A (row, feature) matrix of zeros and ones, or its transpose, that an array can multiply."""

    places: AnyArray  # (row, slot): the columns that hold a one, and then `_UNUSED`
    width: int = field(metadata={"static": True})
    transposed: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, features: Callable[[np.ndarray], np.ndarray], codes: np.ndarray, most: int) -> Self:
        """Store the `features` of (row, item) `codes`, whose rows have at most `most` answers."""
        most += -most % 8  # so that similar tables share their compiled code
        places = np.full((len(codes), 2 * most + 1), _UNUSED, np.int32)
        for some in row_slices(*codes.shape):
            dense = features(codes[some])
            rows, columns = np.divmod(np.flatnonzero(dense > 0), dense.shape[1])
            places[some][rows, np.arange(len(rows)) - rows.searchsorted(rows)] = columns
        return cls(places, dense.shape[1])

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.places.shape[:-1], self.width)

    @property
    def T(self) -> Self:
        return replace(self, transposed=not self.transposed)

    def astype(self, dtype: Any) -> Array:
        """Return the matrix as an ordinary array."""
        rows = np.arange(len(self.places))[:, None]
        return jnp.zeros(self.shape, dtype).at[rows, self.places].set(1, mode="drop")

    def in_groups(self, n_groups: int, group: AnyArray) -> Self:
        """Return `n_groups` times as many columns, with each row's ones in those of its group."""
        shift = self.width * group[:, None] if n_groups > 1 else 0
        return replace(self, places=self.places + shift, width=n_groups * self.width)

    def __rmatmul__(self, left: Array) -> Array:
        return (_gathered if self.transposed else _scattered)(self.width, left, self.places)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _gathered(width: int, table: Array, places: Array) -> Array:
    """Sum the columns of a (node, feature) table at each row's places, which gives (node, row)."""
    columns, zero = jnp.transpose(table), jnp.zeros((len(places), len(table)), table.dtype)

    def add(total: Array, slot: Array) -> tuple[Array, None]:
        return total + columns.at[slot].get(mode="fill", fill_value=0), None

    return jax.lax.scan(add, zero, places.T)[0].T


def _scattered(width: int, values: Array, places: Array) -> Array:
    """Add each row's (node, row) `values` at its places, which gives (node, feature)."""
    rows, zero = values.T, jnp.zeros((width, len(values)), values.dtype)

    def add(total: Array, slot: Array) -> tuple[Array, None]:
        return total.at[slot].add(rows, mode="drop"), None

    return jax.lax.scan(add, zero, places.T)[0].T


# JAX's own derivative of the loop would fill a whole table for each slot.
_gathered.defvjp(
    lambda width, table, places: (_gathered(width, table, places), places),
    lambda width, places, values: (_scattered(width, values, places), None),
)
