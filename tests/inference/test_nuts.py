import arviz as az
import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import latentzoo as lz
from latentzoo.inference.draws import stack
from latentzoo.inference.estimation import pose
from latentzoo.inference.sampling.diagnostics import diagnose, diagnose_trajectories
from tests import oracles
from tests.monte_carlo import mean_and_error

pytestmark = pytest.mark.optimized


@pytest.mark.parametrize("method", ["hmc", "nuts"])
def test_one_class_has_the_conjugate_posterior(survey, method):
    priors = lz.LCAPriors(prob_concentration=3)
    fit = lz.fit(lz.LCA(1, priors=priors), survey[:40], method=method, chains=2)
    exact = stats.dirichlet(3 + survey["band"][:40].value_counts()[[1, 2, 5, 9]])
    found = fit.to_arviz(log_likelihood=False)
    assert ("tree_depth" in found.sample_stats) == (method == "nuts")
    probs = found.posterior["probs"].sel({"class": 0})
    draws = probs.sel(response=[f"band={level}" for level in (1, 2, 5, 9)]).to_numpy()
    for values, expected in [(draws, exact.mean()), ((draws - exact.mean()) ** 2, exact.var())]:
        mean, error = mean_and_error(values)
        assert (np.abs(mean - expected) < 4 * error).all()


@pytest.mark.exhaustive
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["hmc", "nuts"])
def test_fixing_the_rotation_leaves_the_posterior_as_plain_numpyro_finds_it(method):
    model = lz.LTA(2, priors=lz.MLTAPriors(slope_scale=1))
    x = oracles.simulate_lta(0, 150, 6, 2)
    ours = lz.fit(model, x, method=method, chains=2, draws=2000).to_arviz(log_likelihood=False)
    mcmc = MCMC(NUTS(model.numpyro_model(x)), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))

    def invariants(draws):
        slopes = np.asarray(draws["slopes"])[:, :, 0]
        products = (slopes @ slopes.mT)[..., *np.triu_indices(6)]
        smaller = np.linalg.eigvalsh(slopes.mT @ slopes)[..., :1]
        return np.concatenate([products, smaller, np.asarray(draws["intercepts"])[:, :, 0]], -1)

    mean, error = mean_and_error(invariants(ours.posterior))
    plain, plain_error = mean_and_error(invariants(mcmc.get_samples(group_by_chain=True)))
    assert (np.abs(mean - plain) < 4 * np.hypot(error, plain_error)).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("data", ["votes", "votes_ab"])
def test_the_votes_mix_with_default_settings(data, request):
    fit = lz.fit(lz.MLTA(2, 1), request.getfixturevalue(data), method="nuts")
    draws = fit.to_arviz(log_likelihood=False)
    assert fit.converged
    for name in fit.params:
        assert az.rhat(draws)[name].max() <= 1.01
        assert az.ess(draws, method="bulk")[name].min() >= 400


@pytest.mark.parametrize("slopes", ["free", "shared"])
def test_alignment_undoes_any_relabelling_and_rotation(slopes):
    rng = np.random.default_rng(0)
    responses = lz.Responses(np.eye(8))
    problem = pose(lz.MLTA(3, 2, slopes)._checked(responses), responses)
    n_sets = 3 if slopes == "free" else 1
    mode = {
        "weights": np.array([0.3, 0.4, 0.3]),
        "intercepts": rng.standard_normal((3, 8)),
        "slopes": rng.standard_normal((n_sets, 8, 2)),
    }

    def scrambled():
        order, turns = rng.permutation(3), np.linalg.qr(rng.standard_normal((n_sets, 2, 2))).Q
        turned = mode | {"slopes": mode["slopes"] @ turns}
        return {
            name: values[order] if len(values) > 1 else values for name, values in turned.items()
        }

    draws, mean = problem.alignment(mode).posterior(
        stack([stack([scrambled() for _ in range(30)])]), mode
    )
    assert mean["weights"][0] == pytest.approx(0.4)
    for name, values in draws.items():
        np.testing.assert_allclose(values - mean[name], 0, atol=1e-10)


def test_chains_that_disagree_or_diverge_are_not_called_converged():
    good = np.random.default_rng(0).standard_normal((4, 1000, 1))
    calm = {"diverging": np.zeros((4, 1000), bool), "n_steps": np.full((4, 1000), 7)}
    assert diagnose({"weights": good}) == diagnose_trajectories(calm, 10) == (True, [])
    assert not diagnose({"weights": good + np.arange(4)[:, None, None]})[0]
    converged, messages = diagnose_trajectories(calm | {"diverging": good[..., 0] > 1}, 10)
    assert not converged
    assert "transitions diverged" in messages[-1]
