"""MCLT's speed and memory, and the simulation of Tang, Browne and McNicholas.

python -m benchmarks.mclt [vem] [words] [simulation] [grid]
"""

import sys
import warnings
from collections.abc import Callable
from itertools import permutations, product

import numpy as np
import pandas as pd

import latentzoo as lz
from benchmarks import simulations, transcription_mclt
from benchmarks.harness import Race, machine, measure, race
from benchmarks.transcription_mclt import Estimate
from benchmarks.words import load as load_words

STARTS = 10  # as in the paper
PART = (2, 5)  # the classes and traits of the paper's best model
REPLICATIONS = 30
PAPER_ARI = {100: 0.65, 250: 0.54, 500: 0.60}


def votes() -> pd.DataFrame:
    return lz.load_dataset("house_votes_ab").drop(columns="party")


def our_part() -> Callable[[], float]:
    """The mean bound over the fourteen structures, of which equivalent ones are fitted once."""
    data, models = votes(), [lz.MCLT(*PART, name) for name in lz.MCLT.STRUCTURES]

    def work() -> float:
        distinct = lz.grid(
            lz.MCLT, n_classes=PART[0], n_traits=PART[1], covariance=lz.MCLT.STRUCTURES
        )
        fits = lz.select(distinct, data, method="vem", starts=STARTS, progress=False).fits
        bounds = {fit.model._simplest(): fit.bound for fit in fits}
        return float(np.mean([bounds[model._simplest()] for model in models]))

    return work


def numpy_part() -> Callable[[], float]:
    x, rng = votes().to_numpy(dtype=float), np.random.default_rng(0)

    def best_bound(structure: str) -> float:
        starts = [transcription_mclt.random_start(rng, PART[0], 32, PART[1]) for _ in range(STARTS)]
        runs = [transcription_mclt.fit(x, start, structure) for start in starts]
        bound, estimate, _ = max(runs, key=lambda run: run[0])
        transcription_mclt.log_likelihood(x, estimate)
        return bound

    return lambda: float(np.mean([best_bound(name) for name in lz.MCLT.STRUCTURES]))


def whole_grid() -> Callable[[], float]:
    data, sizes = votes(), range(1, 6)
    models = lz.grid(lz.MCLT, n_classes=sizes, n_traits=sizes, covariance=lz.MCLT.STRUCTURES)

    def work() -> float:
        search = lz.select(models, data, method="vem", starts=STARTS, progress=False)
        print(f"{len(models)} distinct models; the best:\n{search._shown.nsmallest(5, 'bic')}")
        return search.best.bic

    return work


def words() -> Callable[[], float]:
    data = load_words()
    return lambda: lz.fit(lz.MCLT(5, 3), data, method="vem", starts=2, progress=False).bound


def aligned_errors(fit: lz.Fit, truth: Estimate) -> dict[str, float]:
    """Mean squared errors, after the linear map of the traits that best matches the slopes."""
    slopes, means = fit.params["slopes"].to_numpy(), fit.params["means"].to_numpy()
    basis = np.linalg.lstsq(slopes, truth.slopes)[0]
    means = means @ np.linalg.inv(basis).T
    orders = map(list, permutations(range(len(means))))
    return {
        "MSE of slopes": ((slopes @ basis - truth.slopes) ** 2).mean(),
        "MSE of means": min(((means[order] - truth.means) ** 2).mean() for order in orders),
    }


def simulation() -> None:
    truth, rows = simulations.PAPER, []
    for method, n_rows, replication in product(["vem", "ml"], PAPER_ARI, range(REPLICATIONS)):
        x, classes = simulations.draw(np.random.default_rng([n_rows, replication]), truth, n_rows)
        fit = lz.fit(lz.MCLT(2, 2, "EVI"), x, method, starts=STARTS, progress=False)
        best = transcription_mclt.log_joint(x, truth, points=40).argmax(0)
        rows.append(
            {"method": method, "rows": n_rows, **aligned_errors(fit, truth)}
            | {"ARI": lz.adjusted_rand_index(fit, classes), "paper's": PAPER_ARI[n_rows]}
            | {"at the truth": lz.adjusted_rand_index(best, classes)}
        )
    groups = pd.DataFrame(rows).groupby(["method", "rows"])
    table = pd.concat({"mean": groups.mean(), "median": groups.median(), "error": groups.sem()})
    print(f"Over {REPLICATIONS} replications\n{table.round(3).to_string()}")


def report(title: str, contender: Callable[[], Callable[[], float]]) -> None:
    seconds, figure, peak, _ = measure(contender)
    print(f"{title}: {seconds:.0f} s, reaching {figure:.1f}, peak {peak:.2f} GB", flush=True)


TITLE = "vem on the votes: 14 structures, {} classes, {} traits, {} starts".format(*PART, STARTS)
PARTS = {
    "vem": lambda: race(Race(TITLE, our_part, "NumPy", numpy_part), repeats=1),
    "words": lambda: report("BBC words, 5 classes, 3 traits, 2 starts", words),
    "simulation": simulation,
    "grid": lambda: report(f"The whole grid, {STARTS} starts", whole_grid),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", lz.LatentZooWarning)
    print(machine("jax", "numpy"))
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
