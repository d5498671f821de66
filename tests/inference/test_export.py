import os
import subprocess
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import logsumexp

import latentzoo as lz
from tests import oracles


@pytest.fixture(scope="module")
def draws(lca_posterior):
    return lca_posterior.to_arviz(posterior_predictive=True)


def test_the_groups_carry_the_users_names(draws, survey):
    assert draws.posterior["probs"].dims == ("chain", "draw", "class", "response")
    assert draws.observed_data["item"].to_numpy().tolist() == list(survey)
    assert (np.isnan(draws.observed_data["responses"]) == survey.isna()).all()
    assert {"diverging", "energy", "n_steps", "step_size"} <= set(draws.sample_stats.data_vars)
    assert "probs[1, pet=cat]" in az.summary(draws).index


def test_the_pointwise_log_likelihood_is_marginal(draws, survey):
    one = {"chain": 1, "draw": 17}
    expected = logsumexp(oracles.lca_joint(draws.posterior.isel(one), survey), axis=0)
    np.testing.assert_allclose(draws.log_likelihood["responses"].isel(one), expected)


def test_predictions_average_over_the_draws(draws, survey, lca_posterior):
    terms = draws.log_likelihood["responses"].to_numpy()
    np.testing.assert_allclose(lca_posterior.score_samples(), logsumexp(terms, (0, 1), 1 / 800))
    mean = draws.posterior["probs"].mean(["chain", "draw"])
    np.testing.assert_allclose(lca_posterior.params["probs"], mean)


def test_replicated_data_follow_each_draw(draws):
    posterior = draws.posterior
    expected = (posterior["weights"] * posterior["probs"].sel(response="votes=yes")).sum("class")
    shares = draws.posterior_predictive["responses"].sel(item="votes").mean("row")
    z = (shares - expected) / np.sqrt(expected * (1 - expected) / 600)
    assert abs(z.mean()) < 4 / np.sqrt(z.size)
    assert abs(z.std() - 1) < 4 / np.sqrt(2 * z.size)


@pytest.mark.slow
def test_loo_is_close_to_aic_and_prefers_the_true_model(draws, survey, lca_fit):
    loo = az.loo(draws)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        -lca_fit.aic / 2, abs=3
    )
    single = lz.fit(lz.LCA(1), survey, method="hmc", chains=2, warmup=200, draws=200)
    assert az.compare({"one": single.to_arviz(), "two": draws}).index[0] == "two"


def test_the_trace_plot_draws_every_chain(draws):
    az.plot_trace(draws, var_names=["weights"])
    lengths = [len(line.get_xdata()) for axes in plt.gcf().axes for line in axes.lines]
    plt.close("all")
    assert lengths.count(400) == 4


def test_a_frequency_weight_is_that_many_observations(survey):
    counts = np.arange(len(survey)) % 3
    fit = lz.fit(lz.LCA(2), lz.Responses(survey.assign(n=counts), weights="n"))
    terms = fit.to_arviz().log_likelihood["responses"]
    assert terms.shape == (1, 1, counts.sum())
    assert terms.sum() == pytest.approx(fit.log_likelihood)


def test_arviz_is_imported_quietly_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    code = "from latentzoo.inference.psis import imported_arviz; print(imported_arviz().__name__)"
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file" / "cache")}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.stdout == "arviz\n"
    assert "FutureWarning" not in done.stderr
