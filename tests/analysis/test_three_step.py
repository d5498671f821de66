import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import latentzoo as lz
from benchmarks import covariates, coverage
from tests import surveys


@pytest.fixture(scope="module")
def data():
    return covariates.survey(0, 3000)


@pytest.fixture(scope="module")
def fit(data):
    return lz.fit(lz.LCA(2), data[0], starts=4)


def test_the_naive_estimate_is_a_logistic_regression_and_the_others_remove_its_bias(fit, data):
    x, assigned = data[1], fit.predict()
    sign = 2 * assigned - 1
    plain = minimize(lambda b: -np.log(expit(sign * (b[0] + b[1] * x))).sum(), [0, 0]).x[1]
    naive, bch, ml = (lz.three_step_covariates(fit, x, m).iloc[0] for m in covariates.METHODS)
    assert naive["coefficient"] == pytest.approx(plain, abs=1e-4)
    assert naive["upper"] < np.exp(covariates.SLOPE)
    for row in (bch, ml):
        assert abs(row["coefficient"] - covariates.SLOPE) < 3 * row["std_error"]
    turned = lz.three_step_covariates(fit, x.sample(frac=1, random_state=0), reference=1)
    assert turned.loc[(0, "x"), "odds_ratio"] == pytest.approx(1 / ml["odds_ratio"])


def test_bch_means_are_weighted_means_and_weights_count_rows(fit, data):
    items, _, y = data
    shares, assigned = fit.predict_proba().to_numpy(), np.eye(2)[fit.predict()]
    errors = shares.T @ assigned / shares.sum(0)[:, None]
    weights = assigned @ np.linalg.inv(errors)
    found = lz.three_step_outcomes(fit, y)
    np.testing.assert_allclose(found["mean"], y @ weights / weights.sum(0), atol=1e-6)
    assert found["p_value"].iloc[0] < 1e-10

    counts = 1 + 2 * (np.arange(1500) % 3 == 0)
    weighted = lz.fit(lz.LCA(2), lz.Responses(items[:1500].assign(n=counts), weights="n"), starts=4)
    rows = np.repeat(np.arange(1500), counts)
    repeated = lz.fit(lz.LCA(2), items.iloc[rows], starts=4)
    tables = lz.three_step_outcomes(weighted, y), lz.three_step_outcomes(repeated, y.iloc[rows])
    pd.testing.assert_frame_equal(*tables, atol=1e-4)


@pytest.mark.parametrize("method", ["bch", "ml"])
def test_categorical_outcomes_with_gaps(fit, data, method):
    level = pd.cut(data[2], [-9, 0, 1, 9], labels=["low", "mid", "top"]).mask(
        data[1].index % 9 == 0
    )
    with pytest.warns(lz.LatentZooWarning, match=r"334 row\(s\) lack 'y'"):
        table = lz.three_step_outcomes(fit, level, method)
    truth = [0.5, 0.159, 0.341, 0.341, 0.159, 0.5]
    assert (np.abs(table["mean"] - truth) < 3.5 * table["std_error"]).all()
    assert table["std_error"].max() < 0.04


