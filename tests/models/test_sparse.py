"""Rows that answered few of many items, which the kernel takes in a form of their own."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp

import latentzoo as lz
from latentzoo.backend.sparse import SparseFeatures


def bank(n_levels=2, n_rows=600, n_items=128):
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=n_rows), rng.integers(2, size=n_rows)
    logits = (rng.normal(size=n_rows) + x)[:, None] + rng.normal(0, 0.5, n_items)
    answers = pd.DataFrame(rng.binomial(n_levels - 1, expit(logits)))
    asked = rng.random(logits.shape).argsort(1) < rng.integers(0, 30, (n_rows, 1))
    return answers.where(asked).copy().assign(x=x, group=group, n=rng.integers(1, 3, n_rows))


def test_products_and_their_gradient_are_those_of_the_dense_matrix(float64):
    rng = np.random.default_rng(0)
    dense = 1.0 * (rng.random((9, 40)) < 0.2)
    sparse, table = SparseFeatures.of(lambda rows: rows, dense, 8), rng.normal(size=(3, 40))
    np.testing.assert_array_equal(sparse.astype(float), dense)
    product, pull_back = jax.vjp(lambda values: values @ sparse.T, table)
    np.testing.assert_allclose(product, table @ dense.T)
    np.testing.assert_allclose(pull_back(product)[0], product @ dense)
    np.testing.assert_allclose(product @ sparse, product @ dense)


def test_a_rasch_fit_is_at_the_maximum_of_a_brute_force_likelihood():
    frame = bank()[range(128)]
    fit = lz.fit(lz.LTA(1, "rasch"), frame)
    assert isinstance(fit._problem().rows.features, SparseFeatures)
    nodes = np.linspace(-7, 7, 281)
    intercepts, slopes = (fit.params[name].to_numpy().ravel() for name in ("intercepts", "slopes"))
    probs = expit(intercepts + nodes[:, None] * slopes)
    ones, zeros = (1.0 * (frame == level).to_numpy() for level in (1, 0))
    joint = ones @ np.log(probs).T + zeros @ np.log1p(-probs).T - nodes**2 / 2
    terms = logsumexp(joint, 1) - logsumexp(-(nodes**2) / 2)
    assert fit.log_likelihood == pytest.approx(terms.sum(), abs=0.01)
    posterior = np.exp(joint - logsumexp(joint, 1, keepdims=True))
    np.testing.assert_allclose(fit.trait_scores()[0], posterior @ nodes, atol=1e-3)
    np.testing.assert_allclose(
        ((ones + zeros) * (posterior @ probs)).sum(0), ones.sum(0), atol=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "n_levels", "roles", "options"),
    [
        (lz.LCA(2), 3, {"covariates": "x", "weights": "n"}, {"method": "map", "starts": 2}),
        (lz.LTA(1, "rasch"), 2, {"group": "group"}, {"starts": 1}),
        (lz.LTA(1, "rasch"), 2, {}, {"dtype": "float32"}),
        (lz.LTA(1), 2, {}, {"method": "vem"}),
    ],
)
def test_fits_are_those_of_the_dense_form(model, n_levels, roles, options, monkeypatch):
    def fitted():
        data = lz.Responses(bank(n_levels), items=range(128), **roles)
        return lz.fit(model, data, **options)

    sparse = fitted()
    assert isinstance(sparse._problem().rows.features, SparseFeatures)
    monkeypatch.setattr(lz.Responses, "_most_answers", 0)
    dense = fitted()
    assert sparse.log_likelihood == pytest.approx(dense.log_likelihood, abs=0.05)
    np.testing.assert_allclose(sparse.score_samples(), dense.score_samples(), atol=0.02)
    assert (sparse.impute() == dense.impute()).to_numpy().mean() > 0.995
