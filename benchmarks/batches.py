"""Many fits at once, beside loops. Compilation counts.

python -m benchmarks.batches [bootstrap] [many]
"""

import copy
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import latentzoo as lz
from benchmarks.harness import machine, measure

CLASSES, REFITS, TABLES = 3, 200, 100


def votes() -> pd.DataFrame:
    frame = lz.load_dataset("house_votes").drop(columns="party").astype(object)
    return (frame == "y").astype(float).mask(frame.isna())


def our_bootstrap(**settings: Any) -> Callable[[], float]:
    """The first fit counts too. The figure is the standard error of the smallest class's share."""
    data = votes()

    def work() -> float:
        fit = lz.fit(lz.LCA(CLASSES), data, progress=False, **settings)
        refits = lz.bootstrap(fit, REFITS, progress=False, **settings)
        return float(refits.estimates["weights"][:, -1].std())

    return work


def stepmix_bootstrap(warm: bool) -> Callable[[], float]:
    """Each refit has one start: a random one, as in StepMix's own bootstrap, or the estimate."""
    from stepmix import StepMix

    x, rng = votes().to_numpy(), np.random.default_rng(0)
    settings = {"measurement": "binary_nan", "random_state": 0, "verbose": 0, "progress_bar": 0}
    first = StepMix(CLASSES, n_init=10, **settings).fit(x)

    def refit() -> float:
        rows, model = x[rng.integers(len(x), size=len(x))], copy.deepcopy(first)
        if warm:
            model._initialize_parameters = lambda *_, **__: None
        return float(model.set_params(n_init=1).fit(rows).weights_.min())

    return lambda: float(np.std([refit() for _ in range(REFITS)]))


def many(together: bool, count: int = TABLES, **settings: Any) -> Callable[[], float]:
    """Resamples of the votes with 200 to 2,000 rows. The figure is the mean log-likelihood."""
    data, rng, model = votes(), np.random.default_rng(0), lz.LCA(CLASSES)
    tables = [
        data.sample(n, replace=True, random_state=rng) for n in rng.integers(200, 2000, count)
    ]

    def work() -> float:
        if together:
            fits: Any = lz.fit_many(model, tables, progress=False, **settings)
        else:
            fits = [lz.fit(model, table, progress=False, **settings) for table in tables]
        return float(np.mean([fit.log_likelihood for fit in fits]))

    return work


def compare(title: str, ours: Any, peers: dict[str, Any]) -> None:
    us = measure(ours, 3)
    print(f"{title}\n  latentzoo: {us.seconds:.2f} s, figure {us.figure:.4f}", flush=True)
    for name, peer in peers.items():
        seconds, figure, _ = measure(peer, 3)
        print(f"  {name}: {seconds:.2f} s, figure {figure:.4f}; {seconds / us.seconds:.1f}x")


if __name__ == "__main__":
    print(machine("jax", "stepmix"))
    chosen = sys.argv[1:] or ["bootstrap", "many"]
    if "bootstrap" in chosen:
        loops = {
            "StepMix": partial(stepmix_bootstrap, False),
            "StepMix from the estimate": partial(stepmix_bootstrap, True),
        }
        compare(f"{REFITS} bootstrap refits (target 10x)", our_bootstrap, loops)
    if "many" in chosen:
        compare(f"{TABLES} tables", partial(many, True), {"lz.fit": partial(many, False)})
