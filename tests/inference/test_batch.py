from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import latentzoo as lz
from latentzoo.inference.optimize import search
from tests import oracles, small


@pytest.fixture(scope="module")
def waves(votes):
    """Of unequal length; the last has no gaps."""
    return [votes.iloc[:90], votes.iloc[90:], votes.iloc[::2], votes.dropna()]


@pytest.fixture(scope="module")
def fits(waves):
    return lz.fit_many(lz.LCA(2), waves, starts=4)


def test_each_fit_is_the_one_that_fit_gives(waves, fits):
    for wave, ours in zip(waves, fits, strict=True):
        alone = lz.fit(lz.LCA(2), wave, starts=4)
        assert (ours.log_likelihood, ours.bic) == pytest.approx((alone.log_likelihood, alone.bic))
        xr.testing.assert_allclose(ours.params, alone.params, atol=1e-4)
        assert ours.predict().index.equals(wave.index)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("model", "method"), small.EVERY_METHOD, ids=small.name)
def test_that_holds_for_every_family_and_method(model, method):
    tables = [small.responses(model, small.FRAME[:rows]) for rows in (400, 280)]
    ours = lz.fit_many(model, tables, method, **small.brief(method))[1]
    alone = lz.fit(model, tables[1], method, **small.brief(method))
    if method in ("nuts", "gibbs"):  # rounding soon parts two chains, but not their modes
        pd.testing.assert_frame_equal(ours.optima, alone.optima, atol=0.01)
        assert ours.log_likelihood == pytest.approx(alone.log_likelihood, abs=ours.n_parameters)
    else:
        figures = [(fit.bound or fit.log_likelihood) for fit in (ours, alone)]
        assert figures[0] == pytest.approx(figures[1], abs=0.05)


def test_tables_share_their_calls_and_their_compiled_code(waves, fits, calls, compilations):
    lz.fit_many(lz.LCA(2), waves[::-1], starts=4, seed=1)
    assert not compilations
    assert max(len(set(places)) for *_, places in calls) > 1


@pytest.mark.parametrize("workers", [1, 3])
def test_workers_change_nothing(waves, workers):
    settings = {"starts": 4, "memory_gb": 0.0008}  # two tables in a group
    here = lz.fit_many(lz.LCA(2), waves, **settings)
    with ThreadPoolExecutor(workers) as pool:
        there = lz.fit_many(lz.LCA(2), iter(waves), executor=pool, **settings)
    for one, other in zip(here, there, strict=True):
        xr.testing.assert_identical(one.params, other.params)
        pd.testing.assert_frame_equal(one.starts, other.starts)


def test_a_groupby_gives_a_dict_and_names_the_tables_that_fail(votes):
    frame = votes.assign(region=["tiny", None, *["east", "west"] * 216, "east"])
    with pytest.warns(lz.LatentZooWarning) as caught:
        fits = lz.fit_many(lz.LCA(2), frame.groupby("region"), starts=4)
    assert (list(fits), fits["tiny"]) == (["east", "tiny", "west"], None)
    assert [item.name for item in fits["east"].responses.items] == list(votes)
    text = " ".join(str(warning.message) for warning in caught)
    assert "1 row(s) are in no group" in text
    assert "'tiny': Not fitted" in text


def test_a_polars_group_by_is_taken_like_that_of_pandas(votes):
    frame = votes.iloc[:, :3].assign(region=["west", "east", None] * 145)
    ours = lz.fit_many(lz.LCA(1), pl.from_pandas(frame).group_by("region"))
    theirs = lz.fit_many(lz.LCA(1), frame.groupby("region", dropna=False))
    assert list(ours) == ["east", "west", None]
    assert [fit.bic for fit in ours.values()] == pytest.approx([f.bic for f in theirs.values()])
    with pytest.raises(TypeError, match="collect"):
        lz.fit_many(lz.LCA(1), pl.from_pandas(frame).lazy().group_by("region"))


@pytest.mark.parametrize(
    ("tables", "settings", "error", "message"),
    [
        (np.zeros((5, 3)), {}, TypeError, "For one table use lz.fit"),
        ({"a": np.eye(3), "b": None}, {}, TypeError, "Data set 'b'"),
        ([np.zeros((1, 3))], {}, ValueError, "Every item is constant"),
        ([np.eye(3)], {"memory_gb": 0}, ValueError, "positive number"),
        ([np.eye(3)], {"executor": 4}, TypeError, "concurrent.futures"),
        ([np.eye(3)], {"chains": 4}, (TypeError, ValueError), "chains"),
    ],
)
def test_bad_input_is_named(tables, settings, error, message):
    with pytest.raises(error, match=message):
        lz.fit_many(lz.LCA(2), tables, **settings)


@pytest.mark.parametrize(
    "model",
    [small.MODELS[0], pytest.param(small.MODELS[4], marks=pytest.mark.slow)],
    ids=small.name,
)
def test_starts_tried_on_a_sample_end_at_the_optimum_of_all_rows(model, monkeypatch):
    whole = lz.fit(model, small.responses(model), starts=6)
    monkeypatch.setattr(search, "_LARGE", 20)
    monkeypatch.setattr(search, "_SAMPLE", 300)
    sampled = lz.fit(model, small.responses(model), starts=6)
    assert sampled.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.01)
    assert sampled.optima["objective"][0] == pytest.approx(sampled.log_likelihood)


@pytest.mark.slow
def test_padding_adds_nothing_to_a_likelihood_with_traits(waves):
    for wave, fit in zip(waves, lz.fit_many(lz.MLTA(2, 1), waves, starts=4), strict=True):
        brute = oracles.mlta_rows(fit.params, oracles.binary(wave)).sum()
        assert fit.log_likelihood == pytest.approx(brute, abs=0.05)
