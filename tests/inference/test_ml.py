import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, rosen, rosen_der
from scipy.special import logsumexp

import latentzoo as lz
from latentzoo.inference.lbfgs import Evaluation, maximize
from tests import oracles

pytestmark = pytest.mark.optimized


def test_the_optimiser_climbs_a_curved_valley():
    def evaluate(point):
        return Evaluation(-rosen(point), -rosen_der(point), np.full(6, 100.0))

    maximum = maximize(evaluate, np.zeros(6), 500, 1e-12)
    assert maximum.converged
    np.testing.assert_allclose(maximum.point, 1, atol=1e-5)


def test_lca_stops_at_a_fixed_point_of_em(survey, lca_fit):
    joint = oracles.lca_joint(lca_fit.params, survey)
    shares = np.exp(joint - logsumexp(joint, axis=0))
    assert lca_fit.log_likelihood == pytest.approx(logsumexp(joint, axis=0).sum())
    assert lca_fit.n_parameters == 1 + 2 * (2 + 1 + 3 + 1 + 1 + 2)
    np.testing.assert_allclose(lca_fit.params["weights"], shares.mean(1), atol=1e-4)
    expected = shares @ survey["band"].isin([5]) / (shares @ survey["band"].notna())
    np.testing.assert_allclose(lca_fit.params["probs"].sel(response="band=5"), expected, atol=1e-4)


def test_no_traits_is_lca(votes):
    lca, mlta = lz.fit(lz.LCA(3), votes), lz.fit(lz.MLTA(3, 0), votes)
    assert (mlta.bic, mlta.bic_star) == pytest.approx((lca.bic, lca.bic_star), abs=0.05)
    np.testing.assert_allclose(mlta.predict_proba(), lca.predict_proba(), atol=0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("slopes", "shape"), [("free", (2, 8, 1)), ("shared", (1, 8, 1)), ("rasch", (1, 1, 1))]
)
def test_scipy_cannot_improve_the_estimate(slopes, shape):
    rng = np.random.default_rng(0)
    intercepts = np.outer([1.5, -1.5], [1, -1] * 4)
    truth = np.broadcast_to(rng.uniform(0.8, 1.5, shape), (2, 8, 1))
    x = oracles.simulate_mlta(0, 1500, [0.6, 0.4], intercepts, truth, gaps=0.02)
    fit = lz.fit(lz.MLTA(2, 1, slopes), x)

    def loss(free):
        params = {
            "weights": np.array([free[0], 1 - free[0]]),
            "intercepts": free[1:17].reshape(2, 8),
            "slopes": np.broadcast_to(free[17:].reshape(shape), (2, 8, 1)),
        }
        return -oracles.mlta_rows(params, x, points=61).sum()

    tied = fit.params["slopes"].to_numpy()[tuple(map(slice, shape))]
    start = np.concatenate([fit.params["weights"][:1], fit.params["intercepts"], tied], axis=None)
    assert fit.n_parameters == len(start)
    assert fit.log_likelihood == pytest.approx(-loss(start), abs=0.05)
    assert loss(start) - minimize(loss, start, options={"maxiter": 3}).fun < 0.01
    assert fit.log_likelihood > -loss(
        np.concatenate([[0.6], intercepts, truth[*map(slice, shape)]], None)
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "data", "maximum", "margin"),
    [
        (lz.LTA(1), "nltcs", -138969.8, 1),
        (lz.LTA(2), "nltcs", -133322.2, 1),
        (lz.MLTA(3, 1), "nltcs", -131597.6, 70),
        pytest.param(lz.MLTA(10, 1), "nltcs", -129230.8, 70, marks=pytest.mark.exhaustive),
        pytest.param(
            lz.MLTA(4, 2, "shared"), "votes_ab", -4157.2, 70, marks=pytest.mark.exhaustive
        ),
    ],
    ids=repr,
)
def test_known_maxima_are_reached_and_reported_accurately(model, data, maximum, margin, request):
    frame = request.getfixturevalue(data)
    fit = lz.fit(model, frame)
    assert fit.converged
    assert fit.log_likelihood > maximum - margin
    independent = oracles.mlta_rows(fit.params, oracles.binary(frame)).sum()
    assert fit.log_likelihood == pytest.approx(independent, abs=0.05)


@pytest.mark.slow
def test_a_thousand_items():
    x = oracles.simulate_lta(0, 300, 1000, 1, gaps=0.05)
    fit = lz.fit(lz.LTA(1), x)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(oracles.mlta_rows(fit.params, x).sum(), abs=0.05)


@pytest.mark.parametrize(
    ("n_traits", "n_items", "points"), [(2, 300, 301), (3, 12, 61), (5, 15, 2**20)]
)
@pytest.mark.exhaustive
def test_many_traits_or_items_are_integrated_accurately(n_traits, n_items, points):
    x = oracles.simulate_lta(0, 400, n_items, n_traits, gaps=0.05)
    fit = lz.fit(lz.LTA(n_traits), x)
    assert fit.converged
    independent = oracles.mlta_rows(fit.params, x, points).sum()
    assert fit.log_likelihood == pytest.approx(independent, abs=0.05)


def test_slopes_that_run_to_the_limit_are_reported(votes_ab):
    pairs = votes_ab.filter(like="south_africa").join(votes_ab.filter(like="water"))
    with pytest.warns(lz.LatentZooWarning, match="slopes of .*_yes'.* reached the limit of 10"):
        fit = lz.fit(lz.LTA(1), pairs)
    assert np.abs(fit.params["slopes"]).max() == pytest.approx(10, abs=0.1)


def test_the_starts_report_each_optimum_and_its_hits(votes):
    fit = lz.fit(lz.LCA(9), votes, starts=24)
    starts, optima = fit.starts, fit.optima
    assert len(starts) == 24
    assert len(optima) > 1
    assert optima["objective"].is_monotonic_decreasing
    assert optima["objective"].iloc[0] == pytest.approx(fit.log_likelihood)
    assert optima["hits"].sum() == starts["optimum"].notna().sum()
    assert (starts.groupby("optimum")["objective"].agg(np.ptp) <= 0.1).all()


def test_frequency_weights_equal_repeated_rows(votes):
    counts = np.arange(len(votes)) % 3
    weighted = lz.fit(lz.LTA(1), lz.Responses(votes.assign(n=counts), weights="n"))
    repeated = lz.fit(lz.LTA(1), votes.loc[votes.index.repeat(counts)])
    assert weighted.bic == pytest.approx(repeated.bic, abs=0.01)
    np.testing.assert_allclose(weighted.params["slopes"], repeated.params["slopes"], atol=0.01)
    pd.testing.assert_index_equal(weighted.predict().index, votes.index)
