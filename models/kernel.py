"""The likelihood kernel: a finite mixture over the rows of a table. It knows no model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.models.coding import AnyArray
from latentzoo.models.placement import PLACEMENT, fetch

CHUNK_CELLS = 2**18
"""The largest array of a chunk stays near the processor."""

SHORT = 512
"""The rows up to which padding costs less than a call does."""


class Rows(NamedTuple):
    """Weighted rows of features; once `chunked`, with a leading axis of chunks."""

    features: AnyArray  # (row, feature), bytes
    weights: AnyArray  # (row,)
    copies: AnyArray = None  # (row,): once `divided`, which copy of its original each row is

    def divided(self) -> "Rows":
        """Split heavy rows into copies of at most the mean weight, to integrate independently."""
        counts = np.maximum(1, np.ceil(self.weights / self.weights.mean() - 1e-9)).astype(int)
        copies = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        features = np.repeat(self.features, counts, axis=0)
        return Rows(features, np.repeat(self.weights / counts, counts), copies)

    def padded_length(self, room: int = 0) -> int:
        """At least `room`, and one of few values, so that like tables share their compiled code.

        Tables of one shape differ in their numbers of distinct rows, but not in their weight.
        """
        length, total = max(len(self.weights), room), round(self.weights.sum())
        if room and 128 < length <= SHORT:
            return length + -length % 128
        reach = round_length(length) if length <= SHORT else 1.25 * length
        return total if length <= total <= reach and not room else round_length(length)

    def padded(self, length: int) -> "Rows":
        """With rows of weight 0 at the end."""
        if length == len(self.weights):
            return self
        extra = (0, length - len(self.weights))
        return jax.tree.map(lambda v: np.pad(v, [extra] + [(0, 0)] * (v.ndim - 1)), self)

    def chunked(self, most: int, room: int = 0) -> "Rows":
        """Equal chunks on the devices, for a CPU of about `most` rows, padded to any `room`."""
        placement, length = PLACEMENT.get(), self.padded_length(room)
        n_chunks = -(-length // (max(int(most), 1) * placement.breadth))
        n_chunks += -n_chunks % placement.parts
        size = -(-length // n_chunks)
        size += -size % 8 if size > 8 else 0
        padded = self.padded(n_chunks * size)
        return placement.place(
            jax.tree.map(lambda v: v.reshape(n_chunks, size, *v.shape[1:]), padded)
        )

    @property
    def total(self) -> float:
        return float(fetch(self.weights).sum(dtype=float))

    def scaled(self, factors: np.ndarray) -> "Rows":
        """Multiply the weight of each original row, after any chunking and dividing."""
        shape = self.weights.shape
        first = np.ones(shape, bool) if self.copies is None else fetch(self.copies) == 0
        original = np.minimum(np.cumsum(first) - 1, len(factors) - 1).reshape(shape)
        return self._replace(weights=PLACEMENT.get().place(fetch(self.weights) * factors[original]))


def round_length(length: int) -> int:
    """The next power of two if that is short, and else at most an eighth more."""
    if length <= SHORT:
        return max(64, 2 ** (length - 1).bit_length())
    return length + -length % (2 ** length.bit_length() // 16)


def chunk_length(n_nodes: int, n_features: int) -> int:
    """The rows of a chunk for a table of this shape. Shorter ones make slow products."""
    return int(np.clip(8 * CHUNK_CELLS // (n_nodes + n_features), 128, SHORT))


def row_cost(n_nodes: int, n_features: int) -> float:
    """About the nanoseconds that `expected_counts` takes for a row."""
    return 15 + n_features + n_nodes * (3 + 0.06 * n_features)


def log_joint(table: Float[Array, "node feature"], features: Array) -> Float[Array, "node row"]:
    """log p(row, node). Rows come last, so that sums over nodes vectorise however few they are."""
    return table @ features.T.astype(table.dtype)


def expected_counts(
    table: Float[Array, "node feature"], rows: Rows
) -> tuple[Float[Array, " row"], Float[Array, "node feature"]]:
    """Each row's log-likelihood, and the weighted total's gradient, which is also EM's E-step."""
    features = rows.features.astype(table.dtype)
    scores = log_joint(table, features)
    peak = scores.max(0)
    mass = jnp.exp(scores - peak)
    total = mass.sum(0)
    scale = rows.weights / total
    few_nodes = len(table) < table.shape[1]  # the smaller factor takes the scale
    counts = (mass * scale) @ features if few_nodes else mass @ (features * scale[:, None])
    return peak + jnp.log(total), counts
