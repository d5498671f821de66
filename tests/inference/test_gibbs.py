from dataclasses import replace
from functools import partial

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy import stats

import latentzoo as lz
from latentzoo.backend.marginal import RowLikelihood
from latentzoo.inference.estimation import pose
from latentzoo.inference.results import labels
from latentzoo.inference.sampling import collapsed, conditionals, gibbs
from latentzoo.inference.sampling.conditionals import Chain
from latentzoo.inference.sampling.modes import leading_runs, mode_search
from latentzoo.inference.sampling.target import whiten
from tests.monte_carlo import mean_and_error

pytestmark = pytest.mark.optimized

PRIORS = lz.MFAMDPriors(
    mean_scale=0.8, loading_scale=0.6, gap_scale=0.9, noise_shape=5, noise_rate=3
)
SMALL = pd.DataFrame(
    {
        "binary": [0, 1, None, 1, 0, 1, 1, 0, 1, 0],
        "ordinal": [0, 1, 2, 3, None, 1, 2, None, 0, 1],
        "nominal": ["a", "b", "c", None, "a", "b", "c", "a", None, "b"],
        "continuous": [None, 0.5, 1.5, 2.5, 0.1, None, 0.7, 0.9, 1.1, 0.3],
    }
)


def from_prior(key):
    """Everything but the data, for two classes, two traits and the five latents of `SMALL`."""
    keys, rows = iter(jax.random.split(key, 7)), len(SMALL)
    params = {
        "weights": jax.random.dirichlet(next(keys), jnp.full(2, 2.0)),
        "means": 0.8 * jax.random.normal(next(keys), (2, 5)),
        "loadings": 0.6 * jax.random.normal(next(keys), (2, 5, 2)),
        "thresholds": 0.9 * jnp.abs(jax.random.normal(next(keys), (2,))).cumsum(),
        "noise": jnp.sqrt(3 / jax.random.gamma(next(keys), 5.0, (1,))),
    }
    classes = jax.random.choice(next(keys), 2, (rows,), p=params["weights"])
    return params, classes, jax.random.normal(next(keys), (2, rows))


def answers(key, params, classes, traits):
    """The paper's rules: latent responses, and the codes that they give."""
    centres = params["means"][classes] + jnp.einsum(
        "nlt,tn->nl", params["loadings"][classes], traits
    )
    z = (
        centres + jnp.append(jnp.ones(4), params["noise"]) * jax.random.normal(key, centres.shape)
    ).T
    ordinal = (z[1] > jnp.append(0, params["thresholds"])[:, None]).sum(0)
    nominal = jnp.where(z[2:4].max(0) > 0, 1 + z[2:4].argmax(0), 0)
    return z, jnp.stack([z[0] > 0, ordinal, nominal, nominal, 0 * nominal]).astype(jnp.int32)


def features(params, classes, traits, z, codes):
    own = params["loadings"][classes[0]] @ traits[:, 0]
    of_rows = traits[:, :2], own, classes[:2], codes[:3, 1], z[:4, 1]
    first = jnp.concatenate([*params.values(), *of_rows], None)
    pairs = params["weights"][classes[:1]], own[:4] * codes[:4, 0], own[:4] * z[:4, 0]
    return jnp.concatenate([first, first**2, *pairs, (params["loadings"] ** 2).sum((1, 2))])


def full_conditionals(problem):
    def move(key, data, chain):
        state = gibbs.State(chain.params, chain[1:], jnp.ones(1), 0.0, 0.0, 0.0, 0, 0, key)
        state = gibbs.sweep(conditionals.Sizes.of(problem.program), None, data, state)
        return Chain(state.params, *state.rows)

    return move


