"""A GPU beside the same machine's CPU, in both precisions. Compilation counts.

python -m benchmarks.gpu [DEVICE]

The figures in each line must agree. DEVICE is "gpu" by default; "all" divides the rows.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import latentzoo as lz
from benchmarks import batches, scale
from benchmarks.harness import machine, measure
from latentzoo.inference.running.devices import device_names, find_devices

WORK: dict[str, Callable[..., Callable[[], float]]] = {
    "300 tables by fit_many": partial(batches.many, True, 300),
    "200 bootstrap refits": batches.our_bootstrap,
    "MLTA on 500,000 rows": partial(scale.whole_fit, lz.MLTA(5, 1), 500_000, "ml"),
    "NUTS, 16 chains": partial(
        batches.many, True, 1, method="nuts", chains=16, warmup=200, draws=200
    ),
}


def kinds(device: str) -> Callable[[], Any]:
    """Asked in a process of its own, since JAX takes most of a GPU's memory."""
    return lambda: [found.device_kind for found in find_devices(device_names(device))]


def main(device: str = "gpu") -> None:
    try:
        print(machine("jax"), measure(partial(kinds, device)).figure)
    except ValueError as error:
        sys.exit(str(error))
    for title, work in WORK.items():
        print(title, flush=True)
        base = measure(partial(work, device="cpu"))
        print(f"  cpu float64: {base.seconds:.1f} s, figure {base.figure:.4f}")
        for dtype in ("float64", "float32"):
            seconds, figure, _ = measure(partial(work, device=device, dtype=dtype))
            ratio = base.seconds / seconds
            print(f"  {device} {dtype}: {seconds:.1f} s, figure {figure:.4f}; {ratio:.1f}x")


if __name__ == "__main__":
    main(*sys.argv[1:])
