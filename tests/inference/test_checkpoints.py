from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import latentzoo as lz
from latentzoo.inference.registry import SAMPLERS
from latentzoo.inference.running import checkpoints, threads
from latentzoo.inference.sampling import target
from latentzoo.inference.tuning.starts import Starts
from tests import small

MODEL = lz.LCA(2)


@pytest.fixture
def resumed(steps, monkeypatch, tmp_path):
    """Gives the result of some work done in one go, and that of the same work cut off midway."""
    monkeypatch.setattr(checkpoints, "_INTERVAL", 0)
    monkeypatch.setattr(threads, "_MOST_THREADS", 1)

    def run(work):
        whole, total = work(), len(steps)
        steps.clear()
        steps.limit = total * 3 // 4
        with pytest.raises(InterruptedError):
            work(checkpoint=tmp_path)
        steps.clear()
        steps.limit = total - 1
        again = work(checkpoint=tmp_path)
        steps.limit = 0
        work(checkpoint=tmp_path)
        return whole, again

    return run


def assert_same(one, other):
    xr.testing.assert_identical(one.params, other.params)
    pd.testing.assert_frame_equal(one.starts, other.starts)
    assert (one.log_likelihood, one.warnings) == (other.log_likelihood, other.warnings)


def test_a_search_resumes_to_the_same_result(resumed, survey):
    whole, again = resumed(partial(lz.select, [MODEL, lz.LCA(3)], survey, starts=8))
    pd.testing.assert_frame_equal(whole.table, again.table)
    assert_same(whole.fits[1], again.fits[1])


def test_so_does_a_batch(resumed, votes):
    whole, again = resumed(partial(lz.fit_many, MODEL, [votes[:300], votes[50:]], starts=20))
    assert_same(whole[1], again[1])


@pytest.mark.parametrize("warmup", [20, 1500], ids=["sampling", "warm-up"])
def test_so_does_a_batch_of_posteriors(resumed, votes, warmup):
    options = {"starts": 1, "warmup": warmup, "draws": 1520 - warmup}
    tables = [votes.iloc[:60, :4], votes.iloc[60:130, :4]]
    whole, again = resumed(partial(lz.fit_many, lz.LCA(1), tables, "hmc", **options))
    np.testing.assert_equal(whole[1]._draws, again[1]._draws)


def test_so_does_the_bootstrap(resumed, lca_fit):
    whole, again = resumed(partial(lz.bootstrap, lca_fit, 70))
    xr.testing.assert_identical(whole.estimates, again.estimates)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("model", "method"), small.EVERY_FITTER, ids=small.name)
def test_so_does_every_fitter(resumed, model, method, monkeypatch):
    options = {"starts": 20}
    if method in SAMPLERS:
        monkeypatch.setattr(
            "latentzoo.inference.sampling.chains._PATIENCE", 1e6
        )  # a fixed count of calls
        options = {"starts": 1, "chains": 2, "warmup": 100, "draws": 900}
    assert_same(*resumed(partial(lz.fit, model, small.responses(model), method, **options)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hmc", "nuts"])
def test_chains_resume_though_what_is_recomputed_differs_as_on_a_gpu(
    lca_posterior, resumed, monkeypatch, method
):
    def jittered(function):
        def own(*arguments):
            return jax.tree.map(lambda v: v * (1 + 1e-12 * rng.random()), function(*arguments))

        return own

    def work(**settings):
        options = {"chains": 2, "warmup": 300, "draws": 400} | settings
        return lz.fit(MODEL, lca_posterior.responses, method, **options)

    rng = np.random.default_rng(0)
    monkeypatch.setattr("latentzoo.inference.sampling.chains._PATIENCE", 1e6)
    monkeypatch.setattr(Starts, "fresh", jittered(Starts.fresh))
    monkeypatch.setattr(target, "hessian", jittered(target.hessian))
    whole, again = resumed(work)  # which fails if as many calls are needed as at first
    one, other = whole.summary(), again.summary()
    assert (abs(one["mean"] - other["mean"]) <= 6 * one["sd"] / one["ess_bulk"] ** 0.5).all()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda data: {"data": data.assign(owns=data["owns"].shift())}, "data"),
        (lambda data: {"data": lz.Responses(data.assign(n=2), weights="n")}, "data"),
        (lambda data: {"model": lz.LCA(3)}, "model"),
        (lambda data: {"seed": 1}, "seed"),
        (lambda data: {"starts": 3}, "options"),
        (lambda data: {"dtype": "float32"}, "dtype"),
    ],
)
def test_a_checkpoint_of_other_work_is_refused(survey, tmp_path, change, named):
    work = {"model": MODEL, "data": survey, "starts": 2, "checkpoint": tmp_path}
    lz.fit(**work)
    with pytest.raises(ValueError, match=f"It differs in: {named}"):
        lz.fit(**work | change(survey))


def test_a_checkpoint_of_an_earlier_release_is_refused(survey, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "version", lambda name: "0.1.0")
        lz.fit(MODEL, survey, starts=2, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="It differs in: latentzoo version"):
        lz.fit(MODEL, survey, starts=2, checkpoint=tmp_path)


def test_a_damaged_part_is_done_again(survey, tmp_path):
    first = lz.fit(MODEL, survey, checkpoint=tmp_path)
    (part,) = tmp_path.rglob("*.npz")
    part.write_bytes(part.read_bytes()[:500])
    assert_same(first, lz.fit(MODEL, survey, checkpoint=tmp_path))
