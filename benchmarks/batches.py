"""Many fits at once, beside loops. Compilation counts.

python -m benchmarks.batches [bootstrap] [many] [posteriors] [growth]
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import latentzoo as lz
from benchmarks import posteriors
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


def small_tables(count: int) -> list[np.ndarray]:
    """Tables of 300 rows and 8 binary items, from three classes."""
    rng, probs = (
        np.random.default_rng(0),
        np.repeat([[0.85, 0.85], [0.85, 0.15], [0.15, 0.15]], 4, 1),
    )
    members = rng.choice(CLASSES, (count, 300), p=[0.45, 0.33, 0.22])
    return list(1 * (rng.random((count, 300, 8)) < probs[members]))


def our_posteriors(count: int, **settings: Any) -> Callable[[], Any]:
    """The figure is the mean over the tables of their least bulk ESS."""

    def work() -> Callable[[], float]:
        fits = lz.fit_many(lz.LCA(CLASSES), tables, "hmc", progress=False, **settings)
        return lambda: float(lz.diagnostics(fits)["ess_bulk"].mean())

    tables = small_tables(count)
    return work


def numpyro_posteriors(count: int, device: str = "cpu") -> Callable[[], Any]:
    """Hand-written NumPyro in its default float32, compiled once for all the tables. A CPU takes
    them one at a time, and a GPU all at once."""

    def of_table(key: Any, answers: Any) -> Any:
        def of_chain(key: Any) -> Any:
            lengths = {"num_warmup": posteriors.WARMUP, "num_samples": posteriors.DRAWS}
            sampler = MCMC(
                NUTS(partial(posteriors.classes, CLASSES)), **lengths, progress_bar=False
            )
            sampler.run(key, answers, 1 - answers)
            parts = [draws.reshape(len(draws), -1) for draws in sampler.get_samples().values()]
            return jax.numpy.concatenate(parts, -1)

        keys = jax.random.split(key, posteriors.CHAINS)
        return jax.lax.map(of_chain, keys) if device == "cpu" else jax.vmap(of_chain)(keys)

    def work() -> Callable[[], float]:
        with jax.default_device(jax.devices(device)[0]):
            keys = jax.random.split(jax.random.key(0), count)
            if device == "cpu":
                draws = np.array([*map(jax.jit(of_table), keys, tables)])
            else:
                draws = np.asarray(jax.jit(jax.vmap(of_table))(keys, tables))
        return lambda: float(np.mean([posteriors.least_ess(table) for table in draws[:100]]))

    tables = np.array(small_tables(count), np.float32)
    return work


def compare_posteriors() -> None:
    us, peer = (measure(partial(work, TABLES)) for work in (our_posteriors, numpyro_posteriors))
    speeds = [TABLES * run.figure / run.processor_seconds for run in (us, peer)]
    print(f"{TABLES} posteriors of LCA({CLASSES}) on 300 x 8: {speeds[0] / speeds[1]:.1f}x")
    for name, run, speed in zip(("latentzoo", "NumPyro"), (us, peer), speeds, strict=True):
        print(
            f"  {name:<10}{run.seconds:6.1f} s, {run.processor_seconds:6.1f} of processor   "
            f"ESS {run.figure:5.0f}   {speed:6.0f} per processor second",
            flush=True,
        )


def show_growth() -> None:
    """Time and memory as the tables grow tenfold. The draws of 1,000 tables take 1.8 GB."""
    for count in (TABLES, 10 * TABLES):
        run = measure(partial(our_posteriors, count))
        print(f"{count} posteriors: {run.seconds:.0f} s, peak {run.peak_gb:.2f} GB", flush=True)


def compare(title: str, ours: Contender, name: str, peer: Contender) -> None:
    us, them = measure(ours, 3), measure(peer)
    print(
        f"{title}: {us.seconds:.2f} s against {them.seconds:.2f} for a loop over {name}; "
        f"{them.seconds / us.seconds:.1f}x. Figures {us.figure:.4f} and {them.figure:.4f}",
        flush=True,
    )


if __name__ == "__main__":
    print(machine("jax", "stepmix"))
    chosen = sys.argv[1:] or ["bootstrap", "many", "posteriors", "growth"]
    if "bootstrap" in chosen:
        compare(f"{REFITS} refits", our_bootstrap, "StepMix", stepmix_bootstrap)
    for starts in [None, 4] if "many" in chosen else []:
        ours, loop = (partial(many, together, starts=starts) for together in (True, False))
        compare(f"{TABLES} tables, starts={starts}", ours, "lz.fit", loop)
    if "posteriors" in chosen:
        compare_posteriors()
    if "growth" in chosen:
        show_growth()
