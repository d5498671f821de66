import pickle
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import latentzoo as lz

QUICK = {"starts": 2}


def test_it_gives_what_the_fit_does(survey, lca_fit):
    estimator = lz.Estimator(lz.LCA(2))
    with pytest.raises(NotFittedError):
        estimator.predict(survey)
    np.testing.assert_array_equal(estimator.fit_predict(survey), lca_fit.predict())
    np.testing.assert_allclose(estimator.transform(survey), lca_fit.predict_proba())
    assert estimator.score(survey) * len(survey) == pytest.approx(lca_fit.log_likelihood)
    assert estimator.feature_names_in_.tolist() == list(survey)
    assert pickle.loads(pickle.dumps(estimator)).score(survey) == estimator.score(survey)
    assert not hasattr(clone(estimator), "fit_")


def test_a_weight_counts_as_so_many_rows(survey):
    weights = 1 + np.arange(len(survey)) % 2
    repeated = survey.iloc[np.repeat(range(len(survey)), weights)]
    estimator = lz.Estimator(lz.LCA(2), options=QUICK)
    weighted = clone(estimator).fit(survey, sample_weight=weights).score(survey, None, weights)
    assert weighted == pytest.approx(estimator.fit(repeated).score(repeated))


def test_a_grid_search_finds_the_two_classes(survey):
    search = GridSearchCV(
        lz.Estimator(lz.LCA(1), options=QUICK), {"model__n_classes": [1, 2]}, cv=KFold(2)
    ).fit(survey)
    assert search.best_estimator_.model == lz.LCA(2)
    by_hand = lz.fit(lz.LCA(1), survey[300:]).score_samples(survey[:300]).mean()
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(by_hand)


def test_a_pipeline_predicts_the_party(votes):
    party = lz.load_dataset("house_votes")["party"].to_numpy()
    pipeline = make_pipeline(lz.Estimator(lz.MLTA(2, 1), options=QUICK), LogisticRegression())
    pipeline = clone(pipeline.set_output(transform="pandas")).fit(votes, party)
    assert pipeline.score(votes, party) > 0.85
    features = pipeline[:-1].transform(votes)
    assert features.columns.tolist() == ["class_0", "class_1", "trait_0"]
    assert features.index.equals(votes.index)
    assert "Estimator" in pipeline._repr_html_()


def test_settings_are_checked():
    estimator = lz.Estimator(lz.LCA(2)).set_params(model=lz.LTA(1), model__n_traits=2, seed=3)
    assert repr(estimator) == "Estimator(LTA(n_traits=2), seed=3)"
    with pytest.raises(ValueError, match="Did you mean 'model__n_traits'"):
        estimator.set_params(model__n_trait=1)
    with pytest.raises(TypeError, match="for each row"):
        lz.Estimator(lz.HierarchicalMixture(2, 2)).fit(np.zeros((4, 4, 4)))


@pytest.mark.slow
def test_scikit_learn_is_optional():
    code = (
        "import sys; sys.modules['sklearn'] = None; import latentzoo as lz; "
        "print(lz.Estimator(lz.LCA(1)).fit_transform(lz.load_dataset('house_votes')).shape)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "(435, 1)"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_it_passes_scikit_learns_own_checks():
    estimator = lz.Estimator(lz.LCA(2, variances="shared"), options=QUICK)
    assert sum(own["status"] == "passed" for own in check_estimator(estimator)) > 40


def test_classes_outputs_and_routed_weights(survey):
    estimator = lz.Estimator(lz.LCA(2), options=QUICK)
    assert not hasattr(estimator, "classes_")
    assert estimator.fit(survey).classes_.tolist() == [0, 1]
    with sklearn.config_context(transform_output="polars"):
        assert isinstance(estimator.transform(survey), pl.DataFrame)

    weights, rows = 1 + np.arange(len(survey)) % 3, np.arange(len(survey))
    routed = (
        clone(estimator).set_fit_request(sample_weight="n").set_score_request(sample_weight="n")
    )
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(routed, survey, cv=[(rows, rows)], params={"n": weights})
    weighted = estimator.fit(survey, sample_weight=weights)
    assert found["test_score"][0] == pytest.approx(weighted.score(survey, sample_weight=weights))
