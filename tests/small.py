"""One small table that every family takes."""

import numpy as np
import pandas as pd

import latentzoo as lz
from benchmarks.vermunt import binary_cube
from latentzoo.inference.registry import FAMILIES, SAMPLERS

MODELS = [
    lz.LCA(2),
    lz.MLTA(2, 1, "shared"),
    lz.MCLT(2, 1),
    lz.MFAMD(1, 1),
    lz.HierarchicalMixture(2, 2),
    lz.LLS(2),
]
EVERY_METHOD = [(model, method) for model in MODELS for method in FAMILIES[type(model)].methods]

# Each family by its likelihood, and each other method once.
EVERY_FITTER = [(model, "ml") for model in MODELS] + [
    (MODELS[2], "vem"),
    (MODELS[1], "svi"),
    (MODELS[0], "hmc"),
    (MODELS[0], "nuts"),
    (MODELS[3], "gibbs"),
]

FRAME = pd.DataFrame(binary_cube(0, 100, 4, 5).reshape(400, 5), columns=list("abcde"))
FRAME = FRAME.mask(np.random.default_rng(0).random(FRAME.shape) < 0.05).assign(who=FRAME.index // 4)

# Each further model, or setting that changes a program, with the roles of its columns.
EXTENDED = {
    lz.LTA(1, item_model={"ab": "graded", "cd": "gpcm", "ex": "nominal"}): {
        "items": ["ab", "cd", "ex"]
    },
    lz.LTA(2, pattern={"one": list("abc"), "two": list("de")}).constrain(
        lz.ByGroup("intercepts", item="a")
    ): {"group": "half"},
    lz.LTA(1, item_model="rating_scale", trait_covariates=["wave"]): {
        "items": ["ab", "cd", "e"],
        "covariates": ["wave"],
    },
    lz.LCA(2, dependent_pairs=[("a", "b")], direct_effects={"wave": ["c"]}): {
        "covariates": ["wave"],
        "known_class": "label",
    },
    lz.LCA(2, covariance="full", variances="shared"): {"items": ["y", "z"]},
    lz.HierarchicalMixture(2, 2, class_effects=True, covariance="shared_diagonal"): {
        "items": [*"abcde", "y"],
        "case": "who",
    },
    lz.GrowthMixture(2, 0): {"items": ["y"], "case": "who", "time": "wave"},
    lz.LatentTransition(2): {"case": "who", "time": "wave"},
}


def with_more_columns(frame):
    """Items of three levels, scores, a group, a wave and some known classes. Each follows from its
    row's label in `FRAME`, whatever has been done to the binary items."""
    own, noise = FRAME.loc[frame.index], np.random.default_rng(1).standard_normal((3, 400))
    case_noise, total = noise[2, own["who"]], own[list("abcde")].sum(axis=1)
    return frame.assign(
        **{pair: own[pair[0]] + own[pair[1]] for pair in ("ab", "cd")},
        ex=own["e"] + (noise[1, own.index] > 0),
        y=4 * (own["who"] % 3 == 0) + case_noise / 2 + noise[0, own.index],
        z=total + noise[1, own.index],
        half=own["who"] % 2,
        wave=own.index % 4,
        label=(total > 2).where(own["who"] % 10 == 0),
    )


def responses(model, frame=FRAME, **roles):
    if model in EXTENDED:
        roles = {"items": list("abcde")} | EXTENDED[model] | roles
        return lz.Responses(with_more_columns(frame), **roles)
    if isinstance(model, lz.HierarchicalMixture):
        return lz.Responses(frame, case="who", **roles)
    return lz.Responses(frame.drop(columns="who"), **roles)


def brief(method):
    if method in SAMPLERS:
        depth = {"max_tree_depth": 4} if method == "nuts" else {}
        return {"starts": 2, "draws": 10, "warmup": 10, "chains": 2} | depth
    return {} if method == "moments" else {"starts": 2}


def name(value):
    return (
        value
        if isinstance(value, str)
        else type(value).__name__ + "+" * any(value is own for own in EXTENDED)
    )
