"""latentzoo beside its peers on NLTCS, compilation included.

python -m benchmarks.speed [lca] [polca] [lta] [vem] [program]
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import latentzoo as lz
from benchmarks import transcription
from benchmarks.harness import Race, machine, race

STARTS = 10  # as in the paper


def ours(model: Any, **options: Any) -> Callable[[], float]:
    data = lz.load_dataset("nltcs")

    def work() -> float:
        fit = lz.fit(model, data, progress=False, **options)
        return fit.log_likelihood if fit.bound is None else fit.bound

    return work


def ten_classes(answers: Any) -> None:
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(10)))
    probs = numpyro.sample("probs", dist.Beta(1, 1).expand([10, answers.shape[1]]).to_event())
    with numpyro.plate("row", len(answers)):
        member = numpyro.sample("class", dist.Categorical(weights))
        numpyro.sample("responses", dist.Bernoulli(probs[member]).to_event(1), obs=answers)


def stepmix_lca() -> Callable[[], float]:
    from stepmix import StepMix

    x = lz.load_dataset("nltcs").to_numpy()
    model = StepMix(
        10, measurement="binary", n_init=STARTS, random_state=0, verbose=0, progress_bar=0
    )
    return lambda: model.fit(x).score(x) * len(x)


def polca_lca() -> Callable[[], float]:
    import polars
    from pypolca import fit

    frame = lz.load_dataset("nltcs")
    table = polars.DataFrame(
        {f"y{at}": frame[name].to_numpy() + 1 for at, name in enumerate(frame)}
    )
    formula = f"cbind({', '.join(table.columns)}) ~ 1"
    return lambda: fit(formula, table, nclass=10, nrep=1, seed=0, calc_se=False).loglik


def mirt_lta() -> Callable[[], float]:
    from mirt import fit_mirt

    x = lz.load_dataset("nltcs").to_numpy()
    return lambda: (
        fit_mirt(x, model="2PL", n_factors=2, compute_standard_errors=False).log_likelihood
    )


def numpy_vem() -> Callable[[], float]:
    x, rng = lz.load_dataset("nltcs").to_numpy(dtype=float), np.random.default_rng(0)
    starts = [transcription.random_start(rng, 10, 16, 1) for _ in range(STARTS)]
    return lambda: max(transcription.fit(x, start)[0] for start in starts)


RACES = {
    "lca": Race(
        f"LCA, 10 classes, {STARTS} starts",
        partial(ours, lz.LCA(10), starts=STARTS),
        "StepMix",
        stepmix_lca,
    ),
    "polca": Race(
        f"LCA, 10 classes, our {STARTS} starts against its one",
        partial(ours, lz.LCA(10), starts=STARTS),
        "polca",
        polca_lca,
    ),
    "lta": Race("LTA, 2 traits", partial(ours, lz.LTA(2)), "mirt", mirt_lta),
    "vem": Race(
        f"Variational EM, 10 classes, 1 trait, {STARTS} starts",
        partial(ours, lz.MLTA(10, 1), method="vem", starts=STARTS),
        "NumPy",
        numpy_vem,
    ),
    "program": Race(
        "LCA as a user's Program, 10 classes, default starts",
        partial(ours, lz.Program(ten_classes, {"weights": ["class"], "probs": ["class", "item"]})),
        "lz.LCA",
        partial(ours, lz.LCA(10)),
    ),
}


if __name__ == "__main__":
    print(machine("jax", "numpy", "stepmix", "polca", "mirt"))
    for chosen in sys.argv[1:] or RACES:
        race(RACES[chosen])
