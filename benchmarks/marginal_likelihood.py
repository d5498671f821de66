"""The marginal likelihood: its times, the coverage of its error, and bridge sampling beside it.

The peer runs NumPyro's NUTS on a hand-written LCA, bridges its draws to a normal distribution, and
multiplies by the number of relabellings, which supposes that its chain kept to one.

python -m benchmarks.marginal_likelihood [votes] [bridge] [coverage] [households] [sparse] [study]
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import potential_energy
from scipy import optimize, special, stats

import latentzoo as lz
from benchmarks.batches import small_tables
from benchmarks.harness import machine, measure
from benchmarks.posteriors import answers, classes

SEEDS = range(5)


def search(models: list[Any]) -> Callable[[], Any]:
    columns = ["model", "log_marginal_likelihood", "error", "probability"]
    work = partial(lz.select, models, answers("lca"), "marginal_likelihood")
    return lambda: work().table[columns].to_string(float_format="{:.2f}".format)


def households() -> Callable[[], str]:
    data = lz.load_dataset("households").drop(columns="stratum")
    grid = lz.grid(lz.MFAMD, n_classes=range(1, 6), n_traits=[1, 2])
    return lambda: "\n".join(f"{m!r}: {lz.marginal_likelihood(m, data, budget=60)!r}" for m in grid)


def ours(n_classes: int, seed: int) -> Callable[[], float]:
    data = answers("lca")
    return lambda: lz.marginal_likelihood(lz.LCA(n_classes), data, seed=seed).log_value


def bridge(n_classes: int, seed: int) -> Callable[[], float]:
    jax.config.update("jax_enable_x64", True)
    data = n_classes, 1.0 * (answers("lca") == 1), 1.0 * (answers("lca") == 0)

    def work() -> float:
        mcmc = MCMC(NUTS(classes), num_warmup=500, num_samples=8000, progress_bar=False)
        mcmc.run(jax.random.key(seed), *data, extra_fields=("z.weights", "z.probs"))
        free = {name[2:]: v for name, v in mcmc.get_extra_fields().items() if name[:2] == "z."}
        unravel = ravel_pytree({name: values[0] for name, values in free.items()})[1]
        points = np.asarray(jax.vmap(lambda draw: ravel_pytree(draw)[0])(free))
        normal = stats.multivariate_normal(
            points[:4000].mean(0), np.cov(points[:4000].T), seed=seed
        )
        energy = jax.jit(jax.vmap(lambda z: potential_energy(classes, data, {}, unravel(z))))
        drawn, proposed = (-energy(z) - normal.logpdf(z) for z in (points[4000:], normal.rvs(4000)))

        def excess(value: float) -> float:
            return special.expit(value - drawn).mean() - special.expit(proposed - value).mean()

        return optimize.brentq(excess, -1e5, 0) + special.gammaln(n_classes + 1)

    return work


def sparse() -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    probs = np.array([[0.9] * 4 + [0.1] * 4, [0.1] * 4 + [0.9] * 4, [0.9, 0.1] * 4])
    table = 1 * (rng.random((300, 8)) < probs[rng.choice(3, 300, p=[0.5, 0.3, 0.2])])
    model = lz.LCA(8, priors=lz.LCAPriors(weight_concentration=0.01))
    return lambda: repr(lz.fit(model, table, "gibbs", draws=7000))


def study() -> Callable[[], Any]:
    def work() -> str:
        found = lz.simulation_study(truth, 300, 500, "hmc", progress=False)
        covered, converged = found.table["coverage"].mean(), found.fits["converged"].sum()
        return f"{converged} converged, and their 95% intervals cover {covered:.1%}"

    truth = lz.fit(lz.LCA(3), small_tables(1)[0], "map")
    return work


def exact(table: np.ndarray, n_classes: int) -> float:
    """Sum over every allocation of a few rows of binary items to the classes."""
    numbers = np.indices([n_classes] * len(table)).reshape(len(table), -1).T
    members = np.eye(n_classes)[numbers].mT
    logs = special.betaln(1 + members @ table, 1 + members @ (1 - table)).sum((1, 2))
    logs += special.gammaln(2 + members.sum(-1)).sum(1) + special.gammaln(2 * n_classes)
    return special.logsumexp(logs) - special.gammaln(2 * n_classes + len(table))


def coverage(count: int = 100) -> None:
    rng, started = np.random.default_rng(0), time.perf_counter()
    table = 1 * (rng.random((11, 10)) < np.where(np.arange(11)[:, None] % 3, 0.1, 0.9))
    truth, model = exact(table, 3), lz.LCA(3)
    found = pd.DataFrame(vars(lz.marginal_likelihood(model, table, seed=k)) for k in range(count))
    misses = found["log_value"] - truth
    print(
        f"{(misses.abs() < 2 * found['error']).mean():.0%} of {count} lie within two errors; bias "
        f"{misses.mean():.3f}, deviation {misses.std():.3f}, error {found['error'].mean():.3f}",
        f"({time.perf_counter() - started:.0f} s)",
    )


def show(title: str, contender: Callable[[], Any]) -> None:
    seconds, figure, *_ = measure(contender)
    print(f"{title}: {seconds:.1f} s\n{figure}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lz.LatentZooWarning)
    print(machine("jax", "numpyro"))
    chosen = sys.argv[1:] or ["votes", "bridge", "coverage", "households", "sparse", "study"]
    if "votes" in chosen:
        show("1 to 6 classes", partial(search, lz.grid(lz.LCA, n_classes=range(1, 7))))
        show("MLTA", partial(search, [lz.MLTA(2, 1)]))
    for size in (3, 6) if "bridge" in chosen else ():
        for contender in (ours, bridge):
            runs = [measure(partial(contender, size, seed)) for seed in SEEDS]
            values, seconds = np.transpose([(run.figure, run.processor_seconds) for run in runs])
            print(
                f"{size} classes, {contender.__name__}: {values.mean():.2f}, deviation "
                f"{values.std(ddof=1):.2f}, {seconds.mean():.0f} processor seconds",
                flush=True,
            )
    if "coverage" in chosen:
        coverage()
    if "households" in chosen:
        show("The households", households)
    if "sparse" in chosen:
        show("30,000 sweeps of a sparse mixture", sparse)
    if "study" in chosen:
        show("500 posteriors in a simulation study", study)
