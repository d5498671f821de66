"""The kernel's value and gradient, beside the two matrix products and the `exp` that it must do.

python -m benchmarks.kernel
"""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import machine
from latentzoo.backend import kernel
from latentzoo.backend.chunks import chunk_sum

SHAPES = [  # rows, items, and classes times nodes
    (3152, 16, 10),
    (3152, 16, 400),
    (100_000, 50, 5),
    (100_000, 50, 100),
    (20_000, 50, 1000),
    (10_000, 500, 100),
]


def race(work: list[Callable[[], Any]]) -> np.ndarray:
    """The median seconds of each, taken in turns so that a busy machine slows all alike."""

    def seconds(one: Callable[[], Any]) -> float:
        return min(timeit.repeat(lambda: jax.block_until_ready(one()), number=1, repeat=3))

    return np.median([[seconds(one) for one in work] for _ in range(7)], axis=0)


def bare_steps(table: np.ndarray, features: np.ndarray) -> list[Callable[[], Any]]:
    """The three by JAX, then by NumPy, on floats that lie ready."""
    scores = table @ features.T
    steps = {"inner": (table, features), "exp": (scores,), "matmul": (scores, features)}
    return [
        *(partial(jax.jit(getattr(jnp, name)), *jax.device_put(at)) for name, at in steps.items()),
        *(partial(getattr(np, name), *at) for name, at in steps.items()),
    ]


def main() -> None:
    print(machine("jax", "numpy"))
    rng = np.random.default_rng(0)
    both = jax.jit(jax.value_and_grad(chunk_sum, 1), static_argnums=0)
    for n_rows, n_items, n_nodes in SHAPES:
        table = rng.normal(-1, 1, (n_nodes, n_items + 1))
        features = rng.integers(2, size=(n_rows, n_items + 1), dtype=np.uint8)
        chunks = kernel.Rows(features, np.ones(n_rows)).chunked(kernel.chunk_length(*table.shape))
        whole = partial(both, kernel.expected_counts, jnp.asarray(table), chunks)
        ours, *bare = race([whole, *bare_steps(table, features.astype(float))])
        least = np.reshape(bare, (2, 3)).min(0).sum()
        print(
            f"{n_rows:>7,} rows, {n_items:>3} items, {n_nodes:>4} nodes: {1e3 * ours:6.2f} ms "
            f"against {1e3 * least:6.2f}; {ours / least:.2f}x"
        )


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
