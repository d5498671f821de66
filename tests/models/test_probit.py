import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr

from latentzoo.models import distributions as probit
from tests.oracles_mixed import choice_probabilities

INF = np.inf
INTERVALS = [
    *[
        (-INF, INF),
        (-1, 0.5),
        (0, INF),
        (-INF, 3),
        (5, INF),
        (5, 5.125),
        (9.875, INF),
        (10.125, INF),
    ],
    *[(-13, -12), (-INF, -40), (40, 40.03125), (100, INF)],
]


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_truncated_normals_stay_right_far_into_the_tails(wide):
    with jax.enable_x64(wide):
        lower, upper = jnp.tile(jnp.array(INTERVALS).T[..., None], 20_000)
        draws = np.asarray(jax.jit(probit.truncated_normal)(jax.random.key(0), lower, upper))
    assert draws.dtype == ("float64" if wide else "float32")
    for (low, high), values in zip(INTERVALS, draws.astype(float), strict=True):
        assert low <= values.min() <= values.max() <= high
        assert stats.kstest(values, stats.truncnorm(low, high).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("wide", "slack"), [(False, 1e-4), (True, 1e-5)], ids=["float32", "float64"]
)
def test_interval_probabilities_and_their_gradients(wide, slack):
    lower, upper = np.clip(INTERVALS, -probit.UNBOUNDED, probit.UNBOUNDED).T
    with jax.enable_x64(wide):
        shifted = jax.value_and_grad(lambda by, a, b: probit.log_interval(a - by, b - by))
        values, slopes = jax.jit(jax.vmap(shifted))(0 * lower, lower, upper)
    low, high = np.where(lower > 0, [-upper, -lower], [lower, upper])
    expected = log_ndtr(high) + np.log1p(-np.exp(log_ndtr(low) - log_ndtr(high)))
    np.testing.assert_allclose(values, expected, rtol=slack, atol=slack)
    np.testing.assert_allclose(slopes, stats.truncnorm(*np.transpose(INTERVALS)).mean(), 1e-4, 1e-4)


@pytest.mark.usefixtures("float64")
def test_the_curvature_of_an_intervals_log_probability_gives_its_variance():
    lower, upper = np.clip([*INTERVALS, (2, 2), (INF, INF)], -probit.UNBOUNDED, probit.UNBOUNDED).T
    curvature = jax.grad(jax.grad(lambda by, a, b: probit.log_interval(a - by, b - by)))
    *found, empty, beyond = jax.jit(jax.vmap(curvature))(0 * lower, lower, upper).tolist()
    variances = stats.truncnorm(*np.transpose(INTERVALS)).var()
    np.testing.assert_allclose(found, variances - 1, atol=2e-4)
    assert empty == 0
    assert np.isfinite(beyond)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("n_latents", [2, 5, 12])
def test_nominal_probabilities_sum_to_one_and_match_simulation(n_latents):
    rng = np.random.default_rng(0)
    means = rng.normal(0, 1.5, (6000, n_latents)) + rng.normal(0, 3, (6000, 1))
    probs = np.exp(jax.jit(probit.log_choices)(means))
    np.testing.assert_allclose(probs.sum(1), 1, atol=1e-6)
    np.testing.assert_allclose(probs[-50:], choice_probabilities(means[-50:]), rtol=1e-3, atol=1e-9)

    for row in range(5):
        z = means[row] + rng.standard_normal((200_000, n_latents))
        counts = np.bincount(np.where(z.max(1) > 0, 1 + z.argmax(1), 0), minlength=n_latents + 1)
        low, high = stats.binom(len(z), probs[row]).interval(1 - 1e-6)
        assert ((low <= counts) & (counts <= high)).all()


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_extreme_means_leave_nominal_gradients_finite(wide):
    with jax.enable_x64(wide):
        means = jnp.array([[60, -60, 0], [-60, -60, -60], [0, 0, 0], [60, 60, 60]], float)
        assert np.isfinite(jax.jit(jax.jacobian(probit.log_choices))(means)).all()