def test_bad_input_is_refused_with_its_cause(fit, data):
    x = data[1]
    for given, message in [
        (x.mask(x.index == 4), r"missing in row\(s\) 4"),
        (x[1:], r"no line for row\(s\) 0"),
        (x.to_frame().assign(twice=2 * x), "'twice' follows from"),
    ]:
        with pytest.raises(ValueError, match=message):
            lz.three_step_covariates(fit, given)
    with pytest.raises(ValueError, match="no covariates"):
        lz.odds_ratios(fit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_one_step_and_three_steps_agree_with_stepmix():
    data = covariates.survey(0, 1000)
    np.testing.assert_allclose(
        covariates.ours(*data)["estimate"], covariates.theirs(*data), atol=2e-3
    )


@pytest.mark.slow
def test_an_outcome_may_be_missing_more_often_in_one_class():
    table, member, rng = surveys.two_classes(20000, 8, n_items=4)
    outcome = np.where(member & (rng.random(20000) < 0.85), np.nan, member + rng.normal(size=20000))
    fit = lz.fit(lz.LCA(2), table, starts=2)
    for values, truth in [(outcome, [0, 1]), (np.sign(outcome - 0.5), [-0.383, 0.383])]:
        found = lz.three_step_outcomes(fit, pd.Series(values), "ml")
        assert (np.abs(found["mean"] - truth) < 3.5 * found["std_error"]).all()
        assert found["std_error"].max() < 0.08


@pytest.mark.parametrize("method", ["bch", "ml"])
@pytest.mark.slow
def test_outcomes_adjusted_for_a_covariate_and_compared_in_pairs(fit, data, method):
    _, x, y = data
    plain = lz.three_step_outcomes(fit, y + 2 * x, method, pairwise=True).iloc[0]
    given = fit, (y + 2 * x).rename("z"), method
    pair = lz.three_step_outcomes(*given, covariates=x, pairwise=True).loc[("z", 0, 1)]
    means = lz.three_step_outcomes(*given, covariates=x)
    assert plain["upper"] < -2
    assert abs(pair["difference"] + 1) < 3.5 * pair["std_error"] < 0.25
    assert pair["difference"] == pytest.approx(-means["mean"].diff().iloc[1])
    assert np.log(pair["p_value"]) == pytest.approx(np.log(means["p_value"].iloc[0]))


def test_pairs_of_classes_get_holms_adjustment():
    rng, member = np.random.default_rng(0), np.arange(300) % 3
    frame = pd.DataFrame(rng.integers(2, size=(300, 4))).add_prefix("q").assign(known=member)
    fit = lz.fit(lz.LCA(3), lz.Responses(frame, known_class="known"), starts=1)
    outcome = pd.Series(0.3 * member + rng.normal(size=300), name="y")
    table = lz.three_step_outcomes(fit, outcome, "naive", pairwise=True).sort_values("p_value")
    expected = np.maximum.accumulate(np.minimum(table["p_value"] * [3, 2, 1], 1))
    np.testing.assert_allclose(table["p_holm"], expected)


@pytest.mark.slow
def test_a_table_of_pupils_is_matched_to_schools_or_analysed_by_state():
    table, kind, state = surveys.schools(60, 20, 9)
    fit = lz.fit(lz.HierarchicalMixture(2, 2), lz.Responses(table, case="school"), starts=4)
    noise = np.random.default_rng(0).normal(size=1200)
    for call in (lz.three_step_outcomes, lz.three_step_covariates, lz.adjusted_rand_index):
        with pytest.raises(ValueError, match="one line for each case"):
            call(fit, pd.Series(state * 1))
    with pytest.raises(ValueError, match="cases and their rows"):
        lz.adjusted_rand_index(fit.predict(), pd.Series(kind))
    with pytest.raises(ValueError, match="are not cases"):
        lz.three_step_outcomes(fit, pd.Series(noise[:900]))
    assert lz.adjusted_rand_index(fit, pd.Series(kind)) == pytest.approx(1)
    by_school = lz.three_step_outcomes(fit, pd.Series(5.0 * kind + table["school"] % 2 / 99))
    assert by_school["mean"].tolist() == pytest.approx([0, 5], abs=0.05)

    found = lz.three_step_outcomes(fit, pd.Series(2 * state + noise), level="state")
    assert (np.abs(found["mean"] - [0, 2]) < 3.5 * found["std_error"]).all()
    odds = lz.three_step_covariates(fit, pd.Series(kind[::20] * 1.0), level="state").iloc[0]
    assert abs(odds["coefficient"] - np.log(36)) < 3.5 * odds["std_error"] < 1


@pytest.mark.slow
@pytest.mark.parametrize("design", coverage.UNEQUAL_ERRORS)
def test_errors_of_classification_may_depend_on_the_covariate(design):
    fit, others = coverage.unequal_errors(0, design, 40_000)
    slope = np.log(coverage.UNEQUAL_ERRORS[design])
    outcome, difference = others["y"] + others["x"] / 2, 1 + (expit(slope - 0.5) - expit(-0.5)) / 2
    for method, assignment in [("ml", "modal"), ("bch", "proportional" if slope else "modal")]:
        odds = lz.three_step_covariates(fit, others["x"], method, assignment=assignment).iloc[0]
        assert abs(odds["coefficient"] - slope) < 3.5 * odds["std_error"] < 0.15
        pair = lz.three_step_outcomes(fit, outcome, method, assignment=assignment, pairwise=True)
        assert abs(pair["difference"].iloc[0] + difference) < 3.5 * pair["std_error"].iloc[0] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "bch"])
def test_gaps_may_follow_from_earlier_answers_or_from_the_covariate(method):
    table, member, rng = surveys.two_classes(30_000, 3)
    x = pd.Series(rng.random(30_000) < expit(np.log(3) * member - 0.5), dtype=float)
    odds = lz.three_step_covariates(lz.fit(lz.LCA(2), surveys.skipped(table)), x, method).iloc[0]
    assert abs(odds["coefficient"] - np.log(3)) < 3.5 * odds["std_error"] < 0.15

    hurry = pd.Series(rng.random(30_000))
    fit = lz.fit(lz.LCA(2), table.mask(rng.random(table.shape) < 0.8 * hurry.to_numpy()[:, None]))
    odds = lz.three_step_covariates(fit, hurry, method).iloc[0]
    assert abs(odds["coefficient"]) < 3.5 * odds["std_error"] < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "bch"])
def test_the_size_of_a_case_has_no_effect_on_its_class(method):
    table, _, _ = surveys.schools(6000, 6, 4)
    small = pd.Series(np.arange(6000) % 2, dtype=float)
    table = table[(table["school"] % 2 == 0) | (table.index % 6 == 0)]
    fit = lz.fit(lz.HierarchicalMixture(2, 2), lz.Responses(table, case="school"), starts=2)
    odds = lz.three_step_covariates(fit, small, method).iloc[0]
    assert abs(odds["coefficient"]) < 3.5 * odds["std_error"] < 0.3


def test_bch_says_when_many_assignments_tell_nothing():
    table, _, rng = surveys.two_classes(2000, 5)
    table["noise"] = rng.integers(2, size=2000)
    table.iloc[:400, :6] = np.nan
    with pytest.warns(lz.LatentZooWarning, match="20% of the sample say almost nothing"):
        lz.three_step_outcomes(lz.fit(lz.LCA(2), table, starts=2), pd.Series(rng.random(2000)))
