import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import stats

import latentzoo as lz
from latentzoo.backend import placement
from latentzoo.inference.batch import _groups
from latentzoo.inference.estimation import Request
from latentzoo.inference.optimize import search
from latentzoo.inference.registry import SAMPLERS
from latentzoo.inference.running.resources import Resources
from latentzoo.inference.running.tables import for_each, together
from tests import oracles, small
from tests.monte_carlo import mean_and_error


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
    if method in SAMPLERS:  # rounding soon parts two chains, but not their modes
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


def test_a_table_without_answers_costs_only_itself(votes):
    tables = [votes[:0], votes[:100], votes[:50].where(lambda frame: frame == "?"), votes[100:200]]
    with pytest.warns(lz.LatentZooWarning, match="Data set 2: Not fitted. No item has any answer"):
        fits = lz.fit_many(lz.LCA(1), tables)
    assert fits[::2] == [None, None]
    assert [fit.responses.index[0] for fit in fits[1::2]] == ["member 0", "member 100"]


def test_a_polars_group_by_is_taken_like_that_of_pandas(votes):
    frame = votes.iloc[:, :3].assign(region=["west", "east", None] * 145)
    ours = lz.fit_many(lz.LCA(1), pl.from_pandas(frame).group_by("region"))
    theirs = lz.fit_many(lz.LCA(1), frame.groupby("region", dropna=False))
    assert list(ours) == ["east", "west", None]
    assert [fit.bic for fit in ours.values()] == pytest.approx([f.bic for f in theirs.values()])
    with pytest.raises(TypeError, match="collect"):
        lz.fit_many(lz.LCA(1), pl.from_pandas(frame).lazy().group_by("region"))


@pytest.mark.parametrize(
    ("data", "settings", "error", "message"),
    [
        (np.zeros((5, 3)), {}, TypeError, "For one table use lz.fit"),
        ({"a": np.eye(3), "b": None}, {}, TypeError, "Data set 'b'"),
        ([np.zeros((1, 3))], {}, ValueError, "Every item is constant"),
        ([np.eye(3)], {"memory_gb": 0}, ValueError, "positive number"),
        ([np.eye(3)], {"executor": 4}, TypeError, "concurrent.futures"),
        ([np.eye(3)], {"chains": 4}, (TypeError, ValueError), "chains"),
    ],
)
def test_bad_input_is_named(data, settings, error, message):
    with pytest.raises(error, match=message):
        lz.fit_many(lz.LCA(2), data, **settings)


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


def test_many_tables_reach_the_optima_of_a_loop_without_a_thread_for_each(votes, monkeypatch):
    """With so many, whole runs of the optimiser are compiled."""
    tables, start, started = [votes[k::16].dropna() for k in range(16)], threading.Thread.start, []
    tables = [pd.concat([table, votes.dropna()[:20]]) for table in tables]
    monkeypatch.setattr(
        threading.Thread,
        "start",
        lambda own: started.append(threading.active_count()) or start(own),
    )
    before, fits = threading.active_count(), lz.fit_many(lz.LCA(2), tables, starts=6)
    assert max(started) <= before + 10
    for table, fit in zip(tables[::5], fits[::5], strict=True):
        assert fit.log_likelihood == pytest.approx(
            lz.fit(lz.LCA(2), table, starts=6).log_likelihood
        )


@pytest.mark.parametrize("breadth", [1, 64], ids=["cpu", "gpu"])
def test_each_table_of_a_batch_has_its_own_conjugate_posterior(breadth, monkeypatch):
    monkeypatch.setattr(placement, "breadth_of", lambda platform: breadth)
    counts = np.array([[3, 30], [20, 8], [39, 12]])
    tables = [1 * (np.arange(40 + 7 * k)[:, None] < own) for k, own in enumerate(counts)]
    fits = lz.fit_many(lz.LCA(1), [*tables, np.ones((9, 2))], "hmc")
    draws = lz.stack_fits(fits)["probs"].sel(response=["0=1", "1=1"]).squeeze("class")
    assert draws.shape == (4, *((4, 1000) if breadth == 1 else (16, 250)), 2)
    assert draws[3].isnull().all()
    for table, own, found in zip(tables, counts, draws, strict=False):
        mean, error = mean_and_error(found)
        assert (abs(mean - (1 + own) / (2 + len(table))) < 4 * error).all()
    # Tables that shared their random numbers would share their Monte Carlo errors.
    assert abs(np.corrcoef(draws[0, ..., 0].values.flat, draws[1, ..., 0].values.flat)[0, 1]) < 0.1


