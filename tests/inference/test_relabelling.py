"""Ordering, matching and naming classes; fits at given values; and the summary."""

from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import latentzoo as lz
from latentzoo.inference.draws import unstack
from latentzoo.inference.problems import prediction
from tests import programs

TRUTH = {"weights": [0.3, 0.7], "probs": [[0.1, 0.9, 0.2, 0.8], [0.8, 0.2, 1.0, 0.0]]}
PAIR = pd.DataFrame({"a": [0, 1, 1], "b": [0, 0, 1]})


def test_an_order_moves_the_draws_and_the_names_with_the_classes(lca_posterior):
    named = lca_posterior.relabel(names=["big", "small"])
    turned = named.relabel(order=["small", "big"])
    assert list(turned.class_sizes.index) == ["small", "big"]
    pd.testing.assert_frame_equal(turned.predict_proba()[["big", "small"]], named.predict_proba())
    assert (
        turned.summary()
        .loc["weights[big]"]
        .equals(lca_posterior.summary().loc["weights[0]"].rename("weights[big]"))
    )
    assert list(turned.to_arviz(log_likelihood=False).posterior["class"]) == ["small", "big"]
    assert list(lca_posterior.class_sizes.index) == [0, 1]


def test_names_reach_the_printout_the_plots_and_the_analyses(mlta_fit):
    named = mlta_fit.relabel(names={"class": ["<left>", "$right$"], "trait": ["zeal"]})
    assert "<left> 0." in repr(named)
    assert "<left>" not in named._repr_html_()
    assert set(named.predict()) == {"<left>", "$right$"}
    assert list(named.trait_scores(given_class="<left>")) == ["zeal"]
    assert list(lz.standard_errors(named)["class"]) == ["<left>", "$right$"]
    for plot in (lz.plot_profiles, lz.plot_loadings, lz.plot_traits, lz.plot_response_curves):
        texts = [text.get_text() for text in plot(named).figure.findobj(plt.Text)]
        assert any("<left>" in text for text in texts)
        assert not any("class 0" in text for text in texts)
        plt.close("all")
    again = lz.fit(named.model, named.responses, init=named)
    assert again.log_likelihood == pytest.approx(named.log_likelihood, abs=0.05)


def test_traits_are_rotated_to_those_of_another_fit():
    rng, data = np.random.default_rng(0), np.eye(6)
    turns, model = np.linalg.qr(rng.standard_normal((2, 2, 2))).Q, lz.MLTA(2, 2)
    values = {"intercepts": rng.normal(size=(2, 6)), "slopes": rng.normal(size=(2, 6, 2))}
    one = lz.with_params(model, values | {"weights": [0.5, 0.5]}, data)
    moved = {"intercepts": values["intercepts"][::-1], "slopes": values["slopes"][::-1] @ turns}
    other = lz.with_params(model, moved | {"weights": [0.5, 0.5]}, data)
    xr.testing.assert_allclose(other.relabel(like=one).params, one.params)


def test_stacked_classes_are_matched_though_sizes_levels_and_units_differ():
    def table(share, seed, levels="xyz"):
        rng = np.random.default_rng(seed)
        high = rng.random(300) < share
        picks = np.where(high, rng.integers(1, len(levels), 300), 0)
        y = (1 + seed) * (rng.standard_normal(300) + 6 * high) + 50
        return pd.DataFrame(
            {"a": np.array([*levels])[picks], "b": high ^ (rng.random(300) < 0.1), "y": y}
        )

    tables = {
        ("n", 1): table(0.3, 0),
        ("s", 2): table(0.7, 1, "xy"),
        ("w", 3): table(0.6, 2)[["y", "b", "a"]],
    }
    fits = lz.fit_many(lz.LCA(2), tables, starts=4)
    stacked = lz.stack_fits(fits, like=fits["n", 1].relabel(names=["low", "high"]))
    np.testing.assert_allclose(
        stacked["weights"].sel({"class": "high"}), [0.3, 0.7, 0.6], atol=0.08
    )
    assert list(stacked.indexes["table"]) == list(tables)
    assert list(stacked.indexes["response"]) == list(fits["n", 1].params.indexes["response"])
    assert stacked["probs"].sel(response="a=z").isnull().all("class").values.tolist() == [0, 1, 0]
    assert lz.diagnostics(fits)["r_hat"].isna().all()


