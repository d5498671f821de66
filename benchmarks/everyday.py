"""Everyday jobs, beside the R package that an analyst would pick for each.

Both sides use their defaults, except that poLCA makes ten starts. It needs Rscript on the PATH,
with poLCA, mirt and mclust.

python -m benchmarks.everyday [JOB ...]
"""

import sys
from collections.abc import Callable
from functools import partial
from io import StringIO
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import latentzoo as lz
from benchmarks.bfi import run_r
from benchmarks.harness import machine, measure
from benchmarks.r_peers import in_r
from benchmarks.r_tables import profiles


def from_r(package: str, name: str, expression: str = "") -> pd.DataFrame:
    script = f"data({name}, package='{package}'); write.csv({expression or name}, row.names=FALSE)"
    return pd.read_csv(StringIO(run_r(script)))


def coded(name: str, *others: str) -> pd.DataFrame:
    """One of our data sets, with its levels numbered from 1."""
    frame = lz.load_dataset(name).drop(columns=list(others))
    return frame.apply(lambda own: own.rank(method="dense"))


class Job(NamedTuple):
    """The `peer` is R code that fits the table `d`, and gives each model's log-likelihood."""

    table: Callable[[], pd.DataFrame]
    models: list[Any]
    package: str
    peer: str


def _classes(table: Callable[[], pd.DataFrame], first: int, last: int) -> Job:
    fit = "poLCA(as.matrix(d) ~ 1, d, k, nrep=10, na.rm=FALSE, verbose=FALSE, calc.se=FALSE)"
    peer = f"sapply({first}:{last}, function(k) {fit}$llik)"
    return Job(table, [*map(lz.LCA, range(first, last + 1))], "poLCA", peer)


def _profiles(table: Callable[[], pd.DataFrame], first: int, last: int, covariance: str) -> Job:
    fit = f"Mclust(d, k, '{'VVV' if covariance == 'full' else 'VVI'}', verbose=FALSE)"
    models = [lz.LCA(k, covariance=covariance) for k in range(first, last + 1)]
    return Job(table, models, "mclust", f"sapply({first}:{last}, function(k) {fit}$loglik)")


def _traits(table: Callable[[], pd.DataFrame], count: int) -> Job:
    return Job(table, [lz.LTA(count)], "mirt", f"mirt(d, {count}, verbose=FALSE)@Fit$logLik")


_ELECTION = partial(from_r, "poLCA", "election", "sapply(election[1:12], as.integer)")
_DIABETES = partial(from_r, "mclust", "diabetes", "diabetes[-1]")
_LSAT = partial(from_r, "mirt", "LSAT7", "mirt::expand.table(LSAT7)")

JOBS = {
    "carcinoma": _classes(partial(from_r, "poLCA", "carcinoma"), 3, 3),
    "votes": _classes(partial(coded, "house_votes", "party"), 1, 6),
    "election": _classes(_ELECTION, 1, 6),
    "nltcs classes": _classes(partial(coded, "nltcs"), 4, 4),
    "diabetes": _profiles(_DIABETES, 3, 3, "full"),
    "profiles": _profiles(lambda: profiles(2800, 5).drop(columns="label"), 1, 6, "diagonal"),
    "lsat": _traits(_LSAT, 1),
    "science": _traits(partial(from_r, "mirt", "Science"), 1),
    "election traits": _traits(_ELECTION, 2),
    "nltcs traits": _traits(partial(coded, "nltcs"), 2),
}


def ours(name: str) -> Callable[[], list[float]]:
    def work() -> list[float]:
        data = lz.Responses(frame, continuous=list(frame) * (job.package == "mclust"))
        if len(job.models) == 1:
            return [lz.fit(job.models[0], data, progress=False).log_likelihood]
        return [*lz.select(job.models, data, progress=False).table["log_likelihood"]]

    frame = (job := JOBS[name]).table()
    return work


if __name__ == "__main__":
    print(machine("jax", "numpy"))
    ratios = []
    for chosen in sys.argv[1:] or JOBS:
        table, _, package, code = JOBS[chosen]
        seconds, found, *_ = measure(partial(ours, chosen), 3)
        peer_seconds, *peer_found = in_r(data := table(), package, code)
        ratios.append(peer_seconds / seconds)
        gains = np.subtract(found, peer_found)
        print(
            f"{chosen:16}{data.shape!s:12}{seconds:6.2f} s  {package:7}{peer_seconds:6.2f} s",
            f"{ratios[-1]:6.2f}x  log-likelihood {gains.min():+.2f} to {gains.max():+.2f}",
            flush=True,
        )
    print(f"Geometric mean: {np.exp(np.log(ratios).mean()):.2f}x")
