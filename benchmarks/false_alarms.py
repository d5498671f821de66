"""How often `m2`, `item_fit` and `person_fit` reject a true model, at the 5% level.

python -m benchmarks.false_alarms [DESIGN ...] [REPLICATIONS]

A design is one of `DESIGNS`, or any other of their words joined by "+".
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import latentzoo as lz

DESIGNS = "binary graded groups classes+covariate gaps skips graded+skips weights clusters"
N_ROWS, N_ITEMS, N_CLUSTERS = 1000, 15, 100
SLOPES, INTERCEPTS = np.resize([1.0, 1.4, 1.8], N_ITEMS), np.linspace(-1.2, 1.2, N_ITEMS)


def sample(seed: int, design: str) -> lz.Responses:
    """Simulate the items from one trait, or from two classes, and sample them by the `design`."""
    rng, size = np.random.default_rng(seed), N_ROWS * (10 if "weights" in design else 1)
    traits, noise = rng.standard_normal((size, 1)), rng.standard_normal((size, N_ITEMS))
    others, roles, kept = {}, {}, np.ones(size, bool)
    if "clusters" in design:  # they share a fifth of the variance of the trait and of the noise
        others["cluster"], roles["cluster"] = np.arange(size) % N_CLUSTERS, "cluster"
        traits, noise = (
            0.8**0.5 * part + 0.2**0.5 * rng.standard_normal(part.shape)[others["cluster"]]
            for part in (traits, noise)
        )
    if "groups" in design:
        others["group"], roles["group"] = np.arange(size) % 2, "group"
        traits += 0.5 * others["group"][:, None]
    if "classes" in design:
        traits = rng.logistic(size=traits.shape)
    if "covariate" in design:
        others["age"], roles["covariates"] = rng.standard_normal(size), "age"
        traits += others["age"][:, None]
    traits = np.sign(traits) if "classes" in design else traits
    steps = [-1, 0, 1] if "graded" in design else [0]
    chances = expit((INTERCEPTS + SLOPES * traits)[..., None] + steps)
    answers = (ndtr(noise)[..., None] < chances).sum(-1).astype(float)
    if "weights" in design:  # those who answer the first two items alike are sampled more often
        rates = np.where(answers[:, 0] == answers[:, 1], 0.13, 0.13 / 3)
        others["weight"], roles["weights"], kept = 1 / rates, "weight", rng.random(size) < rates
    if "skips" in design:  # whoever scores low on the last three items is not asked the first five
        answers[answers[:, -3:].mean(1) < len(steps) * 2 / 3, :5] = np.nan
    if "gaps" in design:
        answers[rng.random(answers.shape) < 0.2] = np.nan
    return lz.Responses(pd.DataFrame(answers).add_prefix("q").assign(**others)[kept], **roles)


def false_alarms(design: str, count: int) -> pd.DataFrame:
    """Return the share of each check's p-values that are below 0.05, in each of `count` samples."""
    model, found = lz.LCA(2) if "classes" in design else lz.LTA(1), []
    for seed in range(count):
        fit = lz.fit(model, sample(seed, design), starts=2, progress=False)
        p_values = lz.m2(fit).p_value, lz.item_fit(fit)["p_value"], lz.person_fit(fit)["p_value"]
        found.append([np.mean(p < 0.05) for p in p_values])
    return pd.DataFrame(found, columns=["m2", "item_fit", "person_fit"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", lz.LatentZooWarning)
    count = next((int(word) for word in sys.argv[1:] if word.isdigit()), 200)
    for design in [word for word in sys.argv[1:] if not word.isdigit()] or DESIGNS.split():
        rates = false_alarms(design, count).items()
        shown = (f"{name} {shares.mean():.1%} ± {shares.sem():.1%}" for name, shares in rates)
        print(f"{design:<18}", *shown, sep="   ", flush=True)