def test_a_program_is_relabelled_and_keeps_its_names_without_its_code(votes, tmp_path):
    fit = lz.fit(programs.lca(2), votes.iloc[:, :5], starts=2)
    fit.relabel([1, 0], names=["small", "big"]).save(tmp_path / "fit.nc")
    bare = lz.load(tmp_path / "fit.nc")
    assert f"small {fit.params['weights'][1]:.3f}, big" in repr(bare)
    assert list(bare.summary("weights").index) == ["weights[small]", "weights[big]"]


def test_a_warning_says_that_its_numbers_are_the_old_ones(lca_fit):
    fit = replace(lca_fit, warnings=("Class 1 emptied.", "Other."))
    assert [("before" in text) for text in fit.relabel([1, 0]).warnings] == [True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give order="),
        ({"order": [0, 0]}, "each class once"),
        ({"order": [0, 2]}, "from 0 to 1"),
        ({"order": [0]}, "2 in all"),
        ({"names": "ab"}, "2 in all"),
        ({"names": ["a", "a"]}, "different text"),
        ({"names": [1, 0]}, "different text"),
        ({"names": {"state": ["a", "b"]}}, "no axis 'state'"),
        ({"like": "fit"}, "takes a fit"),
        ({"like": lambda: lz.with_params(lz.LCA(2), TRUTH, PAIR)}, "other items"),
        ({"like": lambda: lz.fit(lz.LCA(1), PAIR)}, "as many classes"),
        ({"like": "fit", "order": [1, 0]}, "either"),
    ],
)
def test_a_wrong_relabelling_is_refused(lca_fit, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lca_fit.relabel(**{name: v() if callable(v) else v for name, v in arguments.items()})


def test_classes_that_a_constraint_tells_apart_keep_their_order_but_take_names(survey):
    model = lz.LCA(2).constrain(lz.Fixed("probs", 0.9, class_=0, response="votes=yes"))
    fit = lz.fit(model, survey, starts=2)
    with pytest.raises(ValueError, match="would change the model"):
        fit.relabel([1, 0])
    named = fit.relabel(names=["fixed", "free"])
    assert lz.standard_errors(named)["probs"].sel({"class": "fixed", "response": "votes=yes"}) == 0
    with pytest.raises(ValueError, match="break a constraint"):
        lz.with_params(model, lz.fit(lz.LCA(2), survey, starts=2), survey)


def test_given_values_score_and_simulate_as_by_hand():
    given = lz.with_params(lz.LCA(2), TRUTH, PAIR)
    by_hand = [0.3 * 0.1 * 0.2 + 0.7 * 0.8, 0.3 * 0.9 * 0.2 + 0.7 * 0.2, 0.3 * 0.9 * 0.8]
    np.testing.assert_allclose(given.score_samples(), np.log(by_hand))
    assert given.log_likelihood == pytest.approx(np.log(by_hand).sum())
    assert given.params["weights"].values.tolist() == [0.3, 0.7]
    share = given.simulate(10_000).eq(1).all(axis=1).mean()
    assert share == pytest.approx(by_hand[2], abs=4 * stats.bernoulli(by_hand[2]).std() / 100)
    assert "at given values" in repr(given)
    assert not given.warnings
    for refit in (lz.standard_errors, lz.bootstrap, partial(lz.cross_validate_cells, folds=2)):
        with pytest.raises(ValueError, match="parameters were given"):
            refit(given)


def test_given_values_are_in_the_users_units_with_gaps_and_weights():
    frame = pd.DataFrame(
        {"y": [990.5, 1020, np.nan, 1003], "z": [0.1, np.nan, 0.4, 0.3], "w": [1, 2, 3, 4]}
    )
    values = {"weights": [1], "means": [[1000, 0.2]], "variances": [[100, 0.01]]}
    given = lz.with_params(lz.LCA(1), values, lz.Responses(frame, weights="w"))
    logs = np.nansum(stats.norm([1000, 0.2], [10, 0.1]).logpdf(frame[["y", "z"]]), axis=1)
    assert given.log_likelihood == pytest.approx(logs @ frame["w"])


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (lz.LCA(2), {"weights": [0.5, 0.5]}, "lacks 'probs'"),
        (lz.LCA(2), TRUTH | {"weight": 1}, "Did you mean 'weights'"),
        (lz.LCA(2), TRUTH | {"weights": [0.5, 0.6]}, "does not allow"),
        (lz.LCA(3), TRUTH, "shape"),
        (lz.LCA(2), None, "at least one"),
        (
            lz.MLTA(2, 1, "shared"),
            {"weights": 0.5, "intercepts": 0, "slopes": [[[1]], [[2]]]},
            "where the model shares them",
        ),
    ],
)
def test_values_that_the_model_cannot_have_are_refused(model, values, message):
    with pytest.raises(ValueError, match=message):
        lz.with_params(model, values, PAIR)


