"""Simulation-based calibration (Talts and others, 2018), on a small model of each family.

python -m benchmarks.calibration [--method nuts] [--seed SEED] [--replications COUNT] [MODEL ...]
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import latentzoo as lz

ROWS = 60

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--method", choices=["hmc", "nuts"], default="hmc")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replications", type=int, default=200)
    given = parser.parse_args()
    warnings.simplefilter("ignore", lz.LatentZooWarning)
    print(f"Pearson's p-value for uniform ranks in five bins, {given.replications} replications")
    options = {"chains": 2, "warmup": 150, "draws": 200, "starts": 2, "seed": given.seed}
    for name in given.models:
        model, roles = MODELS[name]
        data = lz.Responses(FRAME, **{"items": list("abcd")} | roles)
        study = lz.calibration_study(model, data, given.replications, given.method, **options)
        print(name, study, sep="\n", flush=True)
