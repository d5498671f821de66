import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats
from scipy.optimize import minimize
from scipy.special import softmax

import latentzoo as lz
from benchmarks.households import at_truth
from latentzoo.backend import adaptive
from latentzoo.backend.quadrature import Quadrature
from latentzoo.inference.optimize.search import default_starts
from latentzoo.inference.registry import tuning_for
from latentzoo.inference.results import labels
from tests import oracles, oracles_mixed


def test_items_become_latents_in_column_order(mfamd_fit):
    params = mfamd_fit.params
    assert params["latent"].to_numpy().tolist() == [
        *["owns", "rooms", "fuel=gas", "fuel=wood", "income", "health", "works", "height"]
    ]
    assert params["threshold"].to_numpy().tolist() == ["rooms=2|4", "rooms=4|9", "health=fair|good"]
    assert params["loadings"].dims == ("class", "latent", "trait")
    assert mfamd_fit.n_parameters == 1 + 2 * 16 + 3 + 2 == lz.identifiability(mfamd_fit).rank


def test_rows_are_scored_as_by_brute_force(mfamd_fit, mixed):
    joint = oracles_mixed.joint(mfamd_fit.params, mixed)
    posterior, traits = softmax(joint, axis=(0, 1)), oracles.nodes(1, 151)[0]
    assert mfamd_fit.log_likelihood == pytest.approx(
        oracles_mixed.rows(mfamd_fit.params, mixed).sum(), abs=0.01
    )
    np.testing.assert_allclose(
        mfamd_fit.predict_proba(mixed.iloc[:, ::-1]), posterior.sum(1).T, atol=1e-4
    )
    np.testing.assert_allclose(mfamd_fit.trait_scores(), posterior.sum(0).T @ traits, atol=1e-3)
    means = oracles_mixed.given_traits(mfamd_fit.params, "income", traits)
    expected = mixed["income"].fillna(pd.Series(np.einsum("gqn,gq->n", posterior, means)))
    np.testing.assert_allclose(mfamd_fit.impute()["income"], expected, rtol=1e-4)


@pytest.mark.parametrize("n_traits", [0, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.optimized
def test_other_numbers_of_traits_are_integrated_accurately(mixed, n_traits):
    fit = lz.fit(lz.MFAMD(2, n_traits), mixed, starts=4)
    independent = oracles_mixed.rows(fit.params, mixed, 201).sum()
    assert fit.log_likelihood == pytest.approx(independent, abs=0.05)


def test_the_estimate_is_a_maximum_that_finds_the_classes(mfamd_fit, mixed):
    errors, rng = lz.standard_errors(mfamd_fit), np.random.default_rng(0)
    for _ in range(3):
        step = (0.05 * errors).map(lambda values: values * rng.standard_normal(values.shape))
        step["weights"] -= step["weights"].mean()
        up, down = (oracles_mixed.rows(mfamd_fit.params + s, mixed).sum() for s in (step, -step))
        assert max(up, down) < mfamd_fit.log_likelihood
        assert abs(up - down) < 0.01
    assert (mfamd_fit.predict() == oracles_mixed.survey(0, 500)[1]).mean() > 0.9


@pytest.mark.parametrize(("n_items", "n_traits"), [(4, 1), (8, 2)])
@pytest.mark.slow
def test_continuous_items_alone_give_classical_factor_analysis(n_items, n_traits):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, n_traits)) @ rng.normal(0, 1.5, (n_traits, n_items))
    x = (x + rng.standard_normal(x.shape)) * rng.uniform(1, 50, n_items) + 100

    def loss(free):
        loadings = free[n_items:].reshape(n_items, -1)
        covariance = (loadings @ loadings.T + np.diag(free[:n_items] ** 2)) * np.outer(
            x.std(0), x.std(0)
        )
        return -stats.multivariate_normal(x.mean(0), covariance).logpdf(x).sum()

    classical = minimize(loss, rng.uniform(0.3, 0.7, n_items * (1 + n_traits)))
    fit = lz.fit(lz.MFAMD(1, n_traits), x)
    assert fit.log_likelihood == pytest.approx(-classical.fun, abs=0.05)
    np.testing.assert_allclose(
        fit.params["noise"] / x.std(0), abs(classical.x[:n_items]), atol=0.01
    )