def test_given_covariances_must_have_their_structure_in_some_axes():
    rng, data = np.random.default_rng(0), np.eye(6)
    values = {"weights": 0.5, "slopes": rng.normal(size=(6, 2)), "means": rng.normal(size=(2, 2))}
    common = np.array([[2, 0.5], [0.5, 1]])
    given = lz.with_params(
        lz.MCLT(2, 2, "VII"), values | {"covariances": [common, 3 * common]}, data
    )
    np.testing.assert_allclose(given.params["covariances"][1], 3 * common)
    with pytest.raises(ValueError, match="cannot have"):
        lz.with_params(lz.MCLT(2, 2, "VII"), values | {"covariances": [common, np.eye(2)]}, data)


def test_the_summary_takes_names_and_a_probability(lca_posterior, lca_fit):
    table = lca_posterior.summary("weights", prob=0.5)
    assert list(table) == ["mean", "sd", "25%", "75%", "ess_bulk", "r_hat", "ess_tail"]
    np.testing.assert_allclose(
        table["75%"], np.quantile(lca_posterior._draws["weights"], 0.75, (0, 1))
    )
    table = lca_fit.summary(["probs", "weights"], prob=0.9).iloc[-2:]
    np.testing.assert_allclose(table["standard_error"], lz.standard_errors(lca_fit)["weights"])
    reach = stats.norm.ppf(0.95) * table["standard_error"]
    np.testing.assert_allclose(table["95%"], table["estimate"] + reach)
    with pytest.raises(ValueError, match="Did you mean 'weights'"):
        lca_fit.summary("weight")


