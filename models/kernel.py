"""The likelihood kernel: a finite mixture over the rows of a table. It knows no model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.models.coding import AnyArray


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

    def chunked(self, most: int) -> "Rows":
        """Cut into equal chunks of about `most` rows, padded with rows of weight 0."""
        n_chunks = -(-len(self.weights) // max(int(most), 1))
        size = -(-len(self.weights) // n_chunks)
        # Few sizes, so that short tables of about one length share their compiled code.
        step = max(8, 2 ** size.bit_length() // 16 if n_chunks == 1 else 0)
        size += -size % step if size > 8 else 0
        padding = n_chunks * size - len(self.weights)

        def cut(values: np.ndarray) -> np.ndarray:
            padded = np.pad(values, [(0, padding)] + [(0, 0)] * (values.ndim - 1))
            return padded.reshape(n_chunks, size, *values.shape[1:])

        return jax.tree.map(cut, self)

    def scaled(self, factors: np.ndarray) -> "Rows":
        """Multiply the weight of each original row, after any chunking and dividing."""
        shape = self.weights.shape
        first = np.ones(shape, bool) if self.copies is None else np.asarray(self.copies) == 0
        original = np.minimum(np.cumsum(first) - 1, len(factors) - 1).reshape(shape)
        return self._replace(weights=jax.device_put(np.asarray(self.weights) * factors[original]))


def log_joint(table: Float[Array, "node feature"], features: Array) -> Float[Array, "node row"]:
    """log p(row, node). Rows come last, so that sums over nodes vectorise however few they are."""
    return table @ features.T.astype(table.dtype)


def expected_counts(
    table: Float[Array, "node feature"], rows: Rows
) -> tuple[Float[Array, ""], Float[Array, "node feature"]]:
    """The rows' log-likelihood, and its gradient in `table`, which is also EM's E-step."""
    features = rows.features.astype(table.dtype)
    scores = log_joint(table, features)
    peak = scores.max(0)
    mass = jnp.exp(scores - peak)
    total = mass.sum(0)
    value = rows.weights @ (peak + jnp.log(total))
    return value, mass @ (features * (rows.weights / total)[:, None])


def accumulate(term: Callable[[Any], tuple[Any, Any]], chunks: Any) -> tuple[Any, Any]:
    """Map `term` over chunks, summing its first result and stacking its second."""
    term = jax.jit(term)  # traced once for both its shapes and the loop
    first = jax.tree.map(lambda leaf: leaf[0], chunks)
    if len(jax.tree.leaves(chunks)[0]) == 1:
        total, kept = term(first)
        return total, jax.tree.map(lambda leaf: leaf[None], kept)

    def add(total: Any, chunk: Any) -> tuple[Any, Any]:
        part, kept = term(chunk)
        return jax.tree.map(jnp.add, total, part), kept

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, first)[0])
    return jax.lax.scan(add, zero, chunks)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def chunk_sum(term: Callable[..., tuple[Array, Any]], point: Any, rows: Rows, *fixed: Any) -> Array:
    """Sum the value of `term(point, chunk, *fixed)`, which returns a value and its gradient.

    The gradient is summed in the same pass, so memory is that of one chunk.
    """
    return _chunk_sum_and_gradient(term, point, rows, *fixed)[0]


def _chunk_sum_and_gradient(
    term: Callable[..., tuple[Array, Any]], point: Any, rows: Rows, *fixed: Any
) -> tuple[Array, Any]:
    (value, gradient), _ = accumulate(lambda chunk: (term(point, chunk, *fixed), None), rows)
    return value, (gradient, (None,) * (1 + len(fixed)))


def _scaled_gradient(_: Any, saved: Any, cotangent: Array) -> tuple[Any, ...]:
    gradient, others = saved
    return jax.tree.map(lambda leaf: cotangent * leaf, gradient), *others


chunk_sum.defvjp(_chunk_sum_and_gradient, _scaled_gradient)
