"""Sums over chunks of data, on any number of devices and in either precision."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array

from latentzoo.backend.placement import AXIS, in_float32, is_narrow, narrowed, widened


class Part(NamedTuple):
    """The results of one chunk. `accumulate` adds up the first two fields, and stacks the third."""

    value: Any = None  # one per row or case; `accumulate` returns their weighted sum
    summed: Any = None
    stacked: Any = None


def accumulate(term: Callable[..., Part], point: Any, chunks: Any, *beside: Any) -> Part:
    """Combine `term(point, chunk, *beside)` over the leading axis of `chunks` and `beside`.

    The chunks' `weights` decide the devices and the precision. If they are sharded, each device
    sums its own chunks. If they are float32, so is `term`, but every later sum is float64.
    """
    if is_narrow(chunks.weights):
        term = in_float32(term)

    @jax.jit  # so that it is traced once, for both `eval_shape` and the loop
    def weighted(point: Any, chunk: Any, *beside: Any) -> tuple[Any, Any]:
        value, summed, stacked = term(point, chunk, *beside)
        return (None if value is None else widened(chunk.weights) @ value, summed), stacked

    def locally(point: Any, data: Any) -> tuple[Any, Any]:
        first = jax.tree.map(lambda leaf: leaf[0], data)
        if len(data[0].weights) == 1:
            total, stacked = weighted(point, *first)
            return total, jax.tree.map(lambda leaf: leaf[None], stacked)

        def add(total: Any, chunk: Any) -> tuple[Any, Any]:
            part, stacked = weighted(point, *chunk)
            return jax.tree.map(jnp.add, total, part), stacked

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(weighted, point, *first)[0])
        return jax.lax.scan(add, zero, data)

    def shared(point: Any, data: Any) -> tuple[Any, Any]:
        total, stacked = locally(point, data)
        return jax.lax.psum(total, AXIS), stacked

    run, mesh = locally, jax.typeof(chunks.weights).sharding.mesh
    if AXIS in mesh.axis_names:
        specs = PartitionSpec(), PartitionSpec(AXIS)
        run = jax.shard_map(shared, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)
    (value, summed), stacked = run(point, (chunks, *beside))
    return Part(value, summed, stacked)


def block_of(chunks: Any, number: Array, count: int) -> Any:
    """Return block `number` out of `count` equal-sized blocks of the chunks. Where it overlaps an
    earlier block, its chunks get a weight of 0."""
    size = -(-len(chunks.weights) // count)
    first = jnp.minimum(number * size, len(chunks.weights) - size)
    block = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, size), chunks)
    return block._replace(
        weights=block.weights * (first + jnp.arange(size) >= number * size)[:, None]
    )


def with_gradient(values: Callable[..., Array]) -> Callable[..., tuple[Array, Any]]:
    """Return a term for `chunk_sum`, from a function that gives each row's or case's value."""

    def term(point: Any, chunk: Any, *fixed: Any) -> tuple[Array, Any]:
        found, pull_back = jax.vjp(lambda at: values(at, chunk, *fixed), point)
        return found, pull_back(chunk.weights.astype(found.dtype))[0]

    return term


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def chunk_sum(
    term: Callable[..., tuple[Array, Any]], point: Any, chunks: Any, *fixed: Any
) -> Array:
    """Return a weighted sum over all rows or cases. `term(point, chunk, *fixed)` returns one
    chunk's values and the gradient of their weighted sum, which `jax.grad` of this sum uses.

    The gradient is summed in the same pass, so memory is that of one chunk.
    """
    return _chunk_sum_and_gradient(term, point, chunks, *fixed)[0]


def _chunk_sum_and_gradient(
    term: Callable[..., tuple[Array, Any]], point: Any, chunks: Any, *fixed: Any
) -> tuple[Array, Any]:
    value, gradient, _ = accumulate(
        lambda given, chunk: Part(*term(given[0], chunk, *given[1])), (point, fixed), chunks
    )
    if is_narrow(chunks.weights):
        # Rounding the parameters to float32 biases every row the same way, so the error grows with
        # the number of rows. Correct it to first order with the gradient.
        def lost(exact: Array, slope: Array) -> Array:
            rounded = jax.lax.optimization_barrier(narrowed(exact))
            return (jnp.where(jnp.isfinite(rounded), exact - rounded, 0) * slope).sum()

        value += sum(jax.tree.leaves(jax.tree.map(lost, point, gradient)))
    return value, (gradient, (None,) * (1 + len(fixed)))


def _scaled_gradient(_: Any, saved: Any, cotangent: Array) -> tuple[Any, ...]:
    gradient, others = saved
    return jax.tree.map(lambda leaf: cotangent * leaf, gradient), *others


chunk_sum.defvjp(_chunk_sum_and_gradient, _scaled_gradient)
