"""Many fits at once, beside loops. Compilation counts.

python -m benchmarks.batches [bootstrap] [many]
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import latentzoo as lz
from benchmarks.harness import Contender, machine, measure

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


def stepmix_bootstrap() -> Callable[[], float]:
    """Each refit has one random start, as in StepMix's own bootstrap by default."""
    from stepmix import StepMix

    x, rng = votes().to_numpy(), np.random.default_rng(0)
    settings = {"measurement": "binary_nan", "random_state": 0, "verbose": 0, "progress_bar": 0}

    def refit() -> float:
        rows = x[rng.integers(len(x), size=len(x))]
        return float(StepMix(CLASSES, **settings).fit(rows).weights_.min())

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


def compare(title: str, ours: Contender, name: str, peer: Contender) -> None:
    us, them = measure(ours, 3), measure(peer)
    print(
        f"{title}: {us.seconds:.2f} s against {them.seconds:.2f} for a loop over {name}; "
        f"{them.seconds / us.seconds:.1f}x. Figures {us.figure:.4f} and {them.figure:.4f}",
        flush=True,
    )


if __name__ == "__main__":
    print(machine("jax", "stepmix"))
    chosen = sys.argv[1:] or ["bootstrap", "many"]
    if "bootstrap" in chosen:
        compare(f"{REFITS} refits", our_bootstrap, "StepMix", stepmix_bootstrap)
    for starts in [None, 4] if "many" in chosen else []:
        ours, loop = (partial(many, together, starts=starts) for together in (True, False))
        compare(f"{TABLES} tables, starts={starts}", ours, "lz.fit", loop)
