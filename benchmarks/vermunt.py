"""The tables and the simulation of Vermunt's paper beside ours, with default settings.

python -m benchmarks.vermunt [soybean] [anger] [estimates] [recovery]
"""

import sys
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import expit

import latentzoo as lz
from benchmarks import published

SLACK = 0.6


def fit_cell(name: str, n_classes: int, n_states: int | None, **options: Any) -> lz.Fit:
    frame, pairs = lz.load_dataset(name), []
    if name == "anger":
        data = lz.Responses(frame, case="person", situation="situation")
        pairs = np.reshape(frame.columns[2:], (4, 2))
    else:
        data = lz.Responses(frame, items=["yield", "protein"], case="gen", situation="env")
    model = lz.HierarchicalMixture(
        n_classes, n_states, fixed_membership=n_states is None, dependent_pairs=pairs
    )
    return lz.fit(model, data, progress=False, **options)


def binary_cube(seed: int, n_cases: int, n_situations: int, n_items: int) -> np.ndarray:
    """Answers from two classes and two states, with additive effects of the situations."""
    rng = np.random.default_rng(seed)
    chances = np.where(rng.random((n_cases, 1, 1)) < 0.35, 0.85, 0.15)
    states = rng.random((n_cases, n_situations, 1)) < chances
    logits = (2 * states - 1) * np.linspace(0.8, 1.8, n_items)
    logits += rng.normal(0, 0.3, (n_situations, n_items))
    return (rng.random(logits.shape) < expit(logits)).astype(np.int8)


def table(name: str) -> None:
    started, rows = time.perf_counter(), {}
    for size, paper in published.VERMUNT_BIC[name].items():
        fit = fit_cell(name, *size)
        rows[size[0], size[1] or "fixed"] = {
            "paper": paper,
            "ours": round(fit.bic, 1),
            "parameters": fit.n_parameters,
            "hits": fit.optima["hits"].iloc[0],
            "met": fit.bic <= paper + SLACK,
        }
    frame = pd.DataFrame(
        rows.values(), pd.MultiIndex.from_tuples(rows, names=["classes", "states"])
    )
    print(f"{name}: BIC, in {time.perf_counter() - started:.0f} s\n{frame}\n", flush=True)


def estimates() -> None:
    params = fit_cell("anger", 3, 4).params
    probs, paper = params["probs"].to_numpy()[:, 1::2], np.array(published.VERMUNT_PROBS)
    order = linear_sum_assignment(np.abs(paper[:, None] - probs).sum(-1))[1]
    for title, theirs, ours in [
        ("Table 3: weights", published.VERMUNT_WEIGHTS, params["weights"]),
        ("Table 3: state_probs", published.VERMUNT_STATE_PROBS, params["state_probs"][:, order]),
        ("Table 4: probs", paper, probs[order]),
    ]:
        sides = {"paper": pd.DataFrame(theirs), "ours": pd.DataFrame(np.array(ours))}
        largest = np.abs(sides["paper"] - sides["ours"]).max(axis=None)
        beside = pd.concat(sides, axis=1).round(2).to_string()
        print(f"{title}; they differ by at most {largest:.3f}\n{beside}\n")


def recovery(replications: int = 50) -> None:
    params, diagonals = fit_cell("soybean", 3, 3).params, []
    means, effects = params["means"].to_numpy(), params["situation_effects"].to_numpy()
    factors, truth = np.linalg.cholesky(params["covariances"].to_numpy()), 0.1 + 0.7 * np.eye(3)
    for seed in range(replications):
        rng = np.random.default_rng(seed)
        states = np.array([rng.choice(3, 8, p=truth[k]) for k in rng.integers(3, size=58)])
        noise = (factors[states] @ rng.standard_normal((58, 8, 2, 1)))[..., 0]
        fit = lz.fit(lz.HierarchicalMixture(3, 3), means[states] + effects + noise, progress=False)
        probs = fit.params["state_probs"].to_numpy()
        diagonals.append(probs[linear_sum_assignment(-probs)])
    found = np.array(diagonals)
    error = found.mean(1).std() / np.sqrt(replications)
    print(
        f"A diagonal of 0.8 over {replications} replications: mean {found.mean():.3f} "
        f"+- {error:.3f}, largest {found.max():.2f}. The paper, over 10: 0.774 and 0.93."
    )


PARTS = {
    "soybean": partial(table, "soybean"),
    "anger": partial(table, "anger"),
    "estimates": estimates,
    "recovery": recovery,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", lz.LatentZooWarning)
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