def test_the_summary_of_a_survey_has_the_errors_of_its_design(survey):
    data = lz.Responses(survey.assign(area=survey.index // 50), cluster="area")
    fit = lz.fit(lz.LCA(2), data, starts=2)
    table, errors = fit.summary("weights"), lz.standard_errors(fit, "sandwich")["weights"]
    np.testing.assert_allclose(table["97.5%"] - table["estimate"], stats.t.ppf(0.975, 11) * errors)


def test_a_posterior_prints_what_is_known_and_computes_nothing(lca_posterior, steps):
    post, lines = replace(lca_posterior), ("criteria", "LOO", "checks")
    assert not any(line in repr(post) + post._repr_html_() for line in lines)
    assert not steps
    _ = post.bic, post.to_arviz(), lz.predictive_check(post, "means", n=10)
    assert all(line in repr(post) for line in lines)


def test_predictions_in_blocks_are_the_mean_of_those_under_each_draw(votes, monkeypatch):
    monkeypatch.setattr(prediction, "_MOST_DRAWS", 3)
    monkeypatch.setattr(prediction, "_MOST_ROWS", 50)
    data, model = votes.iloc[:150, :8], lz.MLTA(2, 1, priors=lz.MLTAPriors(slope_scale=0.5))
    post = lz.fit(model, data, "hmc", starts=1, chains=2, warmup=20, draws=4)
    each = [lz.with_params(model, post._program.report(at), data) for at in unstack(post._ensemble)]
    for method in (lz.Fit.predict_proba, lz.Fit.trait_scores):
        np.testing.assert_allclose(method(post), np.mean([*map(method, each)], 0), atol=1e-3)
    scores = np.array([one.score_samples() for one in each])
    np.testing.assert_allclose(post.score_samples(), np.log(np.exp(scores).mean(0)), atol=1e-3)
    pointwise = post.to_arviz().log_likelihood["responses"].to_numpy()
    np.testing.assert_allclose(pointwise.reshape(scores.shape), scores, atol=1e-3)


def coins_for(data):
    values = {"weights": [0.7, 0.3], "probs": [[0.9, 0.9], [0.1, 0.1]]}
    return lz.with_params(programs.lca(2), values, data)


def test_a_parameter_of_the_same_name_but_other_axes_is_nothing_to_match_by():
    with pytest.raises(ValueError, match="same kind of parameters"):
        coins_for(PAIR).relabel(like=lz.with_params(lz.LCA(2), TRUTH, PAIR))


def test_a_program_is_not_stacked_over_tables_with_other_levels():
    with pytest.warns(lz.LatentZooWarning, match="'a' alike, so the program gets that answer as 0"):
        lacking = coins_for(PAIR.assign(a=1))
    with pytest.raises(ValueError, match=r"Table 1: .* different levels of 'a'"):
        lz.stack_fits([coins_for(PAIR), lacking])
    declared = [
        coins_for(lz.Responses(table, ordinal={"a": [0, 1]})) for table in (PAIR, PAIR.assign(a=1))
    ]
    assert lz.stack_fits(declared).sizes["table"] == 2
    # The rows are (1, 0) twice and (1, 1) once.
    assert declared[1].log_likelihood == pytest.approx(np.log(0.09**2 * (0.7 * 0.81 + 0.3 * 0.01)))


def test_a_fit_that_is_given_other_covariates_says_that_its_weights_move():
    tables = [lz.Responses(PAIR.assign(x=[0.0, 1, k]), covariates="x") for k in (2, 9)]
    fit = lz.with_params(lz.LCA(2), TRUTH | {"class_covariate_effects": [[-1, 1]]}, tables[0])
    assert lz.with_params(fit.model, fit, tables[0]).log_likelihood == pytest.approx(
        fit.log_likelihood
    )
    with pytest.warns(lz.LatentZooWarning, match="hold at this table's means"):
        lz.with_params(fit.model, fit, tables[1])


def test_a_match_across_another_origin_or_first_level_brings_a_warning():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.normal(size=60) + np.tile([0, 5], 30), "o": [0, 1, 2, 3] * 15})
    one, shifted, lacking = (
        lz.fit(lz.MFAMD(2, 0), lz.Responses(frame, ordinal=["o"]), starts=1)
        for frame in (table, table.assign(y=table["y"] + 32), table.assign(o=table["o"].clip(1)))
    )
    with pytest.warns(lz.LatentZooWarning, match="over two standard deviations in 'y'"):
        shifted.relabel(like=one)
    with pytest.warns(lz.LatentZooWarning, match="different first levels of 'o'"):
        lz.stack_fits([one, lacking])


def test_the_names_of_states_are_those_of_a_latent_transitions_classes():
    answers = np.random.default_rng(0).integers(2, size=(60, 3))
    table = pd.DataFrame(answers).assign(id=np.arange(60) // 2, t=np.arange(60) % 2)
    fit = lz.fit(lz.LatentTransition(2), lz.Responses(table, case="id", time="t"), starts=1)
    named = fit.relabel(names=["lo", "hi"]).relabel(order=["hi", "lo"])
    assert list(named.predict_proba()) == list(named.class_sizes.index) == ["hi", "lo"]
    assert "hi 0." in repr(named)
