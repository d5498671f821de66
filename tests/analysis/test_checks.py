"""Criteria, residuals, predictive checks, the bootstrap and the sandwich."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import latentzoo as lz
from benchmarks import covariates


@pytest.fixture(scope="module")
def items():
    return covariates.survey(0, 1500)[0]


@pytest.fixture(scope="module")
def fit(items):
    return lz.fit(lz.LCA(2), items, starts=4)


@pytest.fixture(scope="module")
def echoing(items):
    """Item 5 often repeats item 4."""
    frame = items.copy()
    frame[5] = items[5].where(items.index % 3 > 0, items[4])
    return lz.fit(lz.LCA(2), frame, starts=4)


def test_criteria_follow_their_formulas(fit):
    entropy = stats.entropy(fit.predict_proba(), axis=1).sum()
    assert fit.icl == pytest.approx(fit.bic + 2 * entropy)
    assert fit.entropy == pytest.approx(1 - entropy / (1500 * np.log(2)))
    assert fit.adjusted_bic == pytest.approx(13 * np.log(1502 / 24) - 2 * fit.log_likelihood)


def test_held_out_rows_cost_about_what_aic_charges(items, fit):
    search = lz.select([lz.LCA(1), lz.LCA(2), lz.LCA(99)], items, "held_out", starts=2, folds=4)
    assert search.best.model == lz.LCA(2)
    assert 0 < search.table["held_out"][1] + 2 * fit.log_likelihood < 3 * 2 * fit.n_parameters
    assert search.table["smallest_class"][1] == pytest.approx(
        fit.params["weights"][1].item(), abs=1e-4
    )
    assert "distinct rows" in search.table["note"][2]
    with pytest.raises(ValueError, match="'loo' needs draws"):
        lz.select([lz.LCA(1)], items, "loo")


def test_classes_that_answer_alike_are_pointed_out(fit):
    probs = fit.params["probs"].to_numpy().reshape(2, 6, 2)
    exact = np.sqrt(probs[0] * probs[1]).sum(1).prod()
    assert lz.class_overlap(fit).loc[0, 1] == pytest.approx(exact, abs=0.01)
    table = pd.DataFrame(product([0, 1], repeat=6))
    ones = table.sum(axis=1)
    table["n"] = np.round(1e6 * (0.45**ones * 0.55 ** (6 - ones) + 0.55**ones * 0.45 ** (6 - ones)))
    with pytest.warns(lz.LatentZooWarning, match="0 and 1 are near duplicates"):
        search = lz.select([lz.LCA(2)], lz.Responses(table, weights="n"), starts=2)
    assert "near duplicates" in search.table["note"][0]


def test_bivariate_residuals_are_pearsons_and_find_the_pair(survey, echoing):
    survey = survey.dropna(subset=["pet", "band"])
    lca_fit = lz.fit(lz.LCA(2), survey, starts=4)
    observed = pd.crosstab(survey["pet"], survey["band"]).loc[
        list(lca_fit.responses.items[0].levels)
    ]
    probs, weights = lca_fit.params["probs"].to_pandas(), lca_fit.params["weights"].to_numpy()
    expected = (
        probs.filter(like="pet").T * weights @ probs.filter(like="band") * observed.sum(axis=None)
    )
    pearson = stats.chisquare(observed.to_numpy(), expected.to_numpy(), axis=None).statistic
    assert lz.bivariate_residuals(lca_fit).loc["pet", "band"] == pytest.approx(pearson / 6)
    assert lz.bivariate_residuals(echoing).stack().idxmax() == (4, 5)


@pytest.mark.slow
def test_predictive_checks_pass_a_true_model_and_fail_a_wrong_one(
    fit, echoing, lca_posterior, survey
):
    assert lz.predictive_check(fit, n=100)["p_value"].between(0.005, 0.995).all()
    check = lz.predictive_check(echoing, n=100)
    assert check["p_value"][4, 5] == 0
    assert check["observed"][4, 5] == pytest.approx(echoing.responses.to_frame().corr()[4][5])
    totals = lz.predictive_check(fit, "totals", n=20)
    assert totals["mean"].sum() == pytest.approx(1)
    gaps = lz.predictive_check(lca_posterior, lambda table: table.isna().sum(), n=5)
    assert gaps["mean"].tolist() == survey.isna().sum().tolist()


def test_the_bootstrap_and_the_sandwich_agree_with_the_information(fit, compilations):
    information = lz.standard_errors(fit)["probs"]
    np.testing.assert_allclose(lz.standard_errors(fit, "sandwich")["probs"], information, rtol=0.1)
    before, boot = len(compilations), lz.bootstrap(fit, 300)
    assert len(compilations) == before
    spread = boot.estimates["probs"].std("replicate")
    np.testing.assert_allclose(spread, information, rtol=0.05 + 4 / np.sqrt(2 * 300))
    assert boot.table["estimate"].between(boot.table["lower"], boot.table["upper"]).all()


def test_the_sandwich_of_a_share_under_survey_weights_is_the_textbooks(items):
    weights = np.random.default_rng(0).lognormal(size=1500)
    fit = lz.fit(lz.LCA(1), lz.Responses(items.assign(w=weights), weights="w"))
    deviations = items[0] - np.average(items[0], weights=weights)
    expected = np.linalg.norm(weights * deviations) / weights.sum() * np.sqrt(1500 / 1499)
    assert lz.standard_errors(fit, "sandwich")["probs"][0, 1] == pytest.approx(expected, rel=1e-4)
    assert lz.bootstrap(fit, 400).table["std_error"].iloc[2] == pytest.approx(expected, rel=0.15)


def test_the_likelihood_ratio_test(fit, items):
    one, three = (lz.fit(lz.LCA(size), items, starts=4) for size in (1, 3))
    test = lz.likelihood_ratio_test(one, fit, 19, starts=2)
    assert test.statistic == pytest.approx(2 * (fit.log_likelihood - one.log_likelihood))
    assert test.p_value == 0.05
    assert 7 < test.simulated.mean() < 21  # seven more parameters, which count about double
    assert lz.likelihood_ratio_test(fit, three, 19, starts=2).p_value > 0.05
    with pytest.raises(ValueError, match="null comes first"):
        lz.likelihood_ratio_test(three, fit)
    with pytest.raises(ValueError, match="different data"):
        lz.likelihood_ratio_test(one, lz.fit(lz.LCA(2), items[1:], starts=1))


def test_fits_with_different_covariates_are_not_tested(items):
    frame = items.assign(x=items.index % 2, y=items.index % 3)
    fits = [
        lz.fit(lz.LCA(2), lz.Responses(frame, items=list(items), covariates=own), starts=1)
        for own in (["x"], ["x", "y"])
    ]
    with pytest.raises(ValueError, match="same covariates="):
        lz.likelihood_ratio_test(*fits)


@pytest.mark.slow
def test_loo_is_close_to_aic(items):
    options = {"method": "hmc", "chains": 2, "warmup": 150, "draws": 300, "starts": 2}
    blank = items.reindex(range(1501))  # a last row without answers
    table = lz.select([lz.LCA(2)], blank, "loo", **options).table
    assert table["loo"][0] == pytest.approx(table["aic"][0], abs=3)