def test_a_mixture_of_them_has_a_cost_to_set_its_starts_by():
    responses = lz.Responses(np.random.default_rng(0).standard_normal((50, 8)))
    family = lz.MFAMD(2, 2)._checked(responses)
    assert default_starts(tuning_for(family), Quadrature.of(family).cost(family, 0, 50)) == 48


@pytest.mark.usefixtures("float64")
def test_the_numpyro_model_has_that_likelihood_and_the_stated_priors(mfamd_fit, mixed):
    sites = mfamd_fit._program.sites(mfamd_fit._estimate)
    program = mfamd_fit.model.numpyro_model(mixed)
    prior = (
        stats.dirichlet([2, 2]).logpdf(sites["weights"])
        + stats.norm(0, 3).logpdf(sites["means"]).sum()
        + stats.norm(0, 1.5).logpdf(sites["loadings"]).sum()
        + stats.halfnorm(0, 2).logpdf(sites["threshold_gaps"]).sum()
        + stats.invgamma(1, scale=0.05).logpdf(sites["noise_variances"]).sum()
    )
    density = jax.jit(lambda at: log_density(program, (), {}, at)[0])(sites)
    assert density == pytest.approx(
        prior + oracles_mixed.rows(mfamd_fit.params, mixed).sum(), abs=0.01
    )
    drawn = jax.jit(Predictive(program, num_samples=3))(jax.random.key(0))
    assert drawn["responses"].shape == (3, *mixed.shape)
    assert (np.diff(drawn["thresholds"][:, :2]) > 0).all()


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("gaps", [True, False])
def test_nodes_of_a_rows_own_give_the_same_density(mfamd_fit, mixed, gaps):
    family, frame = mfamd_fit._program, (mixed if gaps else mixed.dropna())[:40]
    codes = family.layout.encode(mfamd_fit._like(frame)._codes)
    rows = family.as_rows(codes, np.ones(40), {}, gaps)
    traits, log_weights = oracles.nodes(1, 5)
    own = np.broadcast_to(traits / 3, (2, 40, 5, 1))
    found = jax.jit(adaptive.log_conditional, static_argnums=0)(
        family, mfamd_fit._estimate, own, rows
    )
    found += family.layout.log_jacobian(codes)[:, None]
    params = mfamd_fit.params.assign(loadings=mfamd_fit.params["loadings"] / 3)
    prior = np.log(params["weights"].to_numpy())[:, None, None] + log_weights
    np.testing.assert_allclose(found + prior, oracles_mixed.joint(params, frame, 5).mT, atol=1e-5)


def test_simulated_rows_follow_the_fit(mfamd_fit):
    rows, params = mfamd_fit.simulate(20_000), mfamd_fit.params
    counts = rows[["fuel", "rooms"]].value_counts().reset_index()
    expected = np.exp(oracles_mixed.rows(params, counts[["fuel", "rooms"]]))
    assert stats.chisquare(counts["count"], len(rows) * expected / expected.sum()).pvalue > 1e-4
    own = params.sel(latent="income", continuous="income", trait=0)
    normals = stats.norm(own["means"], np.hypot(own["loadings"], own["noise"]))
    test = stats.kstest(
        rows["income"], lambda x: normals.cdf(x[:, None]) @ own["weights"].to_numpy()
    )
    assert test.pvalue > 1e-4


def test_the_optimisers_coordinates_invert(mfamd_fit):
    family, params = mfamd_fit._program, mfamd_fit._estimate
    back = (tuning := tuning_for(family)).from_free(tuning.to_free(params))
    np.testing.assert_allclose(
        labels.as_vector(family, back), labels.as_vector(family, params), atol=1e-6
    )


def test_the_users_units_survive_a_round_trip_to_the_last_bit(mfamd_fit):
    family, rng = mfamd_fit._program, np.random.default_rng(0)
    draws = {name: rng.normal(0, 9, (2000, *v.shape)) for name, v in mfamd_fit._estimate.items()}
    reported = family.report(draws)
    np.testing.assert_equal(family.report(family.recover(reported)), reported)


def test_the_html_shows_every_parameter_by_its_labels(mfamd_fit):
    assert all(label in mfamd_fit._repr_html_() for label in ["fuel=wood", "rooms=4|9", "noise"])


