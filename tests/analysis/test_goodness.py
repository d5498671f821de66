import numpy as np
import pandas as pd
import pytest
from scipy import stats

import latentzoo as lz
from tests import oracles_mclt


def test_one_class_gives_the_classical_test_of_independence(survey):
    pair = survey[["pet", "band"]].dropna()
    fit = lz.fit(lz.LCA(1), pair)
    classical = stats.chi2_contingency(pd.crosstab(pair["pet"], pair["band"]))
    found = lz.chi_square(fit)
    assert found.statistic == pytest.approx(classical.statistic, rel=1e-4)
    assert found.df == classical.dof
    assert np.log(found.p_value) == pytest.approx(np.log(classical.pvalue), rel=1e-3)
    table = lz.pattern_table(fit)
    assert table["observed"].to_dict() == pair.value_counts().to_dict()
    expected = (pair["pet"] == "cat").sum() * (pair["band"] == 9).mean()
    assert table.loc[("cat", 9), "expected"] == pytest.approx(expected, rel=1e-4)


def test_patterns_never_seen_count_too():
    fit = lz.fit(lz.LCA(1), np.repeat([[0, 0], [1, 1]], 50, axis=0))
    assert lz.chi_square(fit)[:2] == pytest.approx((100, 1))


def test_patterns_with_gaps_are_compared_by_the_saturated_model():
    x = np.repeat([[0, 0], [1, 1], [0, np.nan], [1, np.nan]], [50, 50, 10, 10], axis=0)
    table = lz.pattern_table(lz.fit(lz.LCA(1), x))
    assert table["expected"].tolist() == pytest.approx([25, 25, 10, 10])


@pytest.mark.parametrize(
    ("n_classes", "published"), [(2, [80199, 129642, 182265]), (4, [4875, 10762, 17405])]
)
def test_sspr_reproduces_table_3(nltcs, n_classes, published):
    fit = lz.fit(lz.LCA(n_classes), nltcs)
    # The paper's headings say "at least" 100, 25 and 10, but its figures are for "more than".
    assert [lz.sspr(fit, count) for count in (101, 26, 11)] == pytest.approx(published, rel=0.01)
    assert len(lz.pattern_table(fit, min_count=6)) == 481


def test_a_sparse_table_gets_a_warning(mlta_fit):
    with pytest.warns(lz.LatentZooWarning, match="not reliable"):
        lz.chi_square(mlta_fit)


def test_item_counts_of_one_class_are_reproduced_exactly(survey):
    table = lz.item_counts(lz.fit(lz.LCA(1), survey))
    assert table.loc["pet", "observed"].to_dict() == survey["pet"].value_counts().to_dict()
    np.testing.assert_allclose(table["expected"], table["observed"], atol=0.05)


@pytest.mark.slow
def test_expected_item_counts_add_up_each_rows_own_block(block_fit, panel):
    params, one = block_fit.params, np.array([[np.nan, 1] + [np.nan] * 10])
    sizes = panel[0].groupby("judge")["q1"].count()
    effects = zip(params["block_means"].values, params["block_variances"].values, strict=True)
    expected = sizes @ np.exp([oracles_mclt.rows(params, one, effect=e)[0] for e in effects])
    counts = lz.item_counts(block_fit).loc["q1", "expected"]
    assert counts.tolist() == pytest.approx([sizes.sum() - expected, expected], rel=1e-4)
    with pytest.raises(ValueError, match="block effect"):
        lz.pattern_table(block_fit)


def test_patterns_are_counted_across_cases_that_the_model_ignores(votes):
    frame, model = votes.iloc[:, :4], lz.MCLT(1, 1)
    grouped = lz.Responses(frame.assign(group=np.arange(435) % 3), case="group")
    tables = [lz.pattern_table(lz.fit(model, data, method="vem")) for data in (frame, grouped)]
    np.testing.assert_allclose(*tables, rtol=0.01, atol=0.01)
