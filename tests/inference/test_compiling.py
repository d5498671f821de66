"""Compiling outweighs a small fit, so it must not happen there, and never twice."""

import sys

import jax
import numpy as np
import pytest

import latentzoo as lz
from latentzoo.inference.estimation import pose
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.running import compiled, vectorised
from tests import small

# The others need an operation that is left to XLA.
INTERPRETED = [small.MODELS[at] for at in (0, 1, 4)] + [
    [*small.EXTENDED][at] for at in (0, 5, 6, 7)
]


def refit_compiles(model, method, compilations):
    """What a second fit compiles, with other answers of the same shape and another seed."""
    rng, other = np.random.default_rng(1), small.FRAME.copy()
    other["a"] = other["a"].where(rng.random(400) < 0.9, 1 - other["a"])
    lz.fit(model, small.responses(model), method, **small.brief(method))
    compilations.clear()
    lz.fit(model, small.responses(model, other), method, seed=1, **small.brief(method))
    return compilations


def test_small_fits_and_their_standard_errors_compile_nothing(votes, compilations):
    some = votes[:50]  # of a shape that no other test has compiled for
    lz.standard_errors(lz.select(lz.grid(lz.LCA, n_classes=range(1, 7)), some, starts=2).best)
    lz.standard_errors(lz.fit(lz.LTA(1), some.iloc[:, :5]))
    assert not compilations


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("model", INTERPRETED, ids=small.name)
def test_an_objective_is_the_same_whether_interpreted_or_compiled(model, monkeypatch):
    def evaluate(worth_compiling):
        monkeypatch.setattr(vectorised, "_WORTH_COMPILING", worth_compiling)
        objective = Objective(problem.tuning, problem.likelihood(), "unconstrained")
        assert isinstance(objective._stepper, vectorised._Interpreted) == bool(worth_compiling)
        return objective._evaluate(objective._stepper, [objective], points, np.zeros(3, int))

    problem = pose(model._checked(responses := small.responses(model)), responses)
    points = np.random.default_rng(0).uniform(0.3, 1, (3, problem.tuning.n_coordinates))
    for interpreted, by_xla in zip(evaluate(np.inf), evaluate(0), strict=True):
        assert np.isfinite(by_xla).all()
        np.testing.assert_allclose(interpreted, by_xla, rtol=1e-9, atol=1e-9)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("model", [small.MODELS[0], small.MODELS[4]], ids=small.name)
def test_the_blocks_of_a_long_table_add_up_to_the_whole(model, monkeypatch):
    """Their number does not divide that of the chunks."""
    problem = pose(model._checked(responses := small.responses(model)), responses)
    likelihood, point = problem.likelihood(), np.linspace(0.3, 1, problem.tuning.n_coordinates)
    chunks = jax.tree.map(lambda leaf: np.repeat(leaf, 35, 0), likelihood.chunks)
    monkeypatch.setattr("latentzoo.inference.optimize.objective._BLOCK_COST", 1)
    long = Objective(problem.tuning, likelihood._replace(chunks=chunks))
    assert long._n_blocks == 4
    for found, one in zip(
        long(point)[:2], Objective(problem.tuning, likelihood)(point), strict=False
    ):
        np.testing.assert_allclose(found, 35 * one, rtol=1e-10, atol=1e-9)


@pytest.mark.usefixtures("always_compiled")
def test_other_settings_compile_nothing_but_another_shape_does(survey, compilations):
    lz.fit(lz.LCA(2), survey)
    compilations.clear()
    lz.fit(lz.LCA(2), survey, seed=5, max_iter=500, tolerance=1e-4)
    assert not compilations
    lz.fit(lz.LCA(2), survey[:77])
    assert compilations


@pytest.mark.usefixtures("always_compiled")
@pytest.mark.parametrize("model", small.MODELS[:1] + small.MODELS[4:], ids=small.name)
def test_a_second_fit_of_the_same_shape_compiles_nothing(model, compilations):
    assert not refit_compiles(model, "ml", compilations)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("always_compiled")
@pytest.mark.parametrize(("model", "method"), small.EVERY_METHOD, ids=small.name)
def test_that_holds_for_every_family_and_method(model, method, compilations):
    assert not refit_compiles(model, method, compilations)


@pytest.mark.slow
def test_a_grid_of_structures_shares_its_compiled_code(clusters, compilations):
    lz.fit(lz.MCLT(2, 2, "VVV"), clusters[0], "vem", starts=2)
    compilations.clear()
    grid = lz.grid(lz.MCLT, n_classes=2, n_traits=2, covariance=["EVI", "VEI", "VII"])
    lz.select(grid, clusters[0], method="vem", starts=2)
    assert not compilations


@pytest.mark.usefixtures("always_compiled")
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the mappings")
def test_compiled_code_is_freed_before_the_mappings_run_out(compilations, monkeypatch, tmp_path):
    def refit_compiles_under(limit):
        monkeypatch.setattr(compiled, "_LIMIT", tmp_path / "limit")
        monkeypatch.setattr(compiled, "_next_count", 0)
        (tmp_path / "limit").write_text(str(limit))
        compilations.clear()
        lz.fit(lz.LCA(2), small.FRAME[["a", "b"]])
        return bool(compilations)

    refit_compiles_under(10**6)
    assert not refit_compiles_under(10**6)
    assert refit_compiles_under(100)
