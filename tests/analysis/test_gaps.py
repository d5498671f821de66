"""Checks of fit where gaps depend on the answers, and rows that have none."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import latentzoo as lz
from latentzoo.inference.results.replicates import completions
from tests import programs, small, surveys

TABLE = surveys.two_classes(3000, 1)[0]


@pytest.fixture(scope="module")
def fit():
    return lz.fit(lz.LCA(2), surveys.skipped(TABLE), starts=4)


def blended():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.random((3000, 6)) < 0.1 + 0.8 * rng.beta(0.5, 0.5, (3000, 1))) * 1.0


def test_a_true_model_passes_under_a_skip_pattern(fit):
    test = lz.chi_square(fit)
    # 32 + 8 patterns can be told apart, less 1 and the model's 13 parameters.
    assert test.df == 26
    assert test.p_value > 0.001
    assert lz.item_counts(fit)["residual"].abs().max() < 0.1
    assert lz.pattern_table(fit)["residual"].abs().max() < 4
    assert np.nanmax(lz.bivariate_residuals(fit)) < 10
    for statistic in ("means", "correlations", "totals", lambda table: table.sum()):
        assert lz.predictive_check(fit, statistic, n=40)["p_value"].between(0.01, 0.99).all()


def test_behind_a_skipped_question_the_expected_counts_are_the_patterns_probabilities():
    table = TABLE.copy()
    table.loc[table["q0"] == 0, ["q1", "q2"]] = np.nan
    fit = lz.fit(lz.LCA(2), table, starts=4)
    found = lz.pattern_table(fit)
    expected = 3000 * np.exp(fit.score_samples(found.index.to_frame(index=False).astype(float)))
    np.testing.assert_allclose(found["expected"], expected, rtol=1e-6)
    pearson = stats.chisquare(found["observed"], expected.to_numpy()).statistic
    assert lz.chi_square(fit).statistic == pytest.approx(pearson)


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (lz.LTA(1), surveys.one_trait(3000, 0)),
        (lz.LLS(2), blended().add_prefix("q")),
        (lz.HierarchicalMixture(2, 2), surveys.schools(150, 20, 0)[0]),
        (programs.lca(2), TABLE),
    ],
    ids=small.name,
)
@pytest.mark.slow
def test_every_kind_of_model_passes_and_keeps_its_power(model, table):
    # No slope or class can make up for an answer that sometimes contradicts another.
    contrary = table.assign(q5=table["q5"].where(table.index % 3 > 0, 1 - table["q4"]))
    case = "school" if "school" in table else None
    true, wrong = (
        lz.fit(model, lz.Responses(surveys.skipped(own), case=case), "ml", starts=4)
        for own in (table, contrary)
    )
    assert np.nanmax(lz.bivariate_residuals(true)) < 10
    assert lz.predictive_check(true, "means", n=20)["p_value"].between(0.01, 0.99).all()
    residuals = lz.bivariate_residuals(wrong).stack()
    assert residuals.idxmax() == ("q4", "q5")
    assert residuals.max() > 10
    if case is None:
        assert lz.chi_square(wrong).p_value < 1e-6 < 0.001 < lz.chi_square(true).p_value


def test_the_residuals_products_are_pearsons_statistic_without_gaps():
    complete, gappy = (
        lz.bivariate_residuals(lz.fit(lz.LCA(2), table, starts=2, tolerance=1e-9))
        for table in (TABLE, TABLE.mask(np.eye(3000, 6, dtype=bool)))
    )
    np.testing.assert_allclose(gappy, complete, atol=0.05, rtol=0.05)


def test_continuous_items_and_counts_have_residuals():
    table, member, rng = surveys.two_classes(2000, 2)
    shared = rng.normal(size=2000)
    table = table.assign(a=member + shared, b=member + 0.3 * shared + rng.normal(size=2000))
    table = table.assign(c=member + rng.normal(size=2000), n=rng.poisson(1 + 3 * member))
    found = lz.bivariate_residuals(lz.fit(lz.LCA(2), lz.Responses(table, counts="n"), starts=4))
    assert found.loc["a", "b"] > 50
    assert np.nanmax(found.drop(index=["a", "b"])) < 10
    alone = lz.bivariate_residuals(lz.fit(lz.LCA(1), table[["a", "b"]])).loc["a", "b"]
    products = (table[["a", "b"]] - table[["a", "b"]].mean()).prod(axis=1)
    assert alone == pytest.approx(products.sum() ** 2 / (products**2).sum(), rel=1e-3)


def test_gaps_are_drawn_given_the_answers_that_they_are_drawn_with():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 4000), columns=["a", "b"]
    )
    table["c"] = 1.0 * (rng.random(4000) < 0.5)
    table["d"] = table["c"].where(rng.random(4000) < 0.8, 1 - table["c"])
    table.loc[table["a"] > 0, "b"] = table.loc[(table["c"] == 1) & (table.index % 2 == 0), "d"] = (
        np.nan
    )
    model = lz.HierarchicalMixture(1, 1, dependent_pairs=[("c", "d")])
    fit = lz.fit(model, lz.Responses(table.assign(who=table.index // 4), case="who"))
    filled = next(completions(fit, 1, 0)).to_frame().astype(float)
    assert filled["a"].corr(filled["b"]) == pytest.approx(0.8, abs=0.03)
    assert filled["b"].std() == pytest.approx(1, abs=0.06)
    assert (filled["c"] == filled["d"]).mean() == pytest.approx(0.8, abs=0.03)


@pytest.mark.slow
def test_a_posterior_is_checked_and_scored_at_the_maximum():
    model = lz.LCA(2, priors=lz.LCAPriors(prob_concentration=30))
    post, best = lz.fit(model, TABLE, "hmc", **small.brief("hmc")), lz.fit(lz.LCA(2), TABLE)
    assert post.log_likelihood < best.log_likelihood - 3
    for name in ("aic", "bic", "bic_star", "icl"):
        assert getattr(post, name) == pytest.approx(
            getattr(best, name), abs=0.5 if name == "icl" else 0.01
        )
    np.testing.assert_allclose(*map(lz.bivariate_residuals, (post, best)), atol=0.01)
    assert lz.chi_square(post).statistic == pytest.approx(lz.chi_square(best).statistic, abs=0.01)


@pytest.mark.parametrize("model", small.MODELS, ids=small.name)
@pytest.mark.slow
def test_rows_without_an_answer_change_nothing_but_get_predictions(model):
    frame = small.FRAME.assign(w=0.5 + small.FRAME["who"] % 3)
    blank = frame.iloc[::3].assign(
        who=lambda rows: rows["who"] + 99 * (rows.index % 2), w=frame["w"]
    )
    blank = blank.assign(w=0.5 + blank["who"] % 3, **dict.fromkeys("abcde", np.nan))
    plain, padded = (
        lz.fit(model, small.responses(model, table, weights="w"), "ml", starts=2)
        for table in (frame, pd.concat([frame, blank], ignore_index=True))
    )
    for name in ("log_likelihood", "bic", "icl", "entropy", "design_effect"):
        assert getattr(padded, name) == pytest.approx(getattr(plain, name), rel=1e-4)
    assert padded.responses.sample_size == pytest.approx(400)
    assert len(padded.predict()) > len(plain.predict())


def test_a_row_of_gaps_counts_where_gaps_are_answers():
    table = surveys.skipped(TABLE[:300]).reindex(range(330))
    assert lz.fit(lz.LLS(2, gaps="level"), table).responses.sample_size == 330
    with pytest.raises(ValueError, match=r"different data.*gaps as answers"):
        lz.select([lz.LCA(2), lz.LLS(2, gaps="level")], table, method="ml")
