"""Compiling outweighs a small fit, so it must not happen twice."""

import sys

import numpy as np
import pytest

import latentzoo as lz
from latentzoo.inference.running import compiled
from tests import small


def refit_compiles(model, method, compilations):
    """What a second fit compiles, with other answers of the same shape and another seed."""
    rng, other = np.random.default_rng(1), small.FRAME.copy()
    other["a"] = other["a"].where(rng.random(400) < 0.9, 1 - other["a"])
    lz.fit(model, small.responses(model), method, **small.brief(method))
    compilations.clear()
    lz.fit(model, small.responses(model, other), method, seed=1, **small.brief(method))
    return compilations


@pytest.mark.parametrize("model", small.MODELS[:1] + small.MODELS[4:], ids=small.name)
def test_a_second_fit_of_the_same_shape_compiles_nothing(model, compilations):
    assert not refit_compiles(model, "ml", compilations)


@pytest.mark.slow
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
