"""Five million rows of fifty items, and a tenth of that; and a bank of 2,000 items.

python -m benchmarks.scale [lca] [mlta] [bank]
"""

import sys
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import latentzoo as lz
from benchmarks.harness import machine, measure
from latentzoo.backend.quadrature import Quadrature
from latentzoo.inference.estimation import pose
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.running.threads import in_float64

ROWS, ITEMS = 5_000_000, 50
SHARES = [0.3, 0.25, 0.2, 0.15, 0.1]
MODELS = {"lca": lz.LCA(5), "mlta": lz.MLTA(5, 1)}


def answers(n_rows: int, with_trait: bool) -> np.ndarray:
    rng, x = np.random.default_rng(0), np.empty((n_rows, ITEMS), np.int8)
    intercepts, slopes = rng.normal(size=(2, len(SHARES), ITEMS))
    for part in np.array_split(x, max(1, n_rows // 50_000)):
        classes = rng.choice(len(SHARES), len(part), p=SHARES)
        traits = 0.7 * with_trait * rng.standard_normal((len(part), 1))
        part[:] = rng.random(part.shape) < expit(intercepts[classes] + traits * slopes[classes])
    return x


def whole_fit(model: Any, n_rows: int, method: str, **settings: Any) -> Callable[[], float]:
    """From the raw array. The figure is the largest error in the classes' shares."""
    x = answers(n_rows, isinstance(model, lz.MLTA))

    def work() -> float:
        fit = lz.fit(model, x, method, progress=False, **settings)
        return float(abs(fit.params["weights"] - SHARES).max()) if fit.converged else np.nan

    return work


def one_pass(model: Any, n_rows: int) -> Callable[[], float]:
    """The figure is the seconds of one value and gradient, on rows that lie ready."""

    @in_float64
    def work() -> float:
        responses = lz.Responses(answers(n_rows, isinstance(model, lz.MLTA)))
        problem = pose(model._checked(responses), responses)
        level = Quadrature.of(problem.program).first
        objective = Objective(problem.tuning, problem.likelihood(level))
        point = problem.tuning.to_free(problem.starts().fresh(0))
        return float(np.median(timeit.repeat(lambda: objective(point), number=1, repeat=6)[1:]))

    return work


def item_bank(n_people: int = 100_000, n_items: int = 2000, each: int = 30) -> Callable[[], float]:
    """From a line for each answer. The figure is the root mean square error of the intercepts."""
    rng = np.random.default_rng(0)
    easiness, abilities = rng.normal(size=n_items), rng.normal(0, 1.2, n_people)
    people = np.repeat(np.arange(n_people), each)
    items = np.concatenate([rng.choice(n_items, each, replace=False) for _ in range(n_people)])
    right = rng.random(len(items)) < expit(abilities[people] + easiness[items])
    names = pd.Index([f"item {number}" for number in range(n_items)])
    long = pd.DataFrame({"id": people, "item": names[items], "resp": right.astype(int)})

    def work() -> float:
        fit = lz.fit(lz.LTA(1, "rasch"), lz.Responses.from_long(long), progress=False)
        errors = fit.params["intercepts"].sel(item=list(names)).to_numpy() - easiness
        return float(np.sqrt(np.mean(errors**2))) if fit.converged else np.nan

    return work


if __name__ == "__main__":
    print(machine("jax"))
    chosen = sys.argv[1:] or [*MODELS, "bank"]
    if "bank" in chosen:
        seconds, error, peak, spent = measure(item_bank)
        print(
            f"Rasch, 100,000 people by 30 of 2,000 items: {seconds:.0f} s ({spent:.0f} s of "
            f"processors), intercepts within {error:.3f}, peak {peak:.2f} GB"
        )
    for model in (MODELS[name] for name in chosen if name != "bank"):
        tenth, whole = (measure(partial(one_pass, model, n)).figure for n in (ROWS // 10, ROWS))
        print(f"{model!r}: a pass takes {whole:.2f} s, {whole / tenth:.1f}x that of a tenth")
        for method in ("ml", "svi"):
            seconds, error, peak, _ = measure(partial(whole_fit, model, ROWS, method))
            print(
                f"  {method}: {seconds:.0f} s, shares within {error:.4f}, peak {peak:.2f} GB",
                flush=True,
            )
