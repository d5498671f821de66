import numpy as np
import pandas as pd
import pytest

import latentzoo as lz


def test_one_fold_per_cell_leaves_each_answer_out_of_its_own_estimate():
    frame = pd.DataFrame({"a": list("xxxxxyyy"), "b": [0, 0, 1, 1, 1, 1, None, 1]})
    found = lz.cross_validate_cells(lz.fit(lz.LCA(1), frame), folds=15)
    np.testing.assert_allclose(found.probabilities["a"], [4 / 7] * 5 + [2 / 7] * 3, atol=1e-3)
    assert found.probabilities["b"].isna().tolist() == frame["b"].isna().tolist()
    assert found.imputed["a"].eq("x").all()
    assert found.accuracy == pytest.approx(10 / 15)
    assert found.mean_probability == pytest.approx((26 / 7 + 22 / 6) / 15, abs=1e-3)
    assert "accuracy 0.667" in repr(found)


@pytest.mark.slow
def test_a_good_model_beats_the_baseline_and_cannot_predict_noise(mixed):
    frame = mixed.assign(noise=np.random.default_rng(1).standard_normal(len(mixed)))
    table = lz.cross_validate_cells(lz.fit(lz.MFAMD(2, 1), frame, starts=4), folds=3).table
    assert table.loc["owns", "accuracy"] > table.loc["owns", "baseline"] + 0.1
    ratio = table["rmse"] / table["baseline"]
    assert ratio["income"] < 0.85
    assert 0.99 < ratio["noise"] < 1.05


def test_a_single_fold_is_refused(lca_fit):
    with pytest.raises(ValueError, match="folds must be a whole number of at least 2"):
        lz.cross_validate_cells(lca_fit, folds=1)
