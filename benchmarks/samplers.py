"""MFAMD's samplers by their smallest bulk ESS per processor second, all of their work included.

python -m benchmarks.samplers [bfi] [households] [votes]

"bfi" needs R with the packages psych and MCMCpack.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from io import StringIO
from typing import Any

import numpy as np
import pandas as pd

import latentzoo as lz
from benchmarks import bfi
from benchmarks.harness import Measurement, machine, measure
from latentzoo.inference.sampling.diagnostics import mixing

METHODS = ("hmc", "nuts", "gibbs")

MCMCPACK = """
x <- as.matrix(na.omit(psych::bfi[1:25]))
invisible(capture.output(
    draws <- MCMCpack::MCMCordfactanal(x, factors=1, burnin=1000, mcmc=10000, tune=0.12, seed=1)
))
write.csv(draws, row.names=FALSE)
"""


def households() -> pd.DataFrame:
    return lz.load_dataset("households").drop(columns="stratum")


def ours(model: lz.MFAMD, load: Callable[[], pd.DataFrame], **options: Any) -> Callable[[], float]:
    data = load()
    return lambda: lz.fit(model, data, progress=False, **options).summary()["ess_bulk"].min()


def mcmcpack() -> Measurement:
    started = time.perf_counter()
    printed = bfi.run_r(MCMCPACK)
    seconds, draws = time.perf_counter() - started, pd.read_csv(StringIO(printed))
    ess = mixing(draws.to_numpy()[None])["ess_bulk"].min()
    return Measurement(seconds, ess, np.nan, seconds)  # it uses one core


def show(name: str, run: Measurement, remark: str = "") -> None:
    peak = f"   peak {run.peak_gb:.2f} GB" if np.isfinite(run.peak_gb) else ""
    speed = (
        f"ESS {run.figure:6.0f}   {run.figure / run.processor_seconds:6.2f} per processor second"
    )
    print(f"  {name:<10}{run.seconds:6.1f} s   {speed}{peak}{remark}", flush=True)


def on_bfi() -> None:
    print("bfi: 2,436 rows, 25 ordinal items; 1 class, 1 trait; default settings")
    show("MCMCpack", peer := mcmcpack())
    for method in METHODS:
        run = measure(partial(ours, lz.MFAMD(1, 1), bfi.load, method=method))
        ratio = run.figure / run.processor_seconds / (peer.figure / peer.seconds)
        show(method, run, f"   {ratio:.0f}x")


def with_predictions() -> Callable[[], Any]:
    """Sample the households by "hmc". Outside that time, show how long the next steps take."""

    def work() -> Callable[[], float]:
        fit = lz.fit(lz.MFAMD(3, 1), data, "hmc", chains=2, progress=False)
        return partial(after_sampling, fit)

    def after_sampling(fit: lz.Fit) -> float:
        for step in (fit.__repr__, fit.predict_proba, fit.trait_scores):
            started = time.perf_counter()
            step()
            print(f"  {step.__name__}: {time.perf_counter() - started:.1f} s", flush=True)
        return fit.summary()["ess_bulk"].min()

    data = households()
    return work


def on_households() -> None:
    print("households: 17,617 rows, 28 items; 3 classes, 1 trait; 2 chains")
    show("hmc", measure(with_predictions))
    for method in METHODS[1:]:
        show(method, measure(partial(ours, lz.MFAMD(3, 1), households, method=method, chains=2)))


def gibbs_with_modes() -> Callable[[], pd.DataFrame]:
    votes = lz.load_dataset("house_votes").drop(columns="party")
    return lambda: lz.diagnostics([lz.fit(lz.MFAMD(2, 1), votes, "gibbs", progress=False)])


def on_votes() -> None:
    seconds, table, *_ = measure(gibbs_with_modes)
    print(f"the votes; 2 classes, 1 trait; gibbs: {seconds:.0f} s\n{table.to_string()}")


if __name__ == "__main__":
    print(machine("jax", "numpyro"))
    parts = {"bfi": on_bfi, "households": on_households, "votes": on_votes}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
