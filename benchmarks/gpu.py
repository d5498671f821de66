"""A GPU beside the same machine's CPU, with a check that their answers agree. Compilation counts.

python -m benchmarks.gpu [--device gpu] [--dtype float64] [--size 1] [JOB ...]

It needs no network. Each job's CPU run goes on at the same time as its GPU run, in another process.
Of a batch, the CPU fits a tenth twice, and nine times its second run is added to its first. With
`--device cpu --size 0.02` all of it can be rehearsed without a GPU.
"""

import argparse
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import latentzoo as lz
from benchmarks import batches, samplers, scale
from benchmarks.harness import machine, measure
from latentzoo.inference.running.devices import device_names, find_devices

TABLES, ROWS = 1000, 1_000_000
JOBS = {
    "posteriors": "posteriors of LCA(3) on 300 x 8, by hmc",
    "estimates": "the same tables by ml",
    "households": "MFAMD(3, 1) on the households, by hmc",
    "rows": "LCA(5) on a long table of 50 items, by ml",
}
_MOST_ERRORS = 5  # by which two answers may differ
_LIKELIHOOD_ERROR = 0.01


class Answers(NamedTuple):
    """What two devices must agree on, and for a batch on the CPU the seconds of its second run."""

    values: np.ndarray
    errors: np.ndarray
    again: float = 0.0
    ess: float = np.nan  # the mean over the tables of their least


def answers_of(fits: list[Any]) -> Answers:
    """The posterior means of the largest class's weight, or else the log-likelihoods."""
    if fits[0].method == "ml":
        values = np.array([fit.log_likelihood for fit in fits])
        return Answers(values, np.full(len(fits), _LIKELIHOOD_ERROR))
    mean, sd, ess = np.transpose(
        [fit.summary("weights").iloc[0][["mean", "sd", "ess_bulk"]] for fit in fits]
    )
    return Answers(mean, sd / np.sqrt(ess), ess=lz.diagnostics(fits)["ess_bulk"].mean())


def disagreement(one: Answers, other: Answers) -> float:
    """The largest difference between two sets of answers, in units of its error."""
    return float((np.abs(one.values - other.values) / np.hypot(one.errors, other.errors)).max())


def job(name: str, size: float, baseline: bool, **settings: Any) -> Callable[[], Any]:
    if settings["device"] == "cpu":
        jax.config.update("jax_platforms", "cpu")  # JAX would take most of a GPU's memory
    count, tenth = max(round(size * TABLES), 20), max(round(size * TABLES) // 10, 2)
    if name in ("posteriors", "estimates"):
        tables = batches.small_tables(count)[: tenth if baseline else None]
        fit = partial(lz.fit_many, lz.LCA(3), tables, "hmc" if name == "posteriors" else "ml")
    elif name == "households":
        # A part of this table would take longer, since its posterior has many more modes.
        lengths = {
            "chains": 4,
            "starts": 4,
            "warmup": (n := max(round(200 * size), 30)),
            "draws": n,
        }
        fit = partial(lz.fit_many, lz.MFAMD(3, 1), [samplers.households()], "hmc", **lengths)
    else:
        fit = partial(lz.fit_many, lz.LCA(5), [scale.answers(round(size * ROWS), False)], "ml")

    def work() -> Callable[[], Answers]:
        fits = fit(progress=False, **settings)
        return partial(afterwards, fits)

    def afterwards(fits: list[Any]) -> Answers:
        started = time.perf_counter()
        if repeated := baseline and len(fits) > 1:
            fit(progress=False, seed=1, **settings)
        again = repeated * (time.perf_counter() - started)
        return answers_of(fits[:tenth])._replace(again=again)

    return work


def kinds(device: str) -> Callable[[], Any]:
    """Asked in a process of its own, since JAX takes most of a GPU's memory."""
    return lambda: [found.device_kind for found in find_devices(device_names(device))]


def compare(name: str, device: str, dtype: str, size: float) -> bool:
    """Print the times of one job, and return whether the answers agree."""
    contenders = [
        partial(job, name, size, True, device="cpu"),
        partial(job, name, size, False, device=device, dtype=dtype),
    ]
    with ThreadPoolExecutor(2) as pool:
        base, ours = pool.map(measure, contenders)
    seconds, apart = base.seconds + 9 * base.figure.again, disagreement(base.figure, ours.figure)
    print(
        f"{JOBS[name]}\n  cpu {seconds:.1f} s, {device} {ours.seconds:.1f} s: "
        f"{seconds / ours.seconds:.1f}x. The answers differ by up to {apart:.1f} errors.",
        flush=True,
    )
    if name == "posteriors":
        count = max(round(size * TABLES), 20)
        peer = measure(partial(batches.numpyro_posteriors, count, device))
        ratio = ours.figure.ess / ours.seconds / (peer.figure / peer.seconds)
        print(f"  NumPyro's NUTS on {device}: {peer.seconds:.1f} s; we have {ratio:.1f}x its ESS/s")
    return apart < _MOST_ERRORS


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--dtype", default="float64")
    parser.add_argument(
        "--size", type=float, default=1, help="a share of the tables, rows and draws"
    )
    given = parser.parse_args()
    try:
        print(machine("jax", "numpyro"), measure(partial(kinds, given.device)).figure)
    except ValueError as error:
        sys.exit(str(error))
    print(
        f"{given.size * TABLES:,.0f} tables in a batch, {given.size * ROWS:,.0f} rows in a long one"
    )
    wrong = [
        name for name in given.jobs if not compare(name, given.device, given.dtype, given.size)
    ]
    sys.exit(f"The devices disagree on: {', '.join(wrong)}." if wrong else 0)
