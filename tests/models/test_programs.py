"""The NumPyro programs against brute force, against each other, and in NumPyro's own tools."""

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.contrib import funsor
from numpyro.infer import MCMC, NUTS, Predictive, Trace_ELBO
from numpyro.infer.util import log_density, log_likelihood
from numpyro.ops.pytree import PytreeTrace
from scipy import stats
from scipy.special import logsumexp

import latentzoo as lz
from benchmarks import transcription
from latentzoo.backend import tipping
from latentzoo.inference.problems.rows import as_rows
from latentzoo.inference.variational.guide import bounded_model, tipping_guide
from tests import oracles

pytestmark = pytest.mark.usefixtures("float64")

X = oracles.simulate_lta(0, 40, 6, 1, gaps=0.15)
MODELS = [lz.MLTA(2, 1), lz.MLTA(3, 2, "shared"), lz.MLTA(2, 1, "rasch"), lz.MLTA(2, 0), lz.LTA(2)]


def draw(model):
    """Parameters as the sample sites hold them, and in their full shapes."""
    family = model._checked(lz.Responses(X))
    params = handlers.seed(family.sample_parameters, 0)()
    params = {name: np.asarray(v) * (1 if name == "weights" else 0.5) for name, v in params.items()}
    return family, params, family.report(params)


def log_prior(params):
    weights = params["weights"]
    return (
        (stats.dirichlet(np.full(len(weights), 2)).logpdf(weights) if len(weights) > 1 else 0)
        + stats.norm(0, 3).logpdf(params["intercepts"]).sum()
        + stats.norm(0, 2).logpdf(params["slopes"]).sum()
    )


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_marginal_density_is_prior_times_weighted_likelihood(model):
    _, params, full = draw(model)
    counts = np.arange(len(X)) % 4
    program = model.numpyro_model(lz.Responses(pd.DataFrame(X).assign(n=counts), weights="n"))
    density = jax.jit(lambda at: log_density(program, (), {}, at)[0])(params)
    assert density == pytest.approx(
        log_prior(params) + counts @ oracles.mlta_rows(full, X), abs=0.01
    )


def test_the_joint_density_has_a_class_and_traits_for_each_row():
    model, rng = lz.MLTA(2, 2), np.random.default_rng(0)
    _, params, full = draw(model)
    classes, traits = rng.integers(2, size=len(X)), rng.standard_normal((len(X), 2))
    program = model.numpyro_model(X, marginal=False)
    density, _ = log_density(program, (), {}, params | {"class": classes, "traits": traits})
    joint = oracles.mlta_joint(full, X, traits, stats.norm.logpdf(traits).sum(1))
    rows = np.arange(len(X))
    assert density == pytest.approx(log_prior(params) + joint[classes, rows, rows].sum())


@pytest.mark.slow
def test_numpyro_can_enumerate_the_classes(survey, lca_fit):
    sites = lca_fit._program.sites(lca_fit._estimate)
    joint = funsor.enum(lca_fit.model.numpyro_model(survey, marginal=False), -2)
    enumerated, _ = funsor.log_density(joint, (), {}, sites)
    summed, _ = log_density(lca_fit.model.numpyro_model(survey), (), {}, sites)
    # A flat Dirichlet on k levels has density (k - 1)!.
    prior = stats.dirichlet([2, 2]).logpdf(sites["weights"]) + 2 * np.log(2 * 6 * 2)
    expected = prior + logsumexp(oracles.lca_joint(lca_fit.params, survey), axis=0).sum()
    assert [enumerated, summed] == pytest.approx([expected, expected])


@pytest.mark.parametrize("marginal", [True, False])
def test_predictive_simulates_the_answers(marginal):
    model = lz.MLTA(2, 1)
    _, params, full = draw(model)
    samples = {name: np.repeat(values[None], 500, axis=0) for name, values in params.items()}
    program = model.numpyro_model(X, marginal=marginal)
    codes = np.asarray(Predictive(program, samples)(jax.random.key(0))["responses"])
    assert codes.shape == (500, *X.shape)
    pair = np.array([[1, 0, np.nan, np.nan, np.nan, np.nan]])
    hits = ((codes[..., 0] == 1) & (codes[..., 1] == 0)).ravel()
    chance = np.exp(oracles.mlta_rows(full, pair)[0])
    assert stats.binomtest(hits.sum(), hits.size, chance).pvalue > 1e-4


@pytest.mark.slow
def test_the_model_runs_in_a_users_own_float32_sampler():
    with jax.enable_x64(False):
        program = lz.LTA(1).numpyro_model(X)
        mcmc = MCMC(NUTS(program), num_warmup=30, num_samples=5, progress_bar=False)
        mcmc.run(jax.random.key(0))
        samples = mcmc.get_samples()
        terms = log_likelihood(program, samples)["responses"]
    last = {name: np.asarray(values[-1], float) for name, values in samples.items()}
    expected = oracles.mlta_rows(last | {"weights": [1]}, X)
    np.testing.assert_allclose(terms[-1], expected, atol=1e-3)

    # While that sampler lives, JAX remembers its arrays as float32. A fit must not share them.
    fit = lz.fit(lz.LTA(1), X)
    assert fit.log_likelihood == pytest.approx(oracles.mlta_rows(fit.params, X).sum(), abs=0.05)


@pytest.mark.parametrize("model", MODELS[:3], ids=repr)
def test_numpyros_elbo_of_the_guide_is_the_bound_for_every_key(model):
    family, params, full = draw(model)
    rows = as_rows(family, lz.Responses(np.vstack([X, X[:9]]))._patterns)

    @jax.jit
    @jax.value_and_grad
    def elbo(at, key):
        return -Trace_ELBO().loss(key, {}, bounded_model, tipping_guide, family, at, rows)

    def closed_form(at):
        estimate = transcription.Estimate(**family.report(at))
        return transcription.bound(np.vstack([X, X[:9]]), estimate)

    step = 1e-5 * np.random.default_rng(0).standard_normal(params["intercepts"].shape)
    up, down = (closed_form(params | {"intercepts": full["intercepts"] + s}) for s in (step, -step))
    for seed in range(4):
        value, gradient = elbo(params, jax.random.key(seed))
        assert value == pytest.approx(closed_form(params), abs=1e-5)
        assert (gradient["intercepts"] * step).sum() == pytest.approx((up - down) / 2, rel=1e-3)
    ours = rows.weights @ tipping.row_bounds(family, params, rows)
    assert ours == pytest.approx(closed_form(params), abs=1e-8)


@pytest.mark.parametrize("model", [lz.LCA(2), lz.HierarchicalMixture(2, 2), lz.LLS(2)], ids=repr)
def test_two_traces_of_a_model_compare_equal_as_arviz_needs(model):
    frame = pd.DataFrame(X).assign(n=2)
    roles = {"case": "who"} if isinstance(model, lz.HierarchicalMixture) else {}
    frame = frame.assign(who=frame.index // 4) if roles else frame
    program = model.numpyro_model(lz.Responses(frame, weights="n", **roles))

    def layout():
        seeded = numpyro.handlers.seed(program, 0)
        return jax.eval_shape(lambda: PytreeTrace(numpyro.handlers.trace(seeded).get_trace()))

    assert layout().trace["responses"]["scale"] is layout().trace["responses"]["scale"]
