import numpy as np
import pytest

import latentzoo as lz
from benchmarks import scale
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.variational import gaussian, svi
from tests import oracles, surveys


@pytest.mark.parametrize(("model", "rival"), [(lz.MLTA(2, 1), "vem"), (lz.LCA(2), "ml")], ids=repr)
@pytest.mark.slow
def test_svi_reaches_the_same_optimum(votes, model, rival):
    fit, other = lz.fit(model, votes, method="svi"), lz.fit(model, votes, method=rival)
    assert fit.converged
    assert fit.bound == pytest.approx(other.bound or other.log_likelihood, abs=0.05)
    assert (fit.predict() == other.predict()).mean() > 0.99


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("batch_size", [None, 64])
@pytest.mark.slow
def test_the_gradient_steps_get_there_without_help_from_em(votes, batch_size):
    target = lz.fit(lz.LTA(1), votes, method="vem")
    problem = target._problem()
    objective = Objective(problem.tuning, problem.bound())
    far = {"weights": np.ones(1), "intercepts": np.zeros((1, 16)), "slopes": np.ones((1, 16, 1))}
    run = svi.ascend(problem, objective, far, batch_size, 10_000, 0.01)
    assert run.converged
    assert run.value == pytest.approx(target.bound, abs=0.05)


@pytest.mark.exhaustive
@pytest.mark.optimized
def test_long_rounds_of_minibatches_come_to_rest():
    x = scale.answers(300_000, with_trait=False)
    fit = lz.fit(lz.LCA(5), x, method="svi", batch_size=64)  # as many steps as for 5 million rows
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(lz.fit(lz.LCA(5), x).log_likelihood, abs=0.05)


@pytest.mark.exhaustive
@pytest.mark.optimized
def test_a_long_table_goes_in_minibatches():
    rng = np.random.default_rng(0)
    intercepts, slopes = rng.normal(0, 1.2, (2, 24)), rng.normal(0, 1, (2, 24, 1))
    x = oracles.simulate_mlta(0, 40_000, [0.7, 0.3], intercepts, slopes)
    fit = lz.fit(lz.MLTA(2, 1), x, method="svi", starts=6)
    assert fit.converged
    assert fit.bound == pytest.approx(lz.fit(fit.model, x, method="vem", starts=6).bound, abs=0.5)


@pytest.mark.slow
def test_the_gaussian_guide_recovers_a_conjugate_posterior(votes):
    fit = lz.fit(lz.LCA(1), votes, method="svi", draws=4000)
    yes, no = 1 + votes.isin(["y"]).sum(), 1 + votes.isin(["n"]).sum()
    mean = yes / (yes + no)
    deviation = np.sqrt(mean * (1 - mean) / (yes + no + 1))
    table = fit.summary().filter(like="=y]", axis=0)
    assert fit.converged
    assert np.abs((table["mean"].to_numpy() - mean) / deviation).max() < 0.25
    np.testing.assert_allclose(table["sd"], deviation, rtol=0.15)


@pytest.mark.exhaustive
def test_the_gaussian_guide_agrees_with_nuts_on_a_skewed_posterior(votes):
    fit = lz.fit(lz.LTA(1), votes, method="svi", draws=500)
    table, truth = (
        own.summary().iloc[1:] for own in (fit, lz.fit(lz.LTA(1), votes, "hmc", chains=2))
    )
    assert (np.abs(table["mean"] - truth["mean"]) < 0.5 * truth["sd"]).all()
    np.testing.assert_allclose(table["sd"], truth["sd"], rtol=0.25)
    assert fit.to_arviz().posterior["slopes"].shape == (1, 500, 1, 16, 1)


@pytest.mark.slow
def test_draws_describe_the_true_posterior_and_not_the_bound(tmp_path):
    table = surveys.one_trait(3000, 6)
    fit, best = lz.fit(lz.LTA(1), table, "svi", draws=1000), lz.fit(lz.LTA(1), table)
    slopes, errors = fit.params["slopes"], lz.standard_errors(best)["slopes"]
    assert (abs(slopes - best.params["slopes"]) < 0.3 * errors).all()
    np.testing.assert_allclose(lz.standard_errors(fit)["slopes"], errors, rtol=0.12)
    shrunk = lz.fit(lz.LTA(1), table, "vem")
    assert fit.bound == pytest.approx(shrunk.bound, abs=0.1)
    with pytest.warns(lz.LatentZooWarning, match="estimates themselves are shrunk"):
        sandwich, jackknife = (lz.standard_errors(shrunk, m) for m in ("sandwich", "jackknife"))
    np.testing.assert_allclose(sandwich["slopes"], jackknife["slopes"], rtol=0.02)
    fit.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").pareto_k == fit.pareto_k < 0.7


@pytest.mark.slow
def test_a_posterior_that_is_far_from_normal_brings_a_warning(votes):
    with pytest.warns(lz.LatentZooWarning, match="Pareto's k is"):
        assert lz.fit(lz.LCA(6), votes, "svi", draws=200, starts=4).pareto_k > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 32])
def test_a_model_too_large_to_whiten_still_gets_draws(monkeypatch, batch_size):
    monkeypatch.setattr(gaussian, "MOST_WHITENED", 0)
    table = surveys.one_trait(3000, 6)
    fit = lz.fit(lz.LTA(1), table, "svi", draws=200, batch_size=batch_size)
    assert fit.params["slopes"].mean() == pytest.approx(2, abs=0.15)
