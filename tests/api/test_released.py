"""What a program written for an earlier release may rely on. Add to it, and never take away."""

import inspect
from functools import reduce
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers

import latentzoo as lz
from latentzoo._flags import make_parser

LINES = Path(__file__).with_name("released.txt").read_text().splitlines()
# A name has a line for each signature with which it has been released.
SIGNATURES = [(name, rest) for name, *rest in (line.split("; ") for line in LINES)]
RELEASED = [(name, rest) for name, rest in SIGNATURES if name != "flags"]
FLAGS = [flag for name, rest in SIGNATURES if name == "flags" for flag in rest]
# These defaults now follow the fit, or the device.
CORRECTED_DEFAULTS = {
    ("fit_many", "*memory_gb=1.0"): "*memory_gb=None",  # still 1 on a CPU
    ("standard_errors", "method='information'"): "method=None",
    ("likelihood_ratio_test", "*starts=12"): "*starts=None",
    ("select", "criterion='bic'"): "criterion=None",  # still BIC, unless there are draws
} | {  # These were required, and now have a default.
    ("LatentTransition.program", name): f"{name}=None"
    for name in ("previous", "class_covariates", "state_covariates")
}


def arguments(function):
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        marks.get(one.kind, "")
        + one.name
        + ("" if one.default is one.empty else f"={one.default!r}")
        for one in inspect.signature(function).parameters.values()
        if not one.name.startswith("_") and one.name != "self"
    ]


@pytest.mark.parametrize(("name", "released"), RELEASED, ids=[name for name, _ in RELEASED])
def test_a_released_name_takes_its_arguments(name, released):
    found = reduce(getattr, name.split("."), lz)
    now = arguments(found) if released else []
    released = [CORRECTED_DEFAULTS.get((name, one), one) for one in released]
    positional = [one for one in released if not one.startswith("*")]
    assert now[: len(positional)] == positional
    assert set(released) <= set(now)
    assert all("=" in one for one in set(now) - set(released))


def test_the_released_flags_remain():
    (commands,) = make_parser()._subparsers._group_actions
    assert set(FLAGS) <= set(commands.choices["fit"]._option_string_actions)


RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.integers(2, size=(24, 3)), columns=list("abc")).assign(
    same=1,
    level=np.arange(24) % 3,
    colour=list("rgb") * 8,
    size=RNG.random(24),
    mass=RNG.random(24),
    visits=RNG.poisson(2, 24),
    x=RNG.random(24),
    who=np.arange(24) // 4,
    when=np.arange(24) % 4,
)
BINARY = ["a", "b", "same", "c"]


@pytest.mark.parametrize(
    ("model", "roles", "sites"),
    [
        (
            lz.LCA(2),
            {"items": [*BINARY, "colour"], "covariates": ["x"]},
            "weights 2; probs_of_2_levels 2 3 2; probs_of_3_levels 2 1 3; probs 2 10; class 24; "
            "class_covariate_contrasts 1 1; class_covariate_effects 1 2; responses 24 5",
        ),
        (
            lz.LCA(2, ordered=True, variances="shared"),
            {"items": ["level", "size", "visits"], "ordinal": ["level"], "counts": ["visits"]},
            "weights 2; level_logits 3; shifts 2 1; means 2 1; variances 1 1; rates 2 1; class 24; "
            "responses 24 3",
        ),
        (
            lz.LTA(2),
            {"items": BINARY},
            "intercepts 1 3; slopes 1 3 2; class 24; traits 24 2; responses 24 4",
        ),
        (
            lz.MCLT(2, 1, block_effect=True),
            {"items": BINARY, "case": "when"},
            "volumes 2; weights 2; slopes 3 1; means 2 1; covariances 2 1 1; block_slopes 3; "
            "block_means 4; block_deviations 4; class 24; traits 24 2; responses 24 4",
        ),
        (
            lz.MFAMD(2, 1),
            {"items": ["a", "level", "colour", "size"]},
            "weights 2; means 2 5; loadings 2 5 1; threshold_gaps 1; thresholds 1; class 24; "
            "noise_variances 1; traits 24 1; responses 24 4",
        ),
        (
            lz.HierarchicalMixture(2, 2, dependent_pairs=[("a", "b")]),
            {"items": ["a", "b", "size", "mass"], "case": "who", "situation": "when"},
            "weights 2; state_probs 2 2; situation_contrasts 3 4; situation_effects 4 4; "
            "intercepts 2 4; associations 1; precisions 2 2 2; covariances 2 2 2; class 6 1; "
            "state 6 4; responses 6 4 4",
        ),
        (
            lz.LLS(2),
            {"items": BINARY},
            "weights 2; concentration; basis_of_2_levels 2 3 2; basis 2 7; scores 24 2; "
            "responses 24 4",
        ),
        (
            lz.GrowthMixture(2),
            {"items": ["size"], "case": "who", "time": "when"},
            "weights 2; centred_means 2 2; means 2 2; centred_variances 1 2; "
            "centred_correlations 1 2 2; covariances 1 2 2; noise_variances 1; class 6 1; "
            "random_effects 6 1 2; coefficients 6 1 2; responses 6 4 1",
        ),
        (
            lz.LatentTransition(2),
            {"items": BINARY, "case": "who", "time": "when"},
            "weights 2; transitions 2 2; probs_of_2_levels 2 3 2; probs 2 7; responses 6 0",
        ),
        (
            lz.LTA(1, item_model={"level": "graded", "colour": "nominal"}),
            {"items": ["a", "level", "colour"], "ordinal": ["level"]},
            "intercepts_free 4; intercepts_gaps 1; intercepts 1 5; slopes_free 2; slopes 1 3 1;"
            " level_slopes 1 2 1; class 24; traits 24 1; responses 24 3",
        ),
        (
            lz.LCA(2, covariance="full", dependent_pairs=[("a", "b")]),
            {"items": ["a", "b", "size", "mass"]},
            "weights 2; probs_of_2_levels 2 2 2; probs 2 4; means 2 2; variances 2 2; "
            "correlations 2 2 2; associations 2 1; class 24; responses 24 4",
        ),
        (
            lz.LTA(1).constrain(lz.ByGroup("intercepts", item="a")),
            {"items": BINARY, "group": "level"},
            "trait_means_free 2; trait_means 3 1; trait_variances_free 2; trait_variances 3 1; "
            "intercepts_free 5; intercepts 3 1 3; slopes 1 3 1; class 24; traits 24 1; "
            "responses 24 4",
        ),
    ],
    ids=range(12),
)
def test_the_released_sites_remain(model, roles, sites):
    marginal = isinstance(model, lz.LatentTransition)  # a chain of states has no other form
    program, trace = model.numpyro_model(lz.Responses(FRAME, **roles), marginal=marginal), {}
    jax.eval_shape(lambda: trace.update(handlers.trace(handlers.seed(program, 0)).get_trace()))
    released = {name: tuple(map(int, shape)) for name, *shape in map(str.split, sites.split(";"))}
    assert {name: trace[name]["value"].shape for name in released} == released
    assert {name for name, site in trace.items() if site["type"] == "sample"} <= set(released)
