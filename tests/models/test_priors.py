"""Priors as distributions and functions, and the posterior mode."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer.util import log_density
from scipy import optimize, stats

import latentzoo as lz
from tests import oracles

X = oracles.simulate_lta(0, 300, 5, 1, gaps=0.1)
COUNTS = pd.DataFrame({"a": [1] * 9 + [0], "same": 1, "b": list("xxxxxxyyyz"), "c": [0, 1] * 5})
BRIEF = {"chains": 2, "warmup": 150, "draws": 150}


@pytest.mark.parametrize(
    ("prior", "frame", "expected"),
    [
        (dist.Beta(3, 2), COUNTS[["a", "c"]], [2 / 13, 11 / 13, 6 / 13, 7 / 13]),
        (
            dist.Beta(np.array([3, 9, 1]), 2),
            COUNTS[["a", "same", "c"]],
            [2 / 13, 11 / 13, 1, 6 / 11, 5 / 11],
        ),
        (
            dist.Dirichlet(np.array([2, 1, 1, 1, 2, 4.0])),
            COUNTS[["a", "same", "b"]],
            [2 / 11, 9 / 11, 1, 6 / 14, 4 / 14, 4 / 14],
        ),
    ],
    ids=["beta", "by item", "by response"],
)
def test_the_mode_of_one_class_has_its_closed_form(prior, frame, expected):
    fit = lz.fit(lz.LCA(1, priors={"probs": prior}), frame, "map", tolerance=1e-9)
    np.testing.assert_allclose(fit.params["probs"][0], expected, atol=1e-5)


def test_a_prior_keeps_estimates_off_the_boundary(votes):
    plain, cured = (
        lz.fit(lz.LCA(3), votes),
        lz.fit(lz.LCA(3, priors={"probs": dist.Beta(2, 2)}), votes, "map"),
    )
    assert plain.params["probs"].min() < 1e-6 < 1e-3 < cured.params["probs"].min()
    assert np.isfinite(lz.standard_errors(cured)["probs"]).all()
    joint = oracles.lca_joint(cured.params, votes)
    assert cured.log_likelihood == pytest.approx(np.logaddexp.reduce(joint).sum())


def test_the_mode_is_that_of_likelihood_times_prior():
    centres = np.linspace(-1, 1, 5)
    priors = {"slopes": dist.LogNormal(0, 0.3), "intercepts": dist.Normal(centres, 0.5)}
    fit = lz.fit(lz.LTA(1, priors=priors), X, "map")

    def loss(point):
        params = {"weights": [1], "intercepts": point[None, :5], "slopes": point[None, 5:, None]}
        prior = stats.norm(centres, 0.5).logpdf(point[:5]) + stats.lognorm(0.3).logpdf(point[5:])
        return -oracles.mlta_rows(params, X).sum() - prior.sum()

    best = optimize.minimize(loss, np.ones(10), bounds=[(None, None)] * 5 + [(0.01, None)] * 5)
    np.testing.assert_allclose(fit.summary()["estimate"][1:], best.x, atol=2e-3)
    assert fit.optima["objective"][0] == pytest.approx(-best.fun, abs=0.01)


def test_a_prior_is_in_the_units_of_the_reported_parameter():
    heights = pd.DataFrame({"height": 170 + 8 * np.random.default_rng(0).standard_normal(30)})
    priors = {"means": dist.Normal(160, 2), "variances": dist.LogNormal(np.log(64), 1e-3)}
    fit = lz.fit(lz.LCA(1, priors=priors), heights, "map", tolerance=1e-9)
    expected = (160 / 4 + heights["height"].sum() / 64) / (1 / 4 + 30 / 64)
    assert fit.params["means"].item() == pytest.approx(expected, abs=0.01)


def test_a_prior_is_shifted_for_an_item_whose_deviation_is_exactly_one():
    scores = lz.Responses(pd.DataFrame({"score": [49.0, 51.0] * 16}), continuous=["score"])
    priors = {"means": dist.Normal(48, 0.25), "variances": dist.LogNormal(0, 1e-3)}
    fit = lz.fit(lz.LCA(1, priors=priors), scores, "map", tolerance=1e-9)
    assert fit.params["means"].item() == pytest.approx((48 * 16 + 50 * 32) / 48, abs=0.01)


def test_a_prior_that_tells_the_classes_apart_keeps_their_order(votes):
    model = lz.LCA(2, priors={"weights": dist.Dirichlet(jnp.array([200.0, 800.0]))})
    with pytest.warns(lz.LatentZooWarning, match="not relabelled"):
        fit = lz.fit(model, votes, "hmc", **BRIEF)
    assert (fit.to_arviz(log_likelihood=False).posterior["weights"][..., 0] < 0.4).all()


@pytest.mark.slow
def test_a_prior_that_fixes_the_sign_is_not_undone():
    x = oracles.simulate_lta(1, 300, 5, 1)
    fit = lz.fit(
        lz.LTA(1, priors={"slopes": dist.TruncatedNormal(0, 2, high=0)}), x, "hmc", **BRIEF
    )
    assert (fit.to_arviz(log_likelihood=False).posterior["slopes"] < 0).all()


def centred(name, shape):
    scale = numpyro.sample("scale", dist.HalfNormal(1))
    return numpyro.sample(name, dist.Normal(0, scale).expand(shape).to_event())


def not_centred(shape):
    raw = numpyro.sample("raw", dist.Normal().expand(shape).to_event())
    return raw * numpyro.sample("scale", dist.HalfNormal(1))


def distribution():
    return dist.Normal(0, numpyro.sample("scale", dist.HalfNormal(1)))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("function", [centred, not_centred, distribution])
def test_a_function_gives_a_hierarchical_prior(function):
    rng = np.random.default_rng(0)
    params = {
        "weights": [1],
        "intercepts": rng.normal(size=(1, 5)),
        "slopes": rng.normal(size=(1, 5, 1)),
    }
    sites = {"scale": 0.7, "intercepts": params["intercepts"]}
    sites |= (
        {"raw": params["slopes"] / 0.7} if function is not_centred else {"slopes": params["slopes"]}
    )
    model = lz.LTA(1, priors={"slopes": function}).numpyro_model(X)
    prior = stats.halfnorm.logpdf(0.7) + stats.norm(0, 3).logpdf(params["intercepts"]).sum()
    prior += stats.norm(0, 0.7).logpdf(params["slopes"]).sum() + 5 * np.log(0.7) * ("raw" in sites)
    density = jax.jit(lambda at: log_density(model, (), {}, at)[0])(sites)
    assert density == pytest.approx(prior + oracles.mlta_rows(params, X).sum(), abs=0.01)


@pytest.mark.slow
def test_a_hierarchical_posterior_is_aligned_and_saved_without_its_code(votes, tmp_path):
    model = lz.MLTA(2, 0, priors={"intercepts": not_centred})
    fit = lz.fit(model, votes, "hmc", **BRIEF)
    draws = fit.to_arviz(log_likelihood=False).posterior
    assert not [note for note in fit.warnings if "relabelled" in note]
    np.testing.assert_allclose(draws["raw"] * draws["scale"], draws["intercepts"])
    assert fit.params["weights"][0] > 0.5
    assert (
        abs(draws["scale"].mean() - np.sqrt((draws["intercepts"] ** 2).mean()))
        < draws["scale"].std()
    )

    fit.save(path := tmp_path / "fit.nc")
    bare, whole = lz.load(path), lz.load(path, model=model)
    assert whole.model == model
    for back in (bare, whole):
        xr.testing.assert_identical(back.params, fit.params)
        pd.testing.assert_frame_equal(back.predict_proba(), fit.predict_proba())
    with pytest.raises(ValueError, match="needs the code of 'not_centred'"):
        lz.fit(bare.model, votes, "hmc")


@pytest.mark.parametrize(
    "prior",
    [
        dist.StudentT(4, jnp.arange(5.0)[:, None], 2),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.Normal(0, 2).expand([5, 1]).to_event(2),
        dist.TransformedDistribution(dist.Beta(2, 2), dist.transforms.AffineTransform(0.0, 4.0)),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_stock_distributions_are_saved(prior, tmp_path):
    fit = lz.fit(lz.LTA(1, priors={"slopes": prior}), X)
    fit.save(path := tmp_path / "fit.nc")
    back = lz.load(path).model
    assert back == fit.model
    assert hash(back) == hash(fit.model)
    values = jnp.full((5, 1), 0.8)
    np.testing.assert_allclose(back.priors["slopes"].log_prob(values), prior.log_prob(values), 1e-6)


@pytest.mark.parametrize(
    "priors", [{"slopes": dist.LogNormal()}, lz.MLTAPriors(slope_scale=0.1)], ids=type
)
def test_a_method_that_ignores_the_priors_says_so(priors):
    with pytest.warns(lz.LatentZooWarning, match="'ml' ignores the priors"):
        fit = lz.fit(lz.LTA(1, priors=priors), X)
    xr.testing.assert_identical(fit.params, lz.fit(lz.LTA(1), X).params)


def test_the_users_priors_are_printed():
    text = str(lz.LTA(1, priors={"slopes": dist.LogNormal(0, 0.5), "intercepts": centred}))
    assert "slopes ~ LogNormal(0, 0.5)" in text
    assert "intercepts ~ centred" in text


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (lz.LTA(1, priors={"slope": dist.Normal()}), "map", "Did you mean 'slopes'"),
        (lz.LTA(1, priors={"slope": dist.Normal()}), "ml", "Did you mean 'slopes'"),
        (lz.LTA(1, priors={"slopes": dist.Normal(np.zeros(4))}), "map", r"\(4,\).* \(1, 5, 1\)"),
        (lz.LCA(2, priors={"weights": dist.Normal()}), "map", "cannot take"),
        (lz.LCA(2, priors={"probs": dist.Normal()}), "map", "over the levels"),
        (lz.MCLT(2, 1, priors={"covariances": dist.HalfNormal()}), "map", "computed.*'volumes'"),
        (
            lz.MLTA(2, 1, "shared", priors={"slopes": dist.Normal(np.ones((2, 1, 1)))}),
            "map",
            "by class",
        ),
        (lz.LTA(1, priors={"slopes": lambda: None}), "map", "must return"),
        (lz.MFAMD(1, 1, priors={"loadings": dist.Laplace()}), "gibbs", "conjugate"),
    ],
    ids=range(9),
)
def test_a_prior_that_does_not_suit_is_refused(model, method, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(model, X, method)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_posterior_without_a_mode_says_so(votes):
    with pytest.warns(lz.LatentZooWarning, match="has no mode"):
        lz.fit(lz.LCA(3, priors={"probs": dist.Beta(0.5, 0.5)}), votes, "map")
    flat = lz.fit(lz.LCA(3, priors={"probs": dist.Beta(1, 1)}), votes, "map")
    assert flat.params["probs"].min() < 1e-6
    assert not any("no mode" in message for message in flat.warnings)
