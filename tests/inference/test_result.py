import re
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import latentzoo as lz
from tests import oracles


def test_rows_are_scored_as_by_brute_force(mlta_fit, votes):
    traits, log_weights = oracles.nodes(1)
    joint = oracles.mlta_joint(mlta_fit.params, oracles.binary(votes), traits, log_weights)
    posterior = softmax(joint, axis=(0, 2))
    for found, expected in [
        (mlta_fit.score_samples(), logsumexp(joint, axis=(0, 2))),
        (mlta_fit.predict_proba(), posterior.sum(2).T),
        (mlta_fit.predict(), posterior.sum(2).argmax(0)),
        (mlta_fit.trait_scores(), posterior.sum(0) @ traits),
        (mlta_fit.trait_scores(given_class=1), softmax(joint[1], axis=1) @ traits),
    ]:
        pd.testing.assert_index_equal(found.index, votes.index)
        np.testing.assert_allclose(found, expected, atol=2e-3)


def test_parameters_are_labelled_and_the_largest_class_comes_first(mlta_fit, votes):
    params = mlta_fit.params
    assert params["slopes"].dims == ("class", "item", "trait")
    assert params["item"].to_numpy().tolist() == list(votes)
    assert params["weights"][0] > params["weights"][1]
    assert mlta_fit.summary().loc["slopes[1, crime, 0]", "estimate"] == params["slopes"][1, 13, 0]


def test_the_criteria(mlta_fit):
    deviance, weights = -2 * mlta_fit.log_likelihood, mlta_fit.params["weights"].to_numpy()
    assert mlta_fit.aic == pytest.approx(deviance + 2 * 65)
    # One of the 435 members cast no vote.
    assert mlta_fit.bic == pytest.approx(deviance + 65 * np.log(434))
    assert mlta_fit.bic_star == pytest.approx(
        deviance + np.log(434) + 32 * np.log(434 * weights).sum()
    )


def test_imputation_picks_the_likeliest_level_and_keeps_the_answers(lca_fit, survey):
    filled = lca_fit.impute()
    assert (filled == survey)[survey.notna()].all(axis=None)
    gaps = survey[survey["pet"].isna()]
    scores = {
        pet: logsumexp(oracles.lca_joint(lca_fit.params, gaps.assign(pet=pet)), axis=0)
        for pet in ("cat", "dog", "None")
    }
    assert filled.loc[gaps.index, "pet"].tolist() == pd.DataFrame(scores).idxmax(axis=1).tolist()


def test_simulated_rows_follow_the_fit(mlta_fit):
    rows = mlta_fit.simulate(20_000, seed=1)
    counts = rows.iloc[:, 2:5].value_counts().reset_index()
    patterns = oracles.binary(counts.reindex(columns=rows.columns))
    expected = len(rows) * np.exp(oracles.mlta_rows(mlta_fit.params, patterns))
    assert stats.chisquare(counts["count"], expected).pvalue > 1e-4
    pd.testing.assert_frame_equal(mlta_fit.simulate(5), mlta_fit.simulate(5))


def test_new_data_may_lack_levels_and_reorder_or_add_columns(lca_fit, survey):
    new = survey[survey["pet"] == "dog"].iloc[:, ::-1].assign(id="x")
    pd.testing.assert_frame_equal(
        lca_fit.predict_proba(new), lca_fit.predict_proba().loc[new.index]
    )


def test_new_data_with_an_unseen_level_or_without_an_item_is_refused(lca_fit, survey):
    with pytest.raises(ValueError, match=r"'pet' holds 'newt'.*seen in training"):
        lca_fit.predict(survey.assign(pet="newt"))
    with pytest.raises(ValueError, match=r"lack the fitted item.*'band'"):
        lca_fit.predict(survey.drop(columns="band"))


def test_a_fit_cannot_be_changed(lca_fit):
    with pytest.raises(FrozenInstanceError):
        lca_fit.converged = False
    lca_fit.params["weights"][:] = 0
    assert lca_fit.params["weights"].sum() == pytest.approx(1)


def test_a_fit_shows_itself_with_the_users_names_as_text(survey):
    fit = lz.fit(lz.LCA(2), survey.rename(columns={"pet": "<b>pet"}))
    assert f"{fit.log_likelihood:.2f}" in repr(fit)
    assert "&lt;b&gt;pet" in fit._repr_html_()
    assert "<b>pet" not in fit._repr_html_()


def test_a_simulation_that_is_too_large_is_refused(lca_fit):
    with pytest.raises(ValueError, match="n=1,000,000,000,000 would take"):
        lca_fit.simulate(10**12)


@pytest.mark.slow
def test_with_covariates_the_shares_are_printed_and_the_odds_are_given_by_draw():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 1500))
    member = rng.logistic(size=1500) < 4 * x - 2
    table = pd.DataFrame(rng.random((1500, 6)) < np.where(member[:, None], 0.85, 0.15)).add_prefix(
        "q"
    )
    data = lz.Responses(table.assign(x=x, noise=noise), covariates=["x", "noise"])
    fit, post = lz.fit(lz.LCA(2), data), lz.fit(lz.LCA(2), data, "hmc", draws=250)
    assert f"class shares    {fit.class_sizes[0]:.3f}" in str(fit)
    assert fit.params["weights"][0] > fit.class_sizes[0] + 0.15

    draws = post.to_arviz(log_likelihood=False).posterior
    effects = draws["class_covariate_effects"].diff("class").to_numpy()[..., 0]
    logits = np.log(draws["weights"]).diff("class").to_numpy() + effects @ [
        x - x.mean(),
        noise - noise.mean(),
    ]
    printed = re.search(r"\((\S+) to (\S+)\), with 95%", str(post)).groups()
    interval = np.quantile(stats.logistic.cdf(logits).mean(-1), [0.025, 0.975])
    assert [*map(float, printed)] == pytest.approx(interval, abs=0.008)

    ratios = lz.odds_ratios(post, draws=True).sel({"class": 1})
    np.testing.assert_allclose(np.log(ratios), effects, atol=1e-9)
    np.testing.assert_allclose(lz.odds_ratios(post)["prob_positive"], (effects > 0).mean((0, 1)))
    with pytest.raises(ValueError, match="needs a posterior"):
        lz.odds_ratios(fit, draws=True)
