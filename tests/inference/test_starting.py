"""`init=`, and the methods that take covariates."""

import numpy as np
import pandas as pd
import pytest

import latentzoo as lz
from tests import small
from tests.monte_carlo import mean_and_error


def test_an_earlier_fit_is_matched_by_its_labels(lca_fit, survey):
    again = lz.fit(lz.LCA(2), survey.iloc[:, ::-1], init=lca_fit)
    assert again.log_likelihood == pytest.approx(lca_fit.log_likelihood, abs=1e-4)
    assert len(again.starts) == 1
    assert again.starts["iterations"][0] < lca_fit.starts["iterations"].min()


def test_starting_values_choose_the_optimum():
    frame = pd.DataFrame(np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], 15, axis=0)[:, [0, 0, 1, 1]])
    for chosen, other in [(0, 2), (2, 0)]:
        intercepts = np.outer([-1, 1], np.isin(range(4), [chosen, chosen + 1]))
        fit = lz.fit(lz.MLTA(2, 0), frame, init={"intercepts": intercepts, "weights": 0.5})
        assert lz.adjusted_rand_index(fit, frame[chosen]) == 1
        assert lz.adjusted_rand_index(fit, frame[other]) < 0.01


def test_some_of_the_parameters_are_enough_and_starts_add_to_them(lca_fit, survey):
    fit = lz.fit(lz.LCA(2), survey, init={"weights": [0.7, 0.3]}, starts=3)
    assert len(fit.starts) == 4
    assert fit.log_likelihood == pytest.approx(lca_fit.log_likelihood, abs=1e-3)
    (many,) = lz.fit_many(lz.LCA(2), [survey], init=lca_fit.params)
    assert len(many.starts) == 1


@pytest.mark.parametrize(
    ("init", "error", "message"),
    [
        (3, TypeError, "takes a fit, or a mapping"),
        ({}, ValueError, "at least one of 'weights'"),
        ({"weight": [0.5, 0.5]}, ValueError, "no parameter of LCA.*Did you mean 'weights'"),
        ({"weights": [0.2, 0.3, 0.5]}, ValueError, r"shape \(2,\) for 'weights'"),
        ({"weights": [np.nan, 1]}, ValueError, "not finite"),
        ({"weights": [-0.5, 1.5]}, ValueError, "does not allow"),
        ({"probs": 0.9}, ValueError, "do not sum to 1"),
    ],
)
def test_bad_starting_values_are_refused(survey, init, error, message):
    with pytest.raises(error, match=message):
        lz.fit(lz.LCA(2), survey, init=init)


def test_a_fit_of_another_size_or_other_items_is_refused(lca_fit, survey):
    with pytest.raises(ValueError, match="lacks 'weights' for class 2"):
        lz.fit(lz.LCA(3), survey, init=lca_fit)
    with pytest.raises(ValueError, match=r"shape \(1,\) for 'weights'"):
        lz.fit(lz.LCA(1), survey, init=lca_fit)
    with pytest.raises(ValueError, match="lacks 'probs' for response 'animal="):
        lz.fit(lz.LCA(2), survey.rename(columns={"pet": "animal"}), init=lca_fit)
    with pytest.raises(ValueError, match="takes no init="):
        lz.fit(lz.LLS(2), survey, init=lca_fit)


def test_a_group_that_lacks_a_level_and_a_shuffled_series_are_matched(lca_fit, survey):
    fewer = survey[survey["pet"] != "dog"]
    fit = lz.fit(lz.LCA(2), fewer, init=lca_fit)
    assert fit.log_likelihood == pytest.approx(lz.fit(lz.LCA(2), fewer).log_likelihood, abs=1e-3)
    probs = lca_fit.params["probs"].to_pandas().iloc[:, ::-1]
    again = lz.fit(lz.LCA(2), survey, init={"probs": probs}, max_iter=1)
    np.testing.assert_allclose(again.params["probs"], lca_fit.params["probs"], atol=0.1)


@pytest.mark.slow
def test_a_start_from_a_looser_structure_ends_within_the_model(clusters, mclt_fit):
    loose = lz.fit(mclt_fit.model, clusters[0], "vem", init=mclt_fit)
    fit = lz.fit(lz.MCLT(2, 2, "EII"), clusters[0], "vem", init=loose)
    assert fit.bound < loose.bound - 1
    np.testing.assert_allclose(*fit.params["covariances"], atol=1e-9)


def test_a_checkpoint_belongs_to_its_starting_values(survey, tmp_path):
    lz.fit(lz.LCA(2), survey, init={"weights": [0.7, 0.3]}, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="init"):
        lz.fit(lz.LCA(2), survey, init={"weights": [0.6, 0.4]}, checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("model", small.MODELS, ids=small.name)
def test_every_family_stays_at_its_own_maximum(model):
    data = small.responses(model)
    fit = lz.fit(model, data, "ml", starts=2)
    again = lz.fit(model, data, "ml", init=fit)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.1)
    assert len(again.starts) == 1


@pytest.fixture(scope="module")
def with_covariates():
    rng = np.random.default_rng(0)
    age, town = rng.normal(50, 10, 500), rng.random(500) < 0.4
    member = rng.logistic(size=500) < 0.1 * (age - 55) + town
    logits = np.outer(2 * member - 1, [2, -2, 2, -2, 2, -2, 2]) + 0.7 * rng.normal(size=(500, 1))
    frame = pd.DataFrame(rng.logistic(size=logits.shape) < logits).astype(float)
    frame = frame.mask(rng.random(frame.shape) < 0.1).assign(age=age, town=town)
    frame.iloc[:3, :7] = np.nan
    return lz.Responses(frame, covariates=["age", "town"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vem", "svi"])
def test_without_traits_the_bound_with_covariates_is_the_likelihood(with_covariates, method):
    fit, exact = (lz.fit(lz.MLTA(2, 0), with_covariates, own, starts=4) for own in (method, "ml"))
    assert fit.bound == pytest.approx(exact.log_likelihood, abs=0.05)
    name = "class_covariate_effects"
    np.testing.assert_allclose(fit.params[name], exact.params[name], atol=0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [lz.MLTA(2, 1, "shared"), lz.MCLT(2, 2, "EII")], ids=small.name)
def test_em_and_svi_reach_one_bound_with_covariates(with_covariates, model):
    fit = lz.fit(model, with_covariates, "vem", starts=4)
    assert fit.bound < fit.log_likelihood
    assert lz.fit(model, with_covariates, "svi", init=fit).bound == pytest.approx(
        fit.bound, abs=0.6
    )
    table = lz.odds_ratios(fit)
    assert (abs(abs(table["coefficient"]) - [0.1, 1]) < 3 * table["std_error"]).all()


@pytest.mark.exhaustive
@pytest.mark.optimized
def test_gibbs_and_svi_agree_with_nuts_on_covariates(with_covariates):
    def draws(method, **options):
        post = lz.fit(lz.MFAMD(2, 0), with_covariates, method, starts=4, **options)._draws
        values = np.dstack([post["weights"][..., 0], post["class_covariate_effects"][..., 0]])
        return np.dstack([values, (values - values.mean((0, 1))) ** 2])

    truth, error = mean_and_error(draws("hmc", chains=2))
    for found in (draws("gibbs", chains=2), draws("svi", draws=1000)):
        mean, own = mean_and_error(found)
        np.testing.assert_array_less(abs(mean - truth), 4 * np.hypot(error, own))
