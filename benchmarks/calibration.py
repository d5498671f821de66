"""Simulation-based calibration (Talts and others, 2018), on a small model of each family.

Parameters drawn from the prior, and data from those, must rank uniformly among the posterior's
draws. The statistics ignore labels and rotations: the log-likelihood of the data and of one row,
and the largest weight or, with one class, the sum of the squared slopes.

python -m benchmarks.calibration [--method nuts] [--seed SEED] [--replications COUNT] [MODEL ...]
"""

import argparse
import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

import latentzoo as lz
from latentzoo.inference.draws import flatten, unstack
from latentzoo.inference.priors import prior_draws

ROWS, RANKS = 60, 39

_RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(_RNG.integers(2, size=(ROWS, 4)), columns=list("abcd")).assign(
    **{name: _RNG.integers(3, size=ROWS) for name in "klm"},
    **{name: _RNG.standard_normal(ROWS) for name in "xyz"},
    case=np.arange(ROWS) // 4,
    time=np.arange(ROWS) % 4,
    group=np.arange(ROWS) % 2,
)
_TRAITS = lz.MLTAPriors(intercept_scale=1, slope_scale=1)
_NORMALS: dict[str, Any] = {"noise_shape": 4, "noise_rate": 3}
_NESTED = lz.HierarchicalPriors(intercept_scale=1.5, effect_scale=1, **_NORMALS)
_WAVES = {"case": "case", "time": "time"}
MODELS: dict[str, tuple[Any, dict[str, Any]]] = {
    "LCA": (lz.LCA(2), {}),
    "MLTA": (lz.MLTA(2, 1, priors=_TRAITS), {}),
    "MCLT": (
        lz.MCLT(2, 1, priors=lz.MCLTPriors(slope_scale=1, mean_scale=1, volume_scale=0.5)),
        {},
    ),
    "MFAMD": (lz.MFAMD(2, 1, priors=lz.MFAMDPriors(mean_scale=1, loading_scale=0.7)), {}),
    "HierarchicalMixture": (lz.HierarchicalMixture(2, 2, priors=_NESTED), {"case": "case"}),
    "LLS": (lz.LLS(2), {}),
    "item_models": (
        lz.LTA(1, item_model={"a": "3pl", "l": "gpcm", "m": "nominal"}, priors=_TRAITS),
        {"items": list("aklm")},
    ),
    "pattern": (lz.LTA(2, pattern={"one": ["a", "b"], "two": ["c", "d"]}, priors=_TRAITS), {}),
    "groups": (
        lz.LTA(1, priors=_TRAITS).constrain(
            lz.ByGroup("intercepts", item="a"), lz.Equal("slopes", item=["b", "c"])
        ),
        {"group": "group"},
    ),
    "dependence": (
        lz.LCA(
            2,
            covariance="full",
            dependent_pairs=[("a", "b")],
            direct_effects={"x": ["c"]},
            priors=lz.LCAPriors(mean_scale=1, logit_scale=1, **_NORMALS),
        ),
        {"items": list("abcyz"), "covariates": ["x"]},
    ),
    "class_effects": (
        lz.HierarchicalMixture(
            2,
            2,
            covariance="shared_diagonal",
            class_effects=True,
            attribute_covariates={"x": {"y": "x"}},
            priors=_NESTED,
        ),
        {"items": list("ay"), "covariates": ["x"], "case": "case"},
    ),
    "GrowthMixture": (
        lz.GrowthMixture(2, priors=lz.GrowthPriors(mean_scale=1, **_NORMALS)),
        {"items": ["y"], **_WAVES},
    ),
    "LatentTransition": (lz.LatentTransition(2), _WAVES),
}


def ranks(model: Any, roles: dict[str, Any], count: int, run: int, method: str) -> pd.DataFrame:
    shape = lz.Responses(FRAME, **{"items": list("abcd")} | roles)
    template = lz.fit(model, shape, "map", starts=1, progress=False)
    truths, rows = unstack(prior_draws(template._program, count, run)), []
    for seed, truth in enumerate(truths, run * count):
        codes = replace(template, _estimate=truth)._replicate(np.arange(ROWS), seed)[0]
        options = {"chains": 2, "warmup": 150, "draws": 200, "starts": 2, "progress": False}
        fit = lz.fit(model, shape._with(codes), method, seed=seed, **options)
        problem, units = fit._problem(), fit._units
        values = []
        for params in [truth, *unstack(flatten(fit._draws), RANKS)]:
            terms = problem.units_at(params).log_likelihood[units.places]
            weights = fit._program.class_weights(params)
            values.append(
                [
                    terms.sum(),
                    terms[0],
                    weights.max() if len(weights) > 1 else (params["slopes"] ** 2).sum(),
                ]
            )
        rows.append((np.array(values[1:]) < values[0]).sum(0))
    return pd.DataFrame(rows, columns=["log-likelihood", "first row's", "largest weight"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--method", choices=["hmc", "nuts"], default="hmc")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replications", type=int, default=200)
    given = parser.parse_args()
    warnings.simplefilter("ignore", lz.LatentZooWarning)
    print(f"Pearson's p-value for uniform ranks in five bins, {given.replications} replications")
    with jax.enable_x64(True):
        for name in given.models:
            bins = (
                ranks(*MODELS[name], given.replications, given.seed, given.method)
                * 5
                // (RANKS + 1)
            )
            print(name, flush=True)
            for statistic, own in bins.items():
                counts = np.bincount(own, minlength=5)
                print(f"  {statistic:16}{stats.chisquare(counts).pvalue:6.3f}", counts, flush=True)
