import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import latentzoo as lz
from tests import oracles, oracles_mixed


@pytest.mark.slow
def test_probabilities_and_modes_integrate_the_traits_out(mfamd_fit):
    (traits, log_weights), params = oracles.nodes(1, 151), mfamd_fit.params
    probs, modes = lz.response_probabilities(mfamd_fit), lz.modal_responses(mfamd_fit)
    for name in ["owns", "rooms", "fuel", "health"]:
        levels = oracles_mixed.LEVELS[name]
        own = {"response": [f"{name}={level}" for level in levels]}
        expected = np.exp(log_weights) @ oracles_mixed.given_traits(params, name, traits)
        np.testing.assert_allclose(probs.sel(own), expected, atol=1e-5)
        assert modes[name].tolist() == [levels[k] for k in expected.argmax(1)]
        median = oracles_mixed.given_traits(params, name, np.zeros((1, 1)))[:, 0]
        np.testing.assert_allclose(lz.median_probabilities(mfamd_fit).sel(own), median, atol=1e-5)
    np.testing.assert_allclose(modes["income"], params["means"].sel(latent="income"))


@pytest.mark.slow
def test_other_families_have_them_too(lca_posterior, mlta_fit):
    np.testing.assert_allclose(
        lz.response_probabilities(lca_posterior), lca_posterior.params["probs"]
    )
    row = np.where(np.arange(16) == 13, 1, np.nan)[None]
    overall = (
        lz.response_probabilities(mlta_fit).sel(response="crime=y") @ mlta_fit.params["weights"]
    )
    assert overall == pytest.approx(np.exp(oracles.mlta_rows(mlta_fit.params, row)[0]), abs=1e-5)
    assert set(lz.modal_responses(mlta_fit).to_numpy().ravel()) == {"y", "n"}


def test_hellinger_distances(mfamd_fit):
    distances = lz.hellinger_distances(mfamd_fit)
    between = distances.sel({"class": 0, "class2": 1})
    fuel = lz.response_probabilities(mfamd_fit).sel(response=["fuel=coal", "fuel=gas", "fuel=wood"])
    assert between.sel(item="fuel") == pytest.approx(
        np.sqrt(1 - np.sqrt(fuel.prod("class")).sum()).item()
    )
    own = mfamd_fit.params.sel(latent="height", continuous="height", trait=0)
    deviations = np.hypot(own["loadings"], own["noise"])
    overlap, _ = quad(lambda x: np.sqrt(stats.norm(own["means"], deviations).pdf(x).prod()), 1, 2.5)
    assert between.sel(item="height") == pytest.approx(np.sqrt(1 - overlap))
    total = between.sum().item()
    np.testing.assert_allclose(
        lz.hellinger_distances(mfamd_fit, total=True), [[0, total], [total, 0]], atol=1e-6
    )
    correlation = lz.standardised_slopes(mfamd_fit).sel(latent="height", trait=0)
    np.testing.assert_allclose(correlation, own["loadings"] / deviations)


def test_uncertainty_is_the_chance_of_another_class(lca_fit, survey):
    joint = np.exp(oracles.lca_joint(lca_fit.params, survey))
    np.testing.assert_allclose(
        lz.clustering_uncertainty(lca_fit), joint.min(0) / joint.sum(0), atol=1e-12
    )