def collapsed_move(problem):
    """Without the full conditionals, which would soon mend its errors in so small a table. It is
    whitened by the prior, around a point that has nothing to do with the data."""
    program, point = problem.program, jax.device_get(from_prior(jax.random.key(1))[0])
    alignment, family = problem.alignment(point), conditionals.Sizes.of(program)
    target, rule = whiten(problem.tempered(1e-9), alignment, point), problem.rule(0)
    unwhitening = np.linalg.pinv(target.whitening)

    def move(key, data, chain):
        codes = jnp.where(data.answered, data.codes, -1)[:3]
        codes = jnp.vstack([codes, jnp.where(data.answered[4], data.values, jnp.nan)]).T
        rows = program.as_rows(codes, jnp.ones(len(codes)), {}, gaps=True)
        chunks, (first, second) = jax.tree.map(lambda v: v[None], rows), jax.random.split(key)
        own = replace(target, likelihood=RowLikelihood(rule, chunks))
        prepared = collapsed.Collapsed(own, unwhitening, chunks)
        chain, _ = collapsed.move(first, prepared, data, chain, 0.3)
        return conditionals.draw_responses(second, family, data, chain)

    return move


def geweke_scores(move_for=full_conditionals, n_chains=4000, n_sweeps=25):
    """Chains that start at the prior, and alternate new data with a move, must stay at it."""
    responses = lz.Responses(SMALL)
    program = lz.MFAMD(2, 2, priors=PRIORS)._checked(responses)
    move = move_for(pose(program, responses, with_prior=True))
    template = gibbs.prepare(conditionals.Sizes.of(program), responses._codes)

    def sweep(latent, keys):
        z, codes = answers(keys[0], *latent)
        data = template._replace(
            codes=codes * template.answered, values=z[4:] * template.answered[4]
        )
        moved = move(keys[1], data, Chain(*latent, z))
        return moved[:3], features(*jax.tree.map(jnp.asarray, moved), codes)

    def chain(key):
        first, second, third = jax.random.split(key, 3)
        latent = jax.tree.map(lambda leaf: leaf, from_prior(first))  # orders the names as scan does
        _, path = jax.lax.scan(sweep, latent, jax.random.split(second, (n_sweeps, 2)))
        return path[n_sweeps // 5 :].mean(0) - features(*latent, *answers(third, *latent))

    keys = jax.random.split(jax.random.key(0), n_chains)
    changes = np.asarray(jax.jit(partial(jax.lax.map, chain, batch_size=100))(keys))
    return np.abs(changes.mean(0)) / changes.std(0) * np.sqrt(n_chains)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
@pytest.mark.parametrize("case", [(), (collapsed_move, 2000, 9)], ids=["conditionals", "collapsed"])
def test_gewekes_joint_distribution_test(case):
    assert geweke_scores(*case).max() < 4.5  # of 117 normal scores; chance is under 1 in 1,000


@pytest.mark.usefixtures("float64")
def test_a_winning_response_is_drawn_as_if_by_rejection():
    centres = np.array([[1.5, -1.0, 0.3], [-1.5, -2.0, -1.0], [7.0, 5.5, -3.0]])
    z = centres[:, None] + np.random.default_rng(0).standard_normal((3, 200_000, 3))
    nodes, winners = np.repeat([[0, 0, 1, 2], [0, 1, 1, 1]], 5000, axis=1)
    draw = jax.jit(collapsed._draw_largest)
    drawn = np.reshape(draw(jax.random.key(0), centres[:, None], nodes, winners[None]), (4, -1))
    for found, node, winner in zip(drawn, nodes[::5000], winners[::5000], strict=True):
        kept = z[node, (z[node].argmax(1) == winner) & (z[node, :, winner] > 0), winner]
        for power in (1, 2, 3):  # the draws lie on a few points, so only their moments can agree
            assert stats.ttest_ind(found**power, kept**power, equal_var=False).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_collapsed_move_is_left_out_where_it_is_costly_or_inaccurate(mixed, monkeypatch):
    def problem_of(model):
        return pose(model._checked(responses), responses, with_prior=True)

    responses = lz.Responses(mixed)
    assert not collapsed.is_affordable(problem_of(lz.MFAMD(1, 4)), np.inf)  # no shared grid
    runs = leading_runs(mode_search(problem := problem_of(lz.MFAMD(1, 1)), None).run())
    modes, moves = gibbs._prepare_modes(problem, runs)
    assert moves
    assert not collapsed.prepare(problem, modes._replace(level=-2), gibbs._respondents(problem))
    monkeypatch.setattr(gibbs, "_cost", lambda problem: 1e3)
    assert not gibbs._prepare_modes(problem, runs)[1]


@pytest.mark.exhaustive
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("broken", ["rescale_items", "draw_coefficients", "move_thresholds"])
def test_gewekes_test_fails_when_a_conditional_is_broken(broken, monkeypatch):
    right = getattr(conditionals, broken)

    def wrong(key, family, *rest):
        priors = replace(family.priors, mean_scale=1.2 * family.priors.mean_scale, gap_scale=1.2)
        return right(key, family._replace(priors=priors), *rest)

    monkeypatch.setattr(conditionals, broken, wrong)
    monkeypatch.setattr(
        gibbs, "_MOVES", [wrong if move is right else move for move in gibbs._MOVES]
    )
    assert geweke_scores().max() > 4.5


@pytest.mark.slow
def test_gibbs_and_nuts_agree(mixed):
    found = []
    for method, draws in [("nuts", 1000), ("gibbs", 2000)]:
        fit = lz.fit(lz.MFAMD(2, 1), mixed, method, chains=2, draws=draws)
        values = labels.as_vector(fit._program, fit._draws)
        assert fit.converged
        found.append(
            mean_and_error(np.concatenate([values, (values - values.mean((0, 1))) ** 2], -1))
        )
    (first, first_error), (second, second_error) = found
    assert (np.abs(first - second) < 4 * np.hypot(first_error, second_error)).all()


@pytest.mark.slow
def test_a_fit_tunes_its_steps_keeps_only_parameters_and_suits_arviz(mixed, mfamd_fit, tmp_path):
    fit = lz.fit(lz.MFAMD(2, 1), mixed, "gibbs", chains=2, draws=300, thin=2, starts=6)
    fit.save(tmp_path / "fit.nc")
    draws = lz.load(tmp_path / "fit.nc").to_arviz(posterior_predictive=True)
    assert 0.2 < draws.sample_stats["acceptance_rate"].mean() < 0.4
    assert draws.sample_stats["hmc_acceptance_rate"].mean() > 0.6
    assert set(draws.posterior.data_vars) == set(mfamd_fit.params)
    assert all(v.size <= 600 * 16 for v in [*fit._draws.values(), *fit._sample_stats.values()])
    table = fit.summary()
    assert (np.abs(table["mean"] - mfamd_fit.summary()["estimate"]) < 2 * table["sd"]).all()
    assert "means[1, fuel=wood]" in az.summary(draws).index
    replicated = draws.posterior_predictive["responses"].sel(item="income").mean("row")
    assert replicated.min() < mixed["income"].mean() < replicated.max()


@pytest.mark.slow
def test_the_kernel_runs_in_numpyros_mcmc_in_float32(mixed):
    model = lz.MFAMD(1, 1)
    settings = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(lz.GibbsKernel(model, mixed), num_warmup=200, num_samples=2000, **settings)
    mcmc.run(jax.random.key(0))
    means = mcmc.get_samples(group_by_chain=True)["means"][:, :, 0]
    assert means.dtype == "float32"
    wide = lz.fit(model, mixed, "gibbs", chains=2).to_arviz(log_likelihood=False).posterior
    (first, first_error), (second, second_error) = map(
        mean_and_error, [means, wide["means"][:, :, 0]]
    )
    assert (np.abs(first - second) < 4 * np.hypot(first_error, second_error)).all()


@pytest.mark.exhaustive
def test_frequencies_become_rows_and_fractional_weights_are_refused(mixed, compilations):
    counts = np.arange(len(mixed)) % 3
    with pytest.raises(ValueError, match=r"cannot take fractional or survey weights.*'hmc'"):
        lz.fit(lz.MFAMD(1, 0), lz.Responses(mixed.assign(w=counts + 0.5), weights="w"), "gibbs")
    assert not compilations
    tables = [
        lz.Responses(mixed.assign(n=counts), weights="n"),
        mixed.loc[mixed.index.repeat(counts)],
    ]
    first, second = (
        lz.fit(lz.MFAMD(1, 0), t, "gibbs", chains=1, draws=1000).summary() for t in tables
    )
    assert (np.abs(first["mean"] - second["mean"]) <= 0.5 * first["sd"]).all()
