"""MCLT under each method."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS

import latentzoo as lz
from benchmarks import simulations, transcription_mclt
from latentzoo.backend import tipping
from latentzoo.inference.draws import unstack
from latentzoo.inference.estimation import pose
from latentzoo.inference.optimize.optimizer import Start
from latentzoo.inference.variational import vem
from latentzoo.inference.variational.vem import VariationalEM
from tests import oracles, oracles_mclt
from tests.monte_carlo import mean_and_error

pytestmark = pytest.mark.optimized

em_step = jax.jit(vem.em_step, static_argnums=0)


@pytest.fixture(scope="module")
def gappy():
    rng = np.random.default_rng(0)
    x, _ = simulations.draw(rng, simulations.PAPER, 200)
    return np.where(rng.random(x.shape) < 0.1, np.nan, x)


@pytest.mark.exhaustive
@pytest.mark.parametrize("structure", lz.MCLT.STRUCTURES)
@pytest.mark.usefixtures("float64")
def test_vem_never_falls_and_ends_with_the_structure(gappy, structure):
    model, responses = lz.MCLT(3, 2, structure), lz.Responses(gappy)
    problem = pose(model._checked(responses), responses)
    tuning, rows, params = problem.tuning, problem.rows, problem.starts().fresh(0)
    runs = VariationalEM(tuning, rows).maximize_all([Start(params, steps, 0) for steps in (5, 40)])
    true = [transcription_mclt.bound(gappy, oracles_mclt.estimate(run.params), 50) for run in runs]
    assert true[1] > true[0] > runs[0].value - 1e-3
    assert true[1] > runs[1].value - 1e-3

    moments = tipping.prior_moments(tipping.Logistic.of(problem.program, params, rows))[None]
    bounds, given = [], (rows.take(None), tuning.constraints)
    for _ in range(100):
        bound, params, moments = em_step(tuning.unconstrained, params, moments, *given)
        bounds.append(bound)
    assert np.diff(bounds).min() > 0

    fit = lz.fit(model, responses, method="vem", starts=1)
    oracles_mclt.assert_structure(structure, fit.params["covariances"].to_numpy())
    independent = transcription_mclt.bound(gappy, oracles_mclt.estimate(fit.params), 50)
    assert fit.bound == pytest.approx(independent, abs=0.02)

    # A wrong M step can still rise, but it ends where other weights would do better.
    for factors in 1 + 0.05 * np.vstack([np.eye(3), -np.eye(3)]):
        weights = fit.params["weights"] * factors
        moved = oracles_mclt.estimate(fit.params.assign(weights=weights / weights.sum()))
        assert transcription_mclt.bound(gappy, moved, 50) < independent


def test_vem_is_at_least_as_high_as_the_transcription():
    rng = np.random.default_rng(1)
    x, _ = simulations.draw(rng, simulations.PAPER, 200)
    starts = [transcription_mclt.random_start(rng, 3, 20, 2) for _ in range(3)]
    plain = max(transcription_mclt.fit(x, start, "VVI")[0] for start in starts)
    assert lz.fit(lz.MCLT(3, 2, "VVI"), x, method="vem", starts=8).bound > plain - 0.05


@pytest.mark.slow
def test_ml_finds_a_maximum_of_the_true_likelihood(mclt_fit, clusters):
    x, params = clusters[0].to_numpy(), mclt_fit.params
    oracles_mclt.assert_structure("EVI", params["covariances"].to_numpy())
    height = oracles_mclt.rows(params, x, 61).sum()
    assert mclt_fit.log_likelihood == pytest.approx(height, abs=0.03)
    assert height > oracles_mclt.rows(simulations.PAPER._asdict(), x, 61).sum()
    rng = np.random.default_rng(0)
    for name in ("slopes", "means"):
        step = 0.02 * rng.standard_normal(params[name].shape)
        for moved in (params[name] + step, params[name] - step):
            assert oracles_mclt.rows(params.assign({name: moved}), x, 61).sum() < height


@pytest.mark.slow
def test_equivalent_structures_reach_one_likelihood_and_weights_count_rows(mclt_fit, clusters):
    doubled = lz.Responses(clusters[0].assign(n=2), weights="n")
    fit = lz.fit(lz.MCLT(2, 2, "EEV"), doubled, starts=6)
    oracles_mclt.assert_structure("EEV", fit.params["covariances"].to_numpy())
    assert fit.log_likelihood == pytest.approx(2 * mclt_fit.log_likelihood, abs=0.1)
    assert fit.n_parameters == mclt_fit.n_parameters


@pytest.mark.slow
def test_a_collapsing_covariance_is_held_at_the_floor():
    x = np.random.default_rng(0).random((200, 20)) < np.linspace(0.1, 0.9, 20)  # no trait at all
    with pytest.warns(lz.LatentZooWarning, match="collapsed.*floor of 0.0001"):
        fit = lz.fit(lz.MCLT(1, 1), x, method="vem")
    assert 0.99e-4 < fit.params["covariances"].item() < 3e-4


def test_rows_are_scored_in_their_own_block_or_a_new_one(block_fit, panel):
    params, frame = block_fit.params, panel[0].iloc[[0, 50, -1]]
    x = frame.drop(columns="judge").to_numpy()
    means, variances = params["block_means"].to_series(), params["block_variances"].to_series()
    expected = [
        oracles_mclt.rows(params, row[None], effect=(means[judge], variances[judge]))[0]
        for row, judge in zip(x, frame["judge"], strict=True)
    ]
    np.testing.assert_allclose(block_fit.score_samples(frame), expected, atol=0.01)

    new = oracles_mclt.rows(params, x, effect=(means.mean(), variances.mean() + means.var(ddof=0)))
    np.testing.assert_allclose(block_fit.score_samples(frame.assign(judge="new")), new, atol=0.01)
    with pytest.warns(lz.LatentZooWarning, match="lack the column 'judge'"):
        np.testing.assert_allclose(block_fit.score_samples(x), new, atol=0.01)
    assert set(block_fit.simulate(50)["judge"]) <= set(means.index)


@pytest.mark.exhaustive
@pytest.mark.parametrize("effect", [1, 0])
def test_the_block_model_wins_only_where_there_is_a_block_effect(effect):
    frame, truth = simulations.panel(0, [20] * 120, 40, effect)
    data = lz.Responses(frame, case="judge")
    plain, blocked = (
        lz.fit(lz.MCLT(2, 2, "VII", block_effect), data, method="vem", starts=3)
        for block_effect in (False, True)
    )
    assert (blocked.bic < plain.bic) == bool(effect)
    if effect:  # 20 rows of deviation 0.6, each measured within about 0.5, allow at best 0.985
        assert blocked.params["block_means"].to_series().corr(truth) > 0.95


@pytest.mark.exhaustive
def test_the_votes_beat_the_papers_bic_and_list_the_party_split(votes_ab):
    party = lz.load_dataset("house_votes")["party"]
    fit = lz.fit(lz.MCLT(2, 5, "EVI"), votes_ab, method="vem")
    assert lz.paper_bic(fit) == pytest.approx(155 * np.log(435) - 2 * fit.log_likelihood)
    assert lz.paper_bic(fit) <= 9597
    qmc = oracles_mclt.rows(fit.params, oracles.binary(votes_ab), 2**19).sum()
    assert fit.log_likelihood == pytest.approx(qmc, abs=0.5)

    x = oracles.binary(votes_ab)
    estimates = [oracles_mclt.estimate(optimum) for optimum in unstack(fit._optima)]
    partitions = [transcription_mclt.log_joint(x, each, 5).argmax(0) for each in estimates]
    number = int(np.argmax([lz.adjusted_rand_index(each, party) for each in partitions]))
    split = fit.at_optimum(number)
    assert np.abs(fit.optima["objective"] - split.bound).min() < 0.5

    # The paper's index is 0.64. How near that another fit must come is a matter of sampling error.
    classes, labels = split.predict().to_numpy(), party.to_numpy()
    samples = np.random.default_rng(0).integers(435, size=(200, 435))
    error = np.std([lz.adjusted_rand_index(classes[rows], labels[rows]) for rows in samples])
    assert lz.adjusted_rand_index(split, party) > 0.64 - 2 * error


@pytest.mark.exhaustive
def test_svi_reaches_the_bound_of_vem_with_the_structure(gappy):
    fit, other = (
        lz.fit(lz.MCLT(3, 2, "VEV"), gappy, method, starts=6) for method in ("svi", "vem")
    )
    oracles_mclt.assert_structure("VEV", fit.params["covariances"].to_numpy())
    independent = transcription_mclt.bound(gappy, oracles_mclt.estimate(fit.params))
    assert fit.bound == pytest.approx(independent, abs=0.02)
    assert fit.bound > other.bound - 0.05


@pytest.mark.exhaustive
def test_six_traits_are_integrated_accurately():
    x = oracles.simulate_lta(0, 120, 14, 6, gaps=0.1)
    fit = lz.fit(lz.MCLT(2, 6, "VVE"), x, method="vem", starts=2)
    assert fit.log_likelihood == pytest.approx(oracles_mclt.rows(fit.params, x).sum(), abs=0.1)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("float64")
def test_nuts_keeps_the_structure_and_agrees_with_plain_numpyro():
    model = lz.MCLT(2, 2, "EVI", priors=lz.MCLTPriors(slope_scale=1, mean_scale=1))
    x = pd.DataFrame(oracles.simulate_lta(0, 60, 5, 2))
    fit = lz.fit(model, x, method="hmc", chains=2, warmup=300, draws=700, starts=4)
    ours = fit.to_arviz(log_likelihood=False).posterior
    for matrices in (fit.params["covariances"], ours["covariances"][1, 9]):
        oracles_mclt.assert_structure("EVI", matrices.to_numpy())
    mcmc = MCMC(NUTS(model.numpyro_model(x)), num_warmup=300, num_samples=1200, progress_bar=False)
    mcmc.run(jax.random.key(0))

    def invariants(draws):
        weights, slopes, means, covariances = oracles_mclt.estimate(draws)
        logits = np.einsum("...g,...gd,...md->...m", weights, means, slopes)
        spread = np.einsum("...g,...md,...gde,...ne->...mn", weights, slopes, covariances, slopes)
        return np.concatenate([logits, spread[..., *np.triu_indices(5)]], -1)

    mean, error = mean_and_error(invariants(ours))
    plain, plain_error = mean_and_error(invariants(mcmc.get_samples(group_by_chain=True)))
    assert (np.abs(mean - plain) < 4 * np.hypot(error, plain_error)).all()
