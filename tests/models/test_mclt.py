"""MCLT's NumPyro programs, its axes, and what it refuses."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import Predictive, Trace_ELBO
from numpyro.infer.util import log_likelihood
from scipy import stats
from scipy.special import log_expit

import latentzoo as lz
from benchmarks import simulations, transcription_mclt
from latentzoo.inference.draws import stack, unstack
from latentzoo.inference.problems.rows import as_rows
from latentzoo.inference.registry import tuning_for
from latentzoo.inference.tuning.canonical_axes import CanonicalAxes
from latentzoo.inference.variational.guide import bounded_model, tipping_guide
from latentzoo.models.contrasts import in_basis
from tests import oracles, oracles_mclt

pytestmark = pytest.mark.usefixtures("float64")

X = oracles.simulate_lta(0, 40, 6, 1, gaps=0.15)
PRIORS = lz.MCLTPriors(slope_scale=0.7, mean_scale=1, volume_scale=0.5, shape_scale=0.5)


def draw(model, data=X):
    """The family, and a draw of its sample sites with the parameters that they give."""
    family = model._checked(lz.Responses(data) if data is X else data)
    with handlers.trace() as trace, handlers.seed(rng_seed=0):
        params = jax.tree.map(np.asarray, family.sample_parameters())
    params = {name: params[name] for name in family.names}
    free = [site for site in trace.values() if site.get("is_observed") is False]
    return family, {site["name"]: site["value"] for site in free}, params


@pytest.mark.parametrize("structure", lz.MCLT.STRUCTURES)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_any_draw_has_the_structure_in_canonical_axes_however_it_was_turned(structure, n_classes):
    family, _, params = draw(lz.MCLT(n_classes, 3, structure, priors=PRIORS))
    orient, tuning = (
        partial(CanonicalAxes.of(family.model).orient, reference=None),
        tuning_for(family),
    )
    canonical = orient(params)
    oracles_mclt.assert_structure(structure, canonical["covariances"])
    for invariant in (
        lambda p: p["means"] @ p["slopes"].T,
        lambda p: p["slopes"] @ p["covariances"] @ p["slopes"].T,
    ):
        np.testing.assert_allclose(invariant(canonical), invariant(params), atol=1e-8)

    basis = 3 * stats.ortho_group.rvs(3, random_state=0)
    for these in unstack(orient(stack([in_basis(params, basis)]))):
        for name, values in canonical.items():
            np.testing.assert_allclose(these[name], values, atol=1e-7)
    back = orient(tuning.from_free(tuning.to_free(params)))
    np.testing.assert_allclose(back["covariances"], canonical["covariances"], atol=1e-6)


@pytest.mark.slow
def test_the_marginal_and_joint_programs_match_brute_force():
    model, rng = lz.MCLT(3, 2, "VEV", priors=PRIORS), np.random.default_rng(0)
    _, sites, params = draw(model)
    terms = log_likelihood(model.numpyro_model(X), sites, batch_ndims=0)["responses"]
    np.testing.assert_allclose(terms, oracles_mclt.rows(params, X), atol=1e-4)

    classes, traits = rng.integers(3, size=len(X)), rng.standard_normal((len(X), 2))
    latents = sites | {"class": classes, "traits": traits}
    trace = handlers.trace(handlers.substitute(model.numpyro_model(X, marginal=False), latents))
    ours = sum(
        site["fn"].log_prob(site["value"])
        for name, site in trace.get_trace().items()
        if name in ("class", "traits", "responses")
    )
    expected = np.nansum(log_expit((2 * X - 1) * (traits @ params["slopes"].T)), axis=1)
    for row, g in enumerate(classes):
        normal = stats.multivariate_normal(params["means"][g], params["covariances"][g])
        expected[row] += np.log(params["weights"][g]) + normal.logpdf(traits[row])
    np.testing.assert_allclose(ours, expected)


@pytest.mark.parametrize("marginal", [True, False])
def test_predictive_simulates_each_row_in_its_own_block(marginal):
    data = lz.Responses(pd.DataFrame(X).assign(b=np.arange(len(X)) % 2), case="b")
    model = lz.MCLT(2, 1, block_effect=True, priors=PRIORS)
    _, sites, params = draw(model, data)
    samples = {name: np.repeat(values[None], 500, axis=0) for name, values in sites.items()}
    program = model.numpyro_model(data, marginal=marginal)
    codes = np.asarray(Predictive(program, samples)(jax.random.key(0))["responses"])
    pair = np.array([[1, 0, np.nan, np.nan, np.nan, np.nan]])
    for block in (0, 1):
        hits = (codes[:, block::2, :2] == [1, 0]).all(-1)
        effect = params["block_means"][block], params["block_variances"][block]
        chance = np.exp(oracles_mclt.rows(params, pair, effect=effect)[0])
        assert stats.binomtest(hits.sum(), hits.size, chance).pvalue > 1e-4


def test_the_joint_density_of_answers_with_a_block_effect():
    data = lz.Responses(pd.DataFrame(X).assign(b=np.arange(len(X)) % 2), case="b")
    model, traits = (
        lz.MCLT(2, 1, block_effect=True),
        np.random.default_rng(0).normal(size=(len(X), 2)),
    )
    _, sites, params = draw(model, data)
    latents = sites | {"class": np.zeros(len(X), int), "traits": traits}
    terms = log_likelihood(model.numpyro_model(data, marginal=False), latents, batch_ndims=0)
    logits = traits @ np.column_stack([params["slopes"], params["block_slopes"]]).T
    np.testing.assert_allclose(
        terms["responses"], np.nansum(log_expit((2 * X - 1) * logits), axis=1)
    )


def test_numpyros_elbo_of_the_guide_is_the_bound_for_every_key():
    family, _, params = draw(lz.MCLT(2, 2, priors=PRIORS))
    rows = as_rows(family, lz.Responses(X)._patterns)

    @jax.jit
    def elbo(key, at):
        return -Trace_ELBO().loss(key, {}, bounded_model, tipping_guide, family, at, rows)

    expected = transcription_mclt.bound(X, oracles_mclt.estimate(params))
    for seed in range(3):
        assert elbo(jax.random.key(seed), params) == pytest.approx(expected, abs=1e-5)


def test_an_unknown_structure_is_refused_with_the_valid_ones():
    with pytest.raises(ValueError, match=r"'evi'.*Did you mean 'EVI'.*'EII', 'VII'.*'VVV'"):
        lz.MCLT(2, 2, "evi")


def test_data_that_the_model_cannot_take_are_refused_with_the_cause(survey):
    frame, _ = simulations.panel(0, [10, 10], 4)
    items, blocked = frame.drop(columns="judge"), lz.MCLT(2, 1, block_effect=True)
    for model, data, message in [
        (blocked, survey, "A block effect is for binary items"),
        (lz.MCLT(2, 4), items, "n_traits=4 needs more than the 4 item"),
        (blocked, items, r"needs to know each row's block.*case="),
        (blocked, lz.Responses(frame.assign(judge="A"), case="judge"), "at least two blocks"),
        (
            blocked,
            lz.Responses(frame.assign(judge=frame["judge"].drop(3)), case="judge"),
            r"empty in row\(s\) 3",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            lz.fit(model, data)
