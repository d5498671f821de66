"""The kernel's value and gradient, beside the two matrix products and the `exp` that it must do.

python -m benchmarks.kernel
"""

import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import machine
from latentzoo.models import kernel
from latentzoo.models.chunks import chunk_sum

SHAPES = [  # rows, items, and classes times nodes
    (3152, 16, 10),
    (3152, 16, 400),
    (100_000, 50, 5),
    (100_000, 50, 100),
    (20_000, 50, 1000),
    (10_000, 500, 100),
]


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    def once() -> None:
        jax.block_until_ready(function(*arguments))

    once()
    return float(np.median(timeit.repeat(once, number=1, repeat=21)))


def floor(table: np.ndarray, features: np.ndarray) -> float:
    """Each of the three by NumPy or by JAX, whichever is faster, on floats that lie ready."""
    scores = table @ features.T
    parts: list[tuple[Any, ...]] = [
        (np.inner, jnp.inner, table, features),
        (np.exp, jnp.exp, scores),
        (np.matmul, jnp.matmul, scores, features),
    ]
    return sum(
        min(seconds(jax.jit(compiled), *jax.device_put(given)), seconds(plain, *given))
        for plain, compiled, *given in parts
    )


def main() -> None:
    print(machine("jax", "numpy"))
    rng = np.random.default_rng(0)
    both = jax.jit(jax.value_and_grad(chunk_sum, 1), static_argnums=0)
    for n_rows, n_items, n_nodes in SHAPES:
        table = rng.normal(-1, 1, (n_nodes, n_items + 1))
        features = rng.integers(2, size=(n_rows, n_items + 1), dtype=np.uint8)
        chunks = kernel.Rows(features, np.ones(n_rows)).chunked(kernel.chunk_length(*table.shape))
        ours = seconds(both, kernel.expected_counts, jnp.asarray(table), chunks)
        least = floor(table, features.astype(float))
        print(
            f"{n_rows:>7,} rows, {n_items:>3} items, {n_nodes:>4} nodes: {1e3 * ours:6.2f} ms "
            f"against {1e3 * least:6.2f}; {ours / least:.2f}x (target 1.5x)"
        )


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