@pytest.mark.slow
def test_frequency_weights_equal_repeated_rows(mixed):
    counts = np.arange(len(mixed)) % 3
    weighted = lz.fit(lz.MFAMD(1, 1), lz.Responses(mixed.assign(n=counts), weights="n"))
    repeated = lz.fit(lz.MFAMD(1, 1), mixed.loc[mixed.index.repeat(counts)])
    assert weighted.bic == pytest.approx(repeated.bic, abs=0.02)


@pytest.mark.slow
def test_text_is_nominal_until_its_order_is_declared(mixed):
    text = mixed[["owns", "works", "health"]].astype(object)
    assert "health=poor" in lz.fit(lz.MFAMD(1, 0), text).params["latent"]
    declared = lz.Responses(text, ordinal={"health": ["poor", "fair", "good"]})
    assert "health" in lz.fit(lz.MFAMD(1, 0), declared).params["latent"]


@pytest.mark.parametrize(
    "method",
    ["ml", *(pytest.param(m, marks=pytest.mark.exhaustive) for m in ("hmc", "nuts", "gibbs"))],
)
@pytest.mark.slow
def test_levels_chosen_never_or_once_fit_with_a_warning(mixed, method):
    frame = mixed.assign(same=2.5, unasked=None)
    frame.loc[0, "rooms"], frame.loc[1] = 5, None
    responses = lz.Responses(frame, ordinal={"rooms": [0, 1, 2, 3, 4, 5, 9, 10]}, continuous="same")
    fit = lz.fit(lz.MFAMD(1, 1), responses, method, **{} if method == "ml" else {"chains": 2})
    messages = " ".join(fit.warnings)
    assert "Nobody chose the level 0, 3, 10 of 'rooms'" in messages
    assert "Chosen only once: 'rooms=5'" in messages
    assert fit.converged
    assert (np.diff(fit.params["thresholds"][:6], prepend=0) > 0).all()
    probs = lz.response_probabilities(fit).sel(response=[f"rooms={k}" for k in (0, 3, 10)])
    assert probs.max() < (1e-5 if method == "ml" else 0.01)


def test_what_the_model_cannot_take_is_refused(mixed, mfamd_fit):
    with pytest.raises(ValueError, match="no count items, but column 'rooms'"):
        lz.fit(lz.MFAMD(2, 1), lz.Responses(mixed, counts="rooms"))
    with pytest.raises(ValueError, match="at most 7"):
        lz.fit(lz.MFAMD(2, 8), mixed)
    for wrong in ["tall", np.inf]:
        with pytest.raises(ValueError, match=f"'height' must hold numbers, but holds '?{wrong}"):
            mfamd_fit.predict(mixed.assign(height=wrong))
    with pytest.raises(ValueError, match="'income', 'height' are continuous"):
        lz.chi_square(mfamd_fit)


@pytest.mark.parametrize(
    "method",
    ["ml", *(pytest.param(m, marks=pytest.mark.exhaustive) for m in ("hmc", "nuts", "gibbs"))],
)
@pytest.mark.optimized
@pytest.mark.slow
def test_the_bfi_reference_values(bfi, method):
    options = {} if method == "ml" else {"chains": 2, "warmup": 200, "draws": 400}
    params = lz.fit(lz.MFAMD(1, 1), bfi, method, **options).params.isel(latent=range(5)).squeeze()
    np.testing.assert_allclose(params["means"], [0.44, 2.45, 2.23, 1.89, 2.59], atol=0.05)
    loadings = params["loadings"] * np.sign(params["loadings"][1].item())
    np.testing.assert_allclose(loadings, [-0.27, 0.63, 0.76, 0.53, 0.88], atol=0.05)


@pytest.mark.optimized
@pytest.mark.exhaustive
def test_the_households_are_recovered_as_well_as_their_true_parameters_allow():
    data = lz.load_dataset("households")
    strata = data.pop("stratum")
    search = lz.select(lz.grid(lz.MFAMD, n_classes=[2, 3, 4], n_traits=1), data, starts=6)
    fit, truth = search.best, at_truth(search.best)
    assert fit.model == lz.MFAMD(3, 1)
    ours, ideal = (lz.adjusted_rand_index(each, strata) for each in (fit, truth))
    assert ours == pytest.approx(ideal, abs=0.02)
    # The data come from latent normals, not from the library's probabilities, so this checks those.
    deviance = 2 * (fit.log_likelihood - truth.score_samples().sum())
    assert 1e-4 < stats.chi2(fit.n_parameters).cdf(deviance) < 1 - 1e-4
