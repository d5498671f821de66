"""Fits to rows that no process holds whole. Two real processes are in api/test_processes.py."""

import inspect
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest

import latentzoo as lz
from latentzoo.data import divided
from latentzoo.inference.optimize import search
from tests import parts, small

JOBS = parts.jobs()


def joined(frames, size=1000, **roles):
    own = [divided.own_responses(lz.Responses(frame, **roles)) for frame in frames]
    rng = np.random.default_rng(0)
    return divided.joined([divided.summarise(part, size, rng) for part in own]), own


@pytest.fixture(scope="module")
def fit():
    model, _, frame, roles = JOBS[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(divided, "SAMPLE_SIZE", 100)
        return lz.fit(model, lz.Responses(frame, **roles), local_rows=True, starts=4)


def test_the_fit_is_that_of_all_rows_and_not_of_the_sample(fit, tmp_path):
    model, _, frame, roles = JOBS[0]
    assert len(fit._held_rows) < 150
    parts.assert_alike(
        parts.figures(fit, frame), lz.fit(model, lz.Responses(frame, **roles), starts=4), frame
    )
    fit.save(tmp_path / "fit.nc")
    loaded = lz.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.icl == pytest.approx(fit.icl)
    assert list(loaded.simulate(3)) == list(frame.drop(columns="count"))
    with pytest.raises(ValueError, match="needs the training rows"):
        loaded.predict()


@pytest.mark.parametrize("long", [False, True])
def test_traits_are_integrated_over_all_rows(monkeypatch, long):
    model, _, frame, _ = JOBS[1]
    whole = lz.fit(model, frame, starts=4)
    monkeypatch.setattr(divided, "SAMPLE_SIZE", 30)
    monkeypatch.setattr(search, "_LARGE", 100 if long else 10_000)
    found = lz.fit(model, frame, local_rows=True, starts=4)
    assert found.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.02)


def test_no_statistic_is_quietly_taken_from_the_sample(fit):
    """Each function of a fit alone gives what it does for the whole table, or refuses."""
    model, _, frame, roles = JOBS[0]
    whole, given = lz.fit(model, lz.Responses(frame, **roles), init=fit), []
    for name in lz.__all__:
        function = getattr(lz, name)
        if not inspect.isfunction(function) or name.startswith("plot_"):
            continue
        arguments = inspect.signature(function).parameters.values()
        if [one.name for one in arguments if one.default is one.empty] != ["fit"]:
            continue
        try:
            found = function(fit)
        except (ValueError, TypeError):
            continue
        given.append(name)
        found, expected = (np.asarray(own) for own in (found, function(whole)))
        if found.dtype == object:
            assert (found.astype(str) == expected.astype(str)).mean() > 0.8, name
        else:
            np.testing.assert_allclose(found, expected, atol=0.01, err_msg=name)
    assert {"class_overlap", "response_probabilities"} <= set(given)
    for refused in (lz.standard_errors, lz.bootstrap, lz.bivariate_residuals, lz.Fit.impute):
        with pytest.raises(ValueError, match="needs the training rows"):
            refused(fit)
    with pytest.warns(lz.LatentZooWarning, match="log-likelihood is left out"):
        assert "observed_data" not in fit.to_arviz()


def test_the_estimates_can_be_plotted_and_reported(fit, tmp_path):
    scores = parts.table().query("count > 0")["score"]
    labels = [label.get_text() for label in lz.plot_profiles(fit).get_yticklabels()]
    assert any(f"to {scores.max():.0f})" in label for label in labels)
    lz.write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<img" in page
    assert "needs the training rows" in page


@pytest.mark.slow
def test_a_posterior_has_read_outs_by_draw_but_none_that_needs_the_rows():
    model, _, frame, _ = JOBS[2]
    post = lz.fit(model, frame, "hmc", local_rows=True, **small.brief("hmc"))
    each = post.predict_proba(frame[:4], draws=True)
    np.testing.assert_allclose(each.mean(axis=(0, 1)), post.predict_proba(frame[:4]), atol=0.02)
    assert lz.response_probabilities(post, draws=True).std(("chain", "draw")).max() > 0
    assert "R-hat" in repr(post)
    with pytest.raises(ValueError, match="needs the training rows"):
        lz.class_overlap(post, draws=True)


def test_the_items_are_those_of_the_whole_table():
    frame = parts.table().drop(columns=["age", "area", "count"])
    frame["rank"] = np.where(frame.index < parts.CUT, frame.index % 2, 2 + frame.index % 2)
    frame["half"] = frame["rank"] / 2
    (sample, own), whole = (
        joined(parts.halves(frame), ordinal="rank"),
        lz.Responses(frame, ordinal="rank"),
    )
    for found, expected in zip(sample.items, whole.items, strict=True):
        assert astuple(found)[:3] == astuple(expected)[:3]
        assert astuple(found)[3:] == pytest.approx(astuple(expected)[3:])
    recoded = [divided.with_items(part, sample.items).to_frame() for part in own]
    pd.testing.assert_frame_equal(pd.concat(recoded), whole.to_frame(), check_dtype=False)


def test_a_sample_has_every_level_and_the_weight_of_the_whole():
    frame = parts.table().assign(rare=0.0, team=np.resize(["a", "b"], 700), count=1)
    frame.loc[300, "pet"], frame.loc[400, "area"], frame.loc[500, "rare"] = "fish", "west", 1
    roles = {"covariates": ["age", "area", "rare"], "group": "team", "weights": "count"}
    sample, _ = joined(parts.halves(frame), 10, **roles)
    assert len(sample) < 150
    assert sample.sample_size == pytest.approx(699)
    assert "fish" in set(sample.to_frame()["pet"])
    assert sample._roles["covariates"][["area", "rare"]].nunique().tolist() == [4, 2]


def test_a_checkpoint_knows_the_rows_and_not_only_their_sample(monkeypatch, tmp_path):
    monkeypatch.setattr(divided, "SAMPLE_SIZE", 10)
    frame = parts.table().iloc[:, :6]
    lz.fit(lz.LCA(1), frame, local_rows=True, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"differs in: .*rows \("):
        lz.fit(lz.LCA(1), frame[::-1], local_rows=True, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("model", "method", "roles", "message"),
    [
        (lz.LCA(2), "svi", {}, "not for LCA by 'svi'"),
        (lz.LLS(2), "ml", {}, "not for LLS by 'ml'"),
        (lz.LCA(2), "ml", {"cluster": "area"}, "these data have cluster="),
        (lz.LCA(2), "ml", {"weights": "age"}, "these data have survey weights"),
    ],
)
def test_what_cannot_be_divided_is_refused(model, method, roles, message):
    responses = lz.Responses(parts.table(), items=["q0", "q1", "q2"], **roles)
    with pytest.raises(ValueError, match=message):
        lz.fit(model, responses, method, local_rows=True)
