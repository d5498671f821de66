"""A family's function is one that a user could have written: its source runs on public names."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import latentzoo as lz

PUBLIC = {name: getattr(lz, name) for name in lz.__all__}
PUBLIC |= {"np": np, "jax": jax, "jnp": jnp, "numpyro": numpyro, "dist": dist}
ANNOTATIONS = {"Any": Any, "Array": jax.Array, "Part": Callable}


def copied(model, old="", new=""):
    source, names = inspect.getsource(model.function), PUBLIC | ANNOTATIONS
    assert old in source
    exec(source.replace(old, new), names)
    return names[model.function.__name__]


def table():
    rng, size = np.random.default_rng(0), 360
    case = np.arange(size) // 4
    member = (rng.random(90) < 0.4)[case] ^ (rng.random(size) < 0.15)
    level = 2.5 * member + rng.normal(size=size)
    frame = pd.DataFrame({name: level + rng.logistic(size=size) > 1 for name in "abcde"}) * 1.0
    frame["grade"] = np.digitize(level + rng.logistic(size=size), [0, 1, 2.5])
    frame["pet"] = np.array(["cat", "dog", "eel"])[(member + rng.integers(2, size=size)) % 3]
    frame["y"] = 10 + 2 * level + np.arange(size) % 4 + rng.normal(size=90)[case]
    frame["age"] = (rng.normal(40, 10, 90))[case]
    frame["a"] = frame["a"].mask(rng.random(size) < 0.1)
    return frame.assign(case=case, wave=np.arange(size) % 4)


def by_size(fit):
    """A program with a reference class in its logits does not order its classes."""
    memberships = fit.predict_proba()
    return memberships[memberships.mean().sort_values().index]


BINARY, WAVES = list("abcde"), {"case": "case", "time": "wave"}
CASES = {
    "lca": (lz.LCA(2), {"items": [*BINARY, "pet", "y"], "covariates": ["age"]}),
    "2pl": (lz.LTA(1), {"items": BINARY}),
    "graded": (lz.MLTA(2, 1, "rasch"), {"items": [*BINARY, "grade"]}),
    "mclt": (lz.MCLT(2, 1, "EII"), {"items": BINARY}),
    "mfamd": (lz.MFAMD(1, 1), {"items": ["a", "b", "grade", "y"]}),
    "growth": (lz.GrowthMixture(2), {"items": ["y"], "covariates": ["age"], **WAVES}),
    "chain": (lz.LatentTransition(2, "free"), {"items": [*BINARY, "y"], **WAVES}),
    "hierarchical": (
        lz.HierarchicalMixture(2, 2),
        {"items": BINARY, "case": "case", "situation": "wave"},
    ),
}


@pytest.mark.parametrize("model", [*(model for model, _ in CASES.values()), lz.LLS(2)], ids=repr)
def test_a_function_is_short_enough_to_read(model):
    assert len(inspect.getsource(model.function).splitlines()) <= 40


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_copy_of_the_function_as_a_program_reaches_the_familys_maximum(name):
    model, roles = CASES[name]
    data = lz.Responses(table(), **roles)
    ours = lz.fit(model, data, starts=8)
    copy = lz.fit(model.as_program(data, copied(model)), data, starts=8)
    assert copy.log_likelihood == pytest.approx(ours.log_likelihood, abs=0.05)
    assert copy.n_parameters == ours.n_parameters
    np.testing.assert_allclose(by_size(copy), by_size(ours), atol=0.02)


def test_a_program_keeps_the_familys_labels(votes):
    fit = lz.fit(lz.LCA(2).as_program(votes), votes, starts=4)
    ours = lz.fit(lz.LCA(2), votes, starts=4)
    assert "Layout" not in repr(fit.model)
    assert not fit.warnings
    np.testing.assert_array_equal(fit.params["response"], ours.params["response"])
    np.testing.assert_allclose(fit.params["probs"], ours.params["probs"], atol=1e-3)


def test_the_function_of_lls_runs_under_numpyro_alone():
    def item_model():
        return lambda answers, scores: numpyro.sample("yes", dist.Bernoulli(scores[:, 0]))

    settings = {"n_types": 2, "priors": lz.LLSPriors(), "item_model": item_model}
    prior = numpyro.infer.Predictive(copied(lz.LLS), num_samples=3)
    drawn = prior(jax.random.key(0), np.zeros((5, 1)), **settings)
    assert drawn["scores"].shape == (3, 5, 2)


def test_a_subclass_is_fitted_by_its_own_function():
    class Wider(lz.LTA):
        function = staticmethod(copied(lz.LTA, "(of_set)).to_event", "(of_set), 2).to_event"))

    frame = table()[BINARY]
    wider, ours = lz.fit(Wider(1), frame), lz.fit(lz.LTA(1), frame)
    np.testing.assert_allclose(2 * wider.params["slopes"], ours.params["slopes"], rtol=0.01)


@pytest.mark.slow
def test_a_subclass_of_the_growth_mixture_is_warned_of_too_few_waves():
    class Robust(lz.GrowthMixture):
        function = staticmethod(copied(lz.GrowthMixture, "Normal(curve", "StudentT(5.0, curve"))

    scores = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)).cumsum(1))
    fit = lz.fit(Robust(1), scores, starts=1, max_iter=5)
    assert any("2 waves cannot tell 2 random coefficients" in note for note in fit.warnings)


@pytest.mark.parametrize(
    ("model", "roles", "lost"),
    [
        (lz.LCA(2).constrain(lz.Equal("weights")), {}, "constraints="),
        (lz.LTA(1, priors={"slopes": dist.Normal()}), {}, "priors="),
        (lz.LTA(2, pattern={"one": ["a", "b"], "two": ["c", "d", "e"]}), {}, "pattern="),
        (lz.MCLT(2, 1, block_effect=True), {"case": "wave"}, "block_effect="),
        (lz.HierarchicalMixture(2, 2), {"case": "case"}, "situation="),
    ],
)
def test_what_a_program_would_lose_is_refused(model, roles, lost):
    with pytest.raises(ValueError, match=f"{lost}.*staticmethod"):
        model.as_program(lz.Responses(table(), items=BINARY, **roles))


def test_dirichlet_scores_are_refused_in_a_program():
    with pytest.raises(ValueError, match="'scores' is Dirichlet"):
        lz.fit(lz.LLS(2).as_program(table()[BINARY]), table()[BINARY])
