"""The speed and memory of LLS by moments.

python -m benchmarks.lls
"""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np

import latentzoo as lz
from benchmarks.akushevich import answers
from benchmarks.harness import machine, measure

ROWS = 8100  # as in the paper


def table(n_items: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return answers(rng, rng.dirichlet(np.ones(3), ROWS), rng.random((3, n_items)))


def plane_and_scores(n_items: int, n_types: int | None) -> Callable[[], float]:
    """From the raw array. The figure is the number of types."""
    x = table(n_items)
    return lambda: lz.fit(lz.LLS(n_types), x).trait_scores().shape[1]


def main() -> None:
    print(machine("numpy", "scipy"))
    x = table(1500).astype(float)
    product = float(np.median(timeit.repeat(lambda: x.T @ x, number=1, repeat=7)))
    print(f"X.T @ X of {ROWS:,} x 1,500 in float64: {product:.2f} s")
    for n_types in (3, None):
        seconds, found, *_ = measure(partial(plane_and_scores, 1500, n_types), 3)
        ratio = seconds / product
        print(f"LLS({n_types}), {found} types: {seconds:.2f} s, {ratio:.1f}x that")
    seconds, found, peak, _ = measure(partial(plane_and_scores, 10_000, None))
    print(f"10,000 items, {found} types: {seconds:.0f} s, peak {peak:.2f} GB")


if __name__ == "__main__":
    main()