def test_a_failure_among_the_arrays_stays_with_its_table():
    def halved(numbers):
        if any(number % 2 for number in numbers):
            raise ValueError("odd")
        return [number // 2 for number in numbers]

    results = for_each(
        lambda number: number + 1, together(halved, [2, 3, early := ValueError(), 8])
    )
    assert [results[0], str(results[1]), *results[2:]] == [2, "odd", early, 5]
    with pytest.raises(TypeError):  # a fault of the code is not one of a table
        together(halved, [2, None])


def test_a_batch_raises_one_warning_that_names_each_kind_once(votes):
    tables = {f"t{k}": votes.iloc[40 * k : 40 * k + 40, :4] for k in range(5)} | {"one": votes[:1]}
    with pytest.warns(lz.LatentZooWarning) as caught:
        fits = lz.fit_many(lz.LCA(1), tables, "hmc", warmup=20, draws=10)
    (text,) = (str(warning.message) for warning in caught)
    assert text.startswith("6 of 6 data sets have warnings")
    assert text.count("The chains did not converge") == text.count("'one': Not fitted") == 1
    table = lz.diagnostics(fits)
    assert list(table) == ["converged", "r_hat", "ess_bulk", "ess_tail", "divergences", "warnings"]
    assert (list(table.index), table["converged"].any()) == (list(tables), False)
    assert table.loc["t2", "r_hat"] == fits["t2"].summary()["r_hat"].max()
    assert table.loc["t2", "ess_tail"] == fits["t2"].summary()["ess_tail"].min()
    assert table.loc["t2", "warnings"] == " ".join(fits["t2"].warnings)


def normal_classes(answers):
    weights = numpyro.sample("weights", dist.Dirichlet(np.ones(2)))
    means = numpyro.sample("means", dist.Normal(500, 100).expand([2, 1]).to_event(2))
    with numpyro.plate("row", len(answers)):
        member = numpyro.sample("class", dist.Categorical(weights))
        numpyro.sample("y", dist.Normal(means[member], 10).to_event(1), obs=answers)


def measured(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"y": 500 + 60 * (rng.random(90) < 0.3) + 10 * rng.standard_normal(90)})


def trajectories(seed):
    rng, case = np.random.default_rng(seed), np.arange(120) // 4
    time = 3 + np.arange(120) % 4 + rng.random(120)
    y = time * np.where(case < 20, 1, -1) + rng.standard_normal(30)[case] + rng.normal(0, 0.5, 120)
    return lz.Responses(pd.DataFrame({"y": y, "who": case, "t": time}), case="who", time="t")


@pytest.mark.parametrize("method", ["ml", pytest.param("hmc", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("model", "table"),
    [
        (
            lz.Program(normal_classes, dims={"weights": "class", "means": ["class", "item"]}),
            measured,
        ),
        pytest.param(lz.GrowthMixture(2), trajectories, marks=pytest.mark.slow),
    ],
    ids=["program", "growth"],
)
def test_tables_in_their_own_units_share_compiled_code(model, table, method, compilations):
    options = {"starts": 4} | ({"chains": 2, "draws": 400} if method == "hmc" else {})
    lz.fit_many(model, [table(0), table(1)], method, **options)
    compilations.clear()
    ours = lz.fit_many(model, [table(0), table(2)], method, **options)[1]
    assert not compilations
    alone = lz.fit(model, table(2), method, **options)
    assert ours.score_samples().sum() == pytest.approx(alone.score_samples().sum(), abs=0.5)
    if method == "ml":
        xr.testing.assert_allclose(ours.params, alone.params, atol=0.01)
    else:
        one, other = ours.summary("means"), alone.summary("means")
        error = np.hypot(*(own["sd"] / own["ess_bulk"] ** 0.5 for own in (one, other)))
        assert (abs(one["mean"] - other["mean"]) < 4 * error).all()


def test_a_table_in_far_other_units_keeps_its_own():
    tables = [measured(0), measured(1).assign(y=lambda table: 1e9 + table["y"])]
    model = lz.Program(shifted_mean)
    for table, fit in zip(tables, lz.fit_many(model, tables), strict=True):
        exact = stats.norm(table["y"].mean(), 30).logpdf(table["y"]).sum()
        assert fit.log_likelihood == pytest.approx(exact, abs=1e-3)


def shifted_mean(answers):
    mean = numpyro.sample("mean", dist.Normal(0, 1e9))
    with numpyro.plate("row", len(answers)):
        numpyro.sample("y", dist.Normal(mean, 30).expand([1]).to_event(1), obs=answers)


def test_an_executors_groups_suit_its_workers_device(waves, monkeypatch):
    def count_groups(platform, memory_gb=None):
        monkeypatch.setattr(jax, "default_backend", lambda: platform)
        with ThreadPoolExecutor(1) as pool:
            return len(
                _groups(requests, Resources.of(False, None, "float64", pool, None, memory_gb))
            )

    requests = [Request.of(lz.LCA(2), lz.Responses(waves[0]), "hmc", 0, {})] * 100
    assert (count_groups("cpu"), count_groups("gpu")) == (13, 1)
    assert (
        count_groups("gpu", 0.1) >= 30
    )  # each has 4,000 draws of 66 parameters, in several copies
