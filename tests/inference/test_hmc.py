"""HMC in lockstep: its move, its tuning, its diagnostics and its warnings."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import latentzoo as lz
from latentzoo.inference.running.vectorised import stacked
from latentzoo.inference.sampling import adaptation
from latentzoo.inference.sampling.diagnostics import diagnose, mixing, n_superchains
from latentzoo.inference.sampling.dynamics import Point, trajectory
from tests.monte_carlo import mean_and_error


def follow(potential, position, momentum, step, n_steps, evaluated=True):
    evaluate = jax.value_and_grad(potential)
    start = Point(position, *evaluate(position if evaluated else 0 * position))
    return trajectory(evaluate, start, momentum, step, n_steps, evaluated)[1:]


@pytest.mark.usefixtures("float64")
def test_a_standard_normal_is_followed_exactly():
    position, momentum = np.random.default_rng(0).standard_normal((2, 5))
    end, error = follow(lambda z: z @ z / 2, position, momentum, 1.1, 2)
    np.testing.assert_allclose(end.position, np.cos(2.2) * position + np.sin(2.2) * momentum)
    assert error == pytest.approx(0, abs=1e-12)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("evaluated", [True, False])
def test_the_error_in_the_energy_falls_with_the_square_of_the_step(evaluated):
    def error(n_steps):
        return follow(skewed, position, momentum, 1.5 / n_steps, n_steps, evaluated)[1]

    def skewed(z):
        return (jnp.exp(z) - z).sum()

    position, momentum = np.random.default_rng(0).standard_normal((2, 5))
    assert error(20) / error(40) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("beyond", [-1e26, 1e4, np.nan])
def test_a_trajectory_diverges_whether_its_energy_leaps_up_or_down(beyond):
    """Far out in the tails, rounding can give a density of any size."""

    def potential(z):
        return jnp.where(z[0] > 1, beyond, z @ z / 2)

    errors = [follow(potential, np.zeros(1), np.array([p]), 0.5, 3)[1] for p in (0.5, 2.0)]
    assert errors == [pytest.approx(0, abs=1e-6), np.inf]


def test_the_metric_whitens_a_normal_posterior_and_leaves_the_chains_where_they_are():
    rng = np.random.default_rng(0)
    factor, mean = np.eye(3) + rng.normal(0, 0.4, (3, 3)), np.array([1.0, -2.0, 0.5])
    precision = np.linalg.inv(factor @ factor.T)
    draws = mean + rng.standard_normal((1, 4, 5000, 3)) @ factor.T
    window = Point(draws, None, (draws - mean) @ precision)
    now = Point(draws[:, :, -1], None, window.gradient[:, :, -1])
    settings, moved = adaptation.with_metric(stacked([adaptation.Settings.initial(3)]), now, window)
    root = settings.root[0]
    np.testing.assert_allclose(root @ precision @ root.T, np.eye(3), atol=0.01)
    np.testing.assert_allclose(settings.centre + moved.position @ root, now.position)
    np.testing.assert_allclose(moved.gradient, now.gradient @ root.T)


def test_one_stuck_chain_shortens_the_step_of_all():
    rates, settings = np.full((2, 8, 10), 0.99), stacked([adaptation.Settings.initial(3)] * 2)
    rates[1, 0] = 0.01
    tuned = adaptation.with_step_size(settings, rates, 0.85, 1).step_size
    assert tuned[1] < settings.step_size[0] < tuned[0]


def autocorrelated(shape, seed=0):
    """Chains with ties, as from rejections; one parameter is antithetic, and one is fixed."""
    rng = np.random.default_rng(seed)
    draws = rng.standard_normal((*shape, 5))
    for at in range(1, shape[1]):
        draws[:, at] += [0.9, 0.5, 0, -0.6, 0] * draws[:, at - 1]
        draws[:, at] = np.where(rng.random((shape[0], 1)) < 0.1, draws[:, at - 1], draws[:, at])
    return np.exp(draws) * [1, 1, 1, 1, 0]


@pytest.mark.parametrize("shape", [(4, 1000), (2, 101), (32, 12), (3, 6)])
def test_the_diagnostics_are_those_of_arviz(shape):
    draws = autocorrelated(shape)
    ours, data = (
        mixing(draws, tail=True),
        xr.Dataset({"x": (("chain", "draw", "p"), draws[..., :4])}),
    )
    np.testing.assert_allclose(ours["r_hat"][:4], az.rhat(data)["x"], rtol=1e-3)
    np.testing.assert_allclose(ours["ess_bulk"][:4], az.ess(data, method="bulk")["x"])
    tail = az.ess(data, method="tail", prob=(0.05, 0.95))["x"]
    np.testing.assert_allclose(ours["ess_tail"][:4], tail)
    assert ours.iloc[4].isna().all()


def test_nested_r_hat_is_that_of_arviz():
    array_stats = pytest.importorskip("arviz_stats.base").array_stats
    draws, sets = autocorrelated((32, 20))[..., :4], np.repeat(range(4), 8)
    expected = array_stats.rhat_nested(draws, sets, chain_axis=0, draw_axis=1)
    np.testing.assert_allclose(mixing(draws, 4)["r_hat"], expected, rtol=1e-3)


def test_short_chains_pass_by_nested_r_hat_unless_they_remember_their_start():
    rng = np.random.default_rng(0)
    slow = rng.standard_normal((512, 1, 1)) + 0.5 * rng.standard_normal((512, 8, 1))
    assert not diagnose({"x": slow})[0]
    assert diagnose({"x": slow}, superchains=4)[0]
    converged, (text,) = diagnose({"x": slow + (np.arange(512) < 128)[:, None, None]}, 1, 4)
    assert not converged
    assert "nested R-hat" in text
    shapes = [(4, 50), (16, 250), (50, 20), (16, 500), (37, 20)]
    assert [n_superchains(*shape) for shape in shapes] == [0, 4, 5, 0, 0]


@pytest.fixture(scope="module")
def pair():
    return pd.DataFrame({"a": np.arange(30) < 2, "b": np.arange(30) % 2 == 0})


@pytest.mark.parametrize("options", [{"chains": 128, "draws": 20}, {"chains": 3, "draws": 999}])
def test_a_skewed_posterior_has_its_exact_moments_and_tail(pair, options):
    post = lz.fit(lz.LCA(1), pair, "hmc", **options)
    draws, exact = post._draws["probs"][:, :, 0, 1], stats.beta(3, 29)
    assert draws.shape == tuple(options.values())
    mean, error = mean_and_error(np.stack([draws, np.log(draws), draws < exact.ppf(0.05)], -1))
    expected = exact.mean(), special.digamma(3) - special.digamma(32), 0.05
    assert (abs(mean - expected) < 4 * error).all()
    assert not post.warnings
    assert ("nested R-hat" in repr(post)) == (options["chains"] > 16)


def test_the_statistics_are_those_of_the_draws(pair):
    post = lz.fit(lz.LCA(1), pair, "hmc", target_accept=0.95, chains=3, draws=999)
    found = post.to_arviz(log_likelihood=False).sample_stats
    probs = post._draws["probs"][:, :, 0]
    # On the logit scale, each uniform prior adds 1 to both of its item's counts.
    assert np.ptp(found["lp"].to_numpy() - np.log(probs) @ [29, 3, 16, 16]) < 1e-8
    (kinetic,), (error,) = mean_and_error((found["energy"] + found["lp"]).to_numpy()[..., None])
    assert kinetic == pytest.approx(1, abs=4 * error)  # half the number of parameters
    assert (found["n_steps"] == found["n_steps"][0]).all()
    assert found["acceptance_rate"].mean() > 0.9


@pytest.mark.parametrize("warmup", [0, 7, 25])
def test_a_short_warm_up_still_gives_draws(pair, warmup):
    post = lz.fit(lz.LCA(1), pair, "hmc", chains=3, warmup=warmup, draws=51)
    assert post.summary()["sd"].iloc[1:].between(0.02, 0.2).all()


@pytest.mark.slow
def test_a_funnel_is_named_and_so_is_nuts():
    def funnel(answers):
        scale = numpyro.sample("scale", dist.LogNormal(0, 2))
        effects = numpyro.sample("effects", dist.Normal(0, scale).expand([8]).to_event(1))
        with numpyro.plate("row", len(answers)):
            numpyro.sample("y", dist.Bernoulli(logits=effects).to_event(1), obs=answers)

    answers = np.random.default_rng(0).integers(2, size=(12, 8))
    with pytest.warns(lz.LatentZooWarning, match="funnel.*method='nuts'"):
        post = lz.fit(lz.Program(funnel), answers, "hmc")
    assert "yes" not in repr(post).split("converged")[1].splitlines()[0]


@pytest.mark.exhaustive
@pytest.mark.optimized
@pytest.mark.parametrize("method", ["hmc", "gibbs"])
def test_a_mixture_of_factor_analysers_converges_on_the_votes(votes, method):
    assert lz.fit(lz.MFAMD(2, 1), votes, method).converged
