"""Linear algebra for one small positive definite matrix per class and row.

LAPACK takes such matrices one at a time. With the rows on the last axis, every step here is
elementwise over all rows instead.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Matrices = Float[Array, "cls trait trait row"]
Vectors = Float[Array, "cls trait row"]


def outer(vectors: Vectors) -> Matrices:
    return vectors[:, :, None] * vectors[:, None, :]


def apply(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices * vectors[:, None]).sum(2)


def multiply(left: Matrices, right: Matrices) -> Matrices:
    return (left[:, :, :, None] * right[:, None]).sum(2)


def congruent(matrices: Matrices, factors: Matrices) -> Matrices:
    """Return `factors.T @ matrices @ factors`."""
    return multiply(factors.swapaxes(1, 2), multiply(matrices, factors))


def invert(matrices: Matrices) -> tuple[Matrices, Float[Array, "cls row"]]:
    """Return the inverses, and the log-determinants of the originals."""
    inverses, _, pivots = _sweep(matrices)
    return inverses, jnp.log(pivots).sum(0)


def inverse_cholesky(matrices: Matrices) -> Matrices:
    """Return the lower Cholesky factors of the inverses."""
    _, columns, pivots = _sweep(matrices)
    below = np.tri(len(pivots), dtype=bool)[..., None]
    return jnp.where(below, jnp.moveaxis(-columns * jax.lax.rsqrt(pivots)[:, :, None], 0, 2), 0)


def _sweep(matrices: Matrices) -> tuple[Matrices, Array, Array]:
    """Apply the sweep operator to every pivot, from the last. Return the inverses, and each step's
    column and pivot."""

    def step(matrices: Matrices, k: Array) -> tuple[Matrices, tuple[Array, Array]]:
        here = (np.arange(size) == k)[:, None]
        row = jax.lax.dynamic_index_in_dim(matrices, k, 1, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k, 1, keepdims=False)
        column = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here, 0, matrices)
        return rest - column[:, :, None] * (column / pivot[:, None])[:, None], (column, pivot)

    if not (size := matrices.shape[1]):  # a model without traits
        return matrices, jnp.moveaxis(matrices, 1, 0), jnp.moveaxis(matrices.sum(2), 1, 0)
    # Unroll only small loops: XLA fuses unrolled steps, and repeats each one's work in later ones.
    swept, steps = jax.lax.scan(step, matrices, jnp.arange(size), reverse=True, unroll=size < 3)
    return -swept, *steps


def cholesky(matrices: Matrices) -> Matrices:
    """Return the lower Cholesky factors."""
    size, columns = matrices.shape[1], []
    for k in range(size):
        column = matrices[:, :, k] / jnp.sqrt(matrices[:, k, k])[:, None]
        columns.append(jnp.where(np.arange(size)[:, None] >= k, column, 0))
        matrices = matrices - outer(columns[-1])
    return jnp.stack(columns, axis=2)
