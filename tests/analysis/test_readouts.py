import numpy as np
import pytest
from scipy.special import expit

import latentzoo as lz
from tests import oracles


def test_median_probabilities_and_standardised_slopes(mlta_fit):
    b, w = mlta_fit.params["intercepts"], mlta_fit.params["slopes"]
    np.testing.assert_allclose(lz.median_probabilities(mlta_fit), 1 / (1 + np.exp(-b)))
    np.testing.assert_allclose(lz.standardised_slopes(mlta_fit), np.sin(np.arctan(w)))
    assert lz.standardised_slopes(mlta_fit).dims == ("class", "item", "trait")


def test_lift_matches_a_dense_integral(mlta_fit):
    traits, log_weights = oracles.nodes(1)
    params = mlta_fit.params.sel({"class": 1, "item": ["crime", "mx_missile"]})
    probs = expit(params["intercepts"].to_numpy() + traits @ params["slopes"].to_numpy().T)
    mass = np.exp(log_weights)
    found = lz.lift(mlta_fit).sel({"class": 1, "item": "crime", "item2": "mx_missile"})
    assert found == pytest.approx(mass @ probs.prod(1) / (mass @ probs).prod(), rel=1e-4)


def test_lca_has_no_slopes_and_no_lift_within_classes(votes, lca_fit):
    fit = lz.fit(lz.LCA(2), votes)
    np.testing.assert_allclose(lz.lift(fit), 1)
    np.testing.assert_allclose(lz.median_probabilities(fit), fit.params["probs"])
    with pytest.raises(TypeError, match="no slopes"):
        lz.standardised_slopes(fit)
    with pytest.raises(ValueError, match="binary items, but 'pet'"):
        lz.lift(lca_fit)


def test_mclts_median_probabilities_follow_the_papers_equations(block_fit, mlta_fit):
    p = block_fit.params
    logits = (p["means"] * p["slopes"]).sum("trait")
    adjusted = expit(logits + p["block_slopes"] * p["block_means"]).mean("block")
    np.testing.assert_allclose(lz.median_probabilities(block_fit), expit(logits))
    np.testing.assert_allclose(lz.median_probabilities(block_fit, block_adjusted=True), adjusted)
    with pytest.raises(ValueError, match="needs a block effect"):
        lz.median_probabilities(mlta_fit, block_adjusted=True)


def test_mclts_standardised_slopes_are_correlations_within_a_class(mclt_fit):
    p, rng = mclt_fit.params.isel({"class": 1}), np.random.default_rng(0)
    traits = rng.multivariate_normal(p["means"], p["covariances"], 40_000)
    latents = traits @ p["slopes"].to_numpy().T + rng.standard_normal((40_000, 20))
    expected = np.corrcoef(latents.T, traits.T)[:20, 20:]
    np.testing.assert_allclose(lz.standardised_slopes(mclt_fit)[1], expected, atol=4 / 200)
