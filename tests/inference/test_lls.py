"""LLS with Dirichlet scores, under each method."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import logsumexp
from scipy.stats import beta

import latentzoo as lz
from benchmarks import akushevich
from tests import oracles_lls

SIZES = [2, 3, 2, 3, 4, 2, 3]
ALPHA = np.array([0.7, 0.3])


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(0)
    # Seven items determine the concentration only if the types answer them very differently.
    basis = np.hstack([0.2 / size + 0.8 * np.eye(size)[[0, -1]] for size in SIZES])
    codes = oracles_lls.draw(rng, rng.dirichlet(ALPHA, 1500), basis, SIZES)
    codes[rng.random(codes.shape) < 0.05] = -1
    return basis, codes


@pytest.fixture(scope="module")
def frame(truth):
    return pd.DataFrame(truth[1]).replace(-1, np.nan)


@pytest.fixture(scope="module")
def fit(frame):
    return lz.fit(lz.LLS(2), frame, "ml")


def sums(codes, basis, alpha):
    rows, places = np.unique(codes, axis=0, return_inverse=True)
    each = [oracles_lls.dirichlet_sum(row, basis, SIZES, alpha) for row in rows]
    return [each[place] for place in places]


def test_ml_reports_the_true_likelihood_at_a_maximum(fit, truth):
    basis, alpha = (
        v.to_numpy() for v in (fit.params.basis, fit.params.weights * fit.params.concentration)
    )
    terms, scores = zip(*sums(truth[1], basis, alpha), strict=True)
    assert fit.log_likelihood == pytest.approx(sum(terms), abs=1e-6)
    assert fit.bic == pytest.approx(26 * np.log(1500) - 2 * sum(terms))
    np.testing.assert_allclose(fit.score_samples(), terms)
    np.testing.assert_allclose(fit.trait_scores(), scores, atol=1e-9)

    for sign in (-0.02, 0.02):
        mixed = basis + sign * np.minimum(basis, truth[0]).min(1, keepdims=True) * (
            truth[0] - basis
        )
        for moved in [(mixed, alpha), (basis, alpha * [1 + sign, 1 - sign])]:
            assert sum(term for term, _ in sums(truth[1], *moved)) < fit.log_likelihood + 1e-4


def test_standard_errors_cover_the_truth_and_patterns_fit(fit, truth):
    errors = lz.standard_errors(fit)
    assert (np.abs(fit.params["basis"] - truth[0]) < 4 * errors["basis"]).all()
    assert abs(fit.params["concentration"] - ALPHA.sum()) < 4 * errors["concentration"]
    table = lz.pattern_table(fit, min_count=15)
    assert 0 < np.abs(table["residual"]).max() < 4


def test_a_concentration_at_its_limit_is_announced():
    table = oracles_lls.population(
        np.tile([[0.9, 0.1], [0.2, 0.8]], 5), [2] * 5, np.eye(2), [0.6, 0.4], 10**6
    )
    fit = lz.fit(lz.LLS(2), lz.Responses(table, weights="n"), "ml")
    assert "every row is of one type" in fit.warnings[-1]
    np.testing.assert_allclose(fit.params["basis"][:, :2], [[0.9, 0.1], [0.2, 0.8]], atol=1e-3)


def test_many_items_are_integrated_accurately_and_beat_the_moments():
    x, basis = akushevich.table_1_sample(0, 2, 400, 300)
    fit, g = lz.fit(lz.LLS(2), x, "ml"), (np.arange(20_000) + 0.5) / 20_000
    params = fit.params
    g = beta.ppf(g, *(params["weights"] * params["concentration"]).to_numpy())
    logs = np.log(np.column_stack([g, 1 - g]) @ params["basis"].to_numpy())
    brute = logsumexp(oracles_lls.one_hot(x, [2] * 300) @ logs.T, axis=1, b=1 / len(g)).sum()
    assert fit.log_likelihood == pytest.approx(brute, abs=0.05)
    assert lz.subspace_distance(fit, basis) < lz.subspace_distance(lz.fit(lz.LLS(2), x), basis) / 2


@pytest.mark.parametrize(
    "settings", [None, {"basis": {"a": {0: 0}, "b": {0: {1: 0.9}}}, "gaps": "level"}]
)
def test_a_saved_fit_comes_back_whole(fit, frame, settings, tmp_path):
    fit = lz.fit(lz.LLS(**settings), frame) if settings else fit
    fit.save(tmp_path / "fit.nc")
    back = lz.load(tmp_path / "fit.nc")
    assert (back.model, back.bic, repr(back)) == (fit.model, fit.bic, repr(fit))
    xr.testing.assert_identical(back.params, fit.params)
    for name in ("trait_scores", "impute", "summary", "singular_values", "mixing_distribution"):
        pd.testing.assert_frame_equal(getattr(back, name)(), getattr(fit, name)())


def test_what_the_likelihood_cannot_do_is_refused(frame):
    with pytest.raises(ValueError, match="basis= is for method='moments'"):
        lz.fit(lz.LLS(2, basis="clusters"), frame, "ml")
    with pytest.raises(ValueError, match="at most 10 types"):
        lz.fit(lz.LLS(11), np.random.default_rng(0).integers(2, size=(200, 40)), "ml")


@pytest.mark.slow
@pytest.mark.optimized
def test_bic_finds_the_number_of_types(frame):
    assert lz.select(lz.grid(lz.LLS, n_types=[1, 2, 3]), frame, method="ml").best.n_types == 2


@pytest.mark.slow
def test_svi_reaches_the_same_maximum_in_minibatches(fit, frame):
    ours = lz.fit(fit.model, frame, "svi", batch_size=128)
    assert ours.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.05)


@pytest.mark.slow
@pytest.mark.optimized
def test_nuts_mixes_and_spreads_as_the_information_says(fit, frame):
    post = lz.fit(fit.model, frame, "hmc", chains=2, warmup=300, draws=600)
    assert post.summary()["r_hat"].max() < 1.02
    ratios = lz.standard_errors(post)["basis"] / lz.standard_errors(fit)["basis"]
    assert 0.85 < ratios.median() < 1.15
    np.testing.assert_allclose(post.trait_scores(), fit.trait_scores(), atol=0.06)
    draws = post.to_arviz(posterior_predictive=True)
    assert az.loo(draws, pointwise=False)["p_loo" if az.__version__ < "1" else "p"] < 2 * 26
