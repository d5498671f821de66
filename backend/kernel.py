"""The likelihood kernel: a finite mixture with one component per row of a table, for any model."""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend.coding import AnyArray
from latentzoo.backend.placement import PLACEMENT, fetch
from latentzoo.backend.sparse import SparseFeatures

CHUNK_CELLS = 2**18
"""The size of a chunk's largest array, chosen so that it stays in the processor's cache."""

BYTES_PER_CELL = 32
"""A gradient holds about four float64 arrays of `CHUNK_CELLS` elements at once."""

SHORT = 512
"""Up to this many rows, padding costs less than a call does."""


class Rows(NamedTuple):
    """Weighted rows for compiled code. After `chunked`, the first dimension runs over chunks."""

    features: AnyArray  # (row, feature), for the kernel
    weights: AnyArray  # (row,)
    copies: AnyArray = None  # (row,): once `divided`, which copy of its original each row is
    side: dict[str, AnyArray] = {}  # noqa: RUF012  # (row, ...), by the name of the program's argument
    values: AnyArray = None  # (row, item), with stand-ins in the gaps, for `log_prob`
    answered: AnyArray = None  # (row, item), likewise; None without gaps

    def take(self, picks: AnyArray) -> "Rows":
        return jax.tree.map(itemgetter(picks), self)

    def divided(self) -> "Rows":
        """Split each row into copies of at most the mean weight, to be integrated separately."""
        counts = np.maximum(1, np.ceil(self.weights / self.weights.mean() - 1e-9)).astype(int)
        copies = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        repeated = self.take(np.repeat(np.arange(len(counts)), counts))
        return repeated._replace(weights=np.repeat(self.weights / counts, counts), copies=copies)

    def padded_length(self, pad_to: int = 0) -> int:
        """Round the number of rows up to at least `pad_to` and to one of a few values, so that
        similar tables share their compiled code.

        The total weight is used if it is close, since tables of one shape share that total although
        their numbers of distinct rows differ.
        """
        length, total = max(len(self.weights), pad_to), round(self.weights.sum())
        if pad_to and 128 < length <= SHORT:
            return length + -length % 128
        reach = round_length(length) if length <= SHORT else 1.25 * length
        return total if length <= total <= reach and not pad_to else round_length(length)

    def padded(self, length: int) -> "Rows":
        """Pad the rows with copies of the last one, of weight 0."""
        if length == len(self.weights):
            return self
        extra = (0, length - len(self.weights))
        rows = jax.tree.map(lambda v: np.pad(v, [extra] + [(0, 0)] * (v.ndim - 1), "edge"), self)
        copies = None if self.copies is None else np.pad(self.copies, extra)
        return rows._replace(weights=np.pad(self.weights, extra), copies=copies)

    def chunked(self, most: int, pad_to: int = 0) -> "Rows":
        """Pad to at least `pad_to` rows, cut them into equal chunks, and send those to the devices.
        On a CPU, a chunk has about `most` rows."""
        placement, length = PLACEMENT.get(), self.padded_length(pad_to)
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
        here = getattr(self.weights, "is_fully_addressable", True)
        return float((np.asarray(self.weights) if here else self.weights).sum(dtype=float))

    def scaled(self, factors: np.ndarray) -> "Rows":
        """Multiply the weight of each original row, after any chunking and dividing."""
        shape = self.weights.shape
        first = np.ones(shape, bool) if self.copies is None else fetch(self.copies) == 0
        original = np.minimum(np.cumsum(first) - 1, len(factors) - 1).reshape(shape)
        return self._replace(weights=PLACEMENT.get().place(fetch(self.weights) * factors[original]))


def round_length(length: int) -> int:
    """Round a length up: to a power of two if it is short, and otherwise by at most an eighth."""
    if length <= SHORT:
        return max(64, 2 ** (length - 1).bit_length())
    return length + -length % (2 ** length.bit_length() // 16)


def chunk_length(n_nodes: int, n_features: int) -> int:
    """Return the rows per chunk for a table of this shape. Shorter chunks multiply slowly."""
    return int(np.clip(8 * CHUNK_CELLS // (n_nodes + n_features), 128, SHORT))


def row_cost(n_nodes: int, n_features: int) -> float:
    """Return about how many nanoseconds `expected_counts` takes for a row."""
    return 15 + n_features + n_nodes * (3 + 0.06 * n_features)


def features_for(table: Float[Array, "node feature"], rows: Rows) -> AnyArray:
    """Return the rows' features. If `table` concatenates several groups' tables, a row's features
    are 0 outside its own group's columns."""
    if isinstance(rows.features, SparseFeatures):
        return rows.features.in_groups(
            table.shape[1] // rows.features.width, rows.side.get("group")
        )
    features = rows.features.astype(table.dtype)
    if (n_groups := table.shape[1] // features.shape[1]) == 1:
        return features
    in_group = rows.side["group"][:, None] == np.arange(n_groups)
    return (in_group[..., None] * features[:, None]).reshape(len(features), -1)


def log_joint(table: Float[Array, "node feature"], rows: Rows) -> Float[Array, "node row"]:
    """Return log p(row, node), with rows last so that sums over even a few nodes vectorise."""
    return table @ features_for(table, rows).T


def expected_counts(
    table: Float[Array, "node feature"], rows: Rows
) -> tuple[Float[Array, " row"], Float[Array, "node feature"]]:
    """Return each row's log-likelihood, and the weighted total's gradient: the E-step's counts."""
    features = features_for(table, rows)
    scores = table @ features.T
    peak = scores.max(0)
    mass = jnp.exp(scores - peak)
    total = mass.sum(0)
    scale = rows.weights / total
    # Scale whichever matrix is the smaller.
    few_nodes = len(table) < table.shape[1] or isinstance(features, SparseFeatures)
    counts = (mass * scale) @ features if few_nodes else mass @ (features * scale[:, None])
    return peak + jnp.log(total), counts
