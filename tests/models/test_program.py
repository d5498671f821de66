"""A user's own function, against brute force and against the families that it imitates."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.contrib import funsor
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import latentzoo as lz
from tests import oracles, programs
from tests.programs import array

RNG = np.random.default_rng(0)
GROUP, TRAIT, AGE = RNG.random(400) < 0.35, RNG.standard_normal(400), RNG.uniform(20, 80, 400)
NOISE = RNG.standard_normal((400, 3))
MIXED = pd.DataFrame(
    {
        "yes": RNG.random(400) < 0.2 + 0.6 * GROUP,
        "income": 50_000 + 30_000 * GROUP + 8000 * NOISE[:, 0],
        "visits": RNG.poisson(1 + 4 * GROUP),
        "height": 170 + 9 * GROUP + 4 * NOISE[:, 0] + 5 * NOISE[:, 1],
    }
).astype(float)
MIXED = MIXED.mask(RNG.random(MIXED.shape) < 0.1)
BINARY = pd.DataFrame(oracles.simulate_lta(0, 400, 6, 2, gaps=0.1), columns=list("abcdef"))


@pytest.fixture(scope="module")
def fit(votes):
    return lz.fit(programs.lca(3), votes)


@pytest.fixture(scope="module")
def family_fit(votes):
    return lz.fit(lz.LCA(3), votes)


def test_an_lca_is_the_family_in_all_its_results(fit, family_fit, votes):
    assert not fit.warnings
    assert fit.n_parameters == 50
    for name in ("log_likelihood", "bic", "bic_star", "icl"):
        assert getattr(fit, name) == pytest.approx(getattr(family_fit, name), abs=0.01)
    assert list(fit.params["item"]) == list(votes)
    np.testing.assert_allclose(fit.params["probs"], family_fit.params["probs"][:, 1::2], atol=1e-3)
    pd.testing.assert_frame_equal(fit.predict_proba(), family_fit.predict_proba(), atol=1e-3)
    pd.testing.assert_frame_equal(fit.impute(), family_fit.impute())
    for read_out in (lz.response_probabilities, lz.bivariate_residuals, lz.hellinger_distances):
        np.testing.assert_allclose(read_out(fit), read_out(family_fit), atol=0.01)
    ours, theirs = (lz.standard_errors(one) for one in (fit, family_fit))
    np.testing.assert_allclose(ours["probs"], theirs["probs"][:, 1::2], rtol=0.02)


def test_simulated_rows_follow_the_program(fit):
    rows, chances = fit.simulate(20_000) == "y", fit.params["weights"] @ fit.params["probs"]
    scores = (rows.mean() - chances) / np.sqrt(chances * (1 - chances) / len(rows)).to_numpy()
    assert np.abs(scores).max() < 4


@pytest.mark.slow
def test_a_row_of_weight_three_is_three_rows(votes):
    counts = np.arange(len(votes)) % 4
    tables = (
        lz.Responses(votes.assign(n=counts), weights="n"),
        votes.loc[votes.index.repeat(counts)],
    )
    weighted, repeated = (lz.fit(programs.lca(2), table) for table in tables)
    assert weighted.bic == pytest.approx(repeated.bic, abs=0.01)


@pytest.mark.parametrize(("n_classes", "n_traits"), [(1, 2), (2, 1)])
@pytest.mark.slow
@pytest.mark.optimized
def test_traits_are_integrated_rotated_and_counted_as_in_mlta(n_classes, n_traits, votes):
    data = BINARY if n_classes == 1 else votes.iloc[:, [0, 2, 3, 6, 7, 9, 10, 12]]
    ours, theirs = (lz.fit(kind(n_classes, n_traits), data) for kind in (programs.mlta, lz.MLTA))
    rows = oracles.mlta_rows(
        ours.params, oracles.binary(data) if n_classes > 1 else data.to_numpy()
    )
    assert ours.log_likelihood == pytest.approx(rows.sum(), abs=0.05)
    assert ours.n_parameters == theirs.n_parameters
    assert ours.log_likelihood > theirs.log_likelihood - 0.1
    if n_classes == 1:
        xr.testing.assert_allclose(*map(lz.standardised_slopes, (ours, theirs)), atol=0.01)


def mixed(answers):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(2)))
    chance, rate = array("chance", dist.Uniform(), 2), array("rate", dist.Gamma(1, 0.1), 2)
    means, scales = (
        array("means", dist.Normal(0, 1e5), 2, 2),
        array("scales", dist.HalfNormal(1e5), 2),
    )
    factor = numpyro.sample("factor", dist.LKJCholesky(2))
    numpyro.deterministic("correlation", factor[1, 0])
    with numpyro.plate("row", len(answers)):
        member = numpyro.sample("class", dist.Categorical(shares))
        numpyro.sample("yes", dist.Bernoulli(chance[member]), obs=answers[:, 0])
        numpyro.sample("visits", dist.NegativeBinomial2(rate[member], 20.0), obs=answers[:, 2])
        normal = dist.MultivariateNormal(means[member], scale_tril=scales[:, None] * factor)
        numpyro.sample("measures", normal, obs=answers[:, jnp.array([3, 1])])


@pytest.mark.slow
def test_several_sites_of_any_distribution_leave_out_gaps():
    by_class = {name: ["class"] for name in ("shares", "chance", "rate")}
    model = lz.Program(mixed, dims=by_class | {"means": ["class", "item"], "scales": ["item"]})
    found = lz.fit(model, lz.Responses(MIXED, counts=["visits"]))
    p = {name: values.to_numpy() for name, values in found.params.items()}
    covariance = np.outer(p["scales"], p["scales"]) * (p["factor"] @ p["factor"].T)
    joint = np.log(p["shares"]) + np.nan_to_num(
        [
            stats.bernoulli(p["chance"]).logpmf(MIXED[["yes"]]),
            stats.nbinom(20, 20 / (20 + p["rate"])).logpmf(MIXED[["visits"]]),
        ]
    ).sum(0)
    for row, values in zip(joint, MIXED[["height", "income"]].to_numpy(), strict=True):
        if (seen := ~np.isnan(values)).any():
            normal = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)])
            row += normal.logpdf(values[seen] - p["means"][:, seen])
    np.testing.assert_allclose(found.score_samples(), logsumexp(joint, 1), atol=1e-8)
    assert found.n_parameters == 12
    assert not found.warnings
    assert list(found.params["means"]["measures"]) == ["height", "income"]
    errors = lz.standard_errors(found)
    assert (abs(p["means"] - [[170, 50_000], [179, 80_000]]) < 4 * errors["means"]).all()
    assert abs(p["correlation"] - 4 / np.hypot(4, 5)) < 4 * errors["correlation"]

    row = (MIXED["height"].isna() & MIXED["income"].notna()).argmax()
    slope = covariance[0, 1] / covariance[1, 1]
    given = p["means"][:, 0] + slope * (MIXED["income"][row] - p["means"][:, 1])
    assert found.impute()["height"][row] == pytest.approx(softmax(joint[row]) @ given)


def regression_on_classes(answers, covariates):
    start, effects = array("start", dist.Normal()), array("effects", dist.Normal(), 1)
    probs = array("probs", dist.Uniform(), 2, answers.shape[1])
    with numpyro.plate("row", len(answers)):
        member = numpyro.sample("class", dist.Bernoulli(logits=start + covariates @ effects))
        numpyro.sample("responses", dist.Bernoulli(probs[member]).to_event(1), obs=answers)


def test_covariates_come_in_their_own_units(votes):
    pay = 40_000 + 9000 * ((votes.iloc[:, 3] == "y") + np.resize(TRAIT, len(votes)))
    data = lz.Responses(votes.assign(pay=pay), covariates=["pay"])
    dims = {"probs": ["class", "item"], "effects": ["covariate"]}
    ours, theirs = lz.fit(lz.Program(regression_on_classes, dims), data), lz.fit(lz.LCA(2), data)
    assert ours.bic == pytest.approx(theirs.bic, abs=0.01)
    expected = abs(lz.odds_ratios(theirs)["coefficient"].item())
    assert abs(ours.params["effects"].sel(covariate="pay")) == pytest.approx(expected, rel=1e-3)
    assert any("not relabelled" in note for note in ours.warnings)


def explanatory(answers, covariates):
    """Age moves the trait, and the first answer directly."""
    n_items = answers.shape[1]
    scale, raw = array("scale", dist.HalfNormal(2)), array("raw", dist.Normal(), n_items)
    difficulty = numpyro.deterministic("difficulty", scale * raw)
    slopes, effects = array("slopes", dist.LogNormal(), n_items), array("effects", dist.Normal(), 2)
    with numpyro.plate("row", len(answers), dim=-2):
        ability = numpyro.sample("traits", dist.Normal(effects[0] * (covariates - 50)))
        logits = (
            slopes * ability - difficulty + effects[1] * covariates * (jnp.arange(n_items) == 0)
        )
        with numpyro.plate("item", n_items):
            numpyro.sample("responses", dist.Bernoulli(logits=logits), obs=answers)


@pytest.mark.exhaustive
@pytest.mark.optimized
def test_covariates_may_reach_the_traits_and_the_answers():
    ability = (TRAIT + 0.03 * (AGE - 50))[:, None]
    x = np.where(
        BINARY.isna(), np.nan, ability + np.random.default_rng(1).logistic(size=(400, 6)) > 0
    )
    data = lz.Responses(pd.DataFrame(x).assign(age=AGE), covariates=["age"])
    found = lz.fit(lz.Program(explanatory, {"difficulty": ["item"], "slopes": ["item"]}), data)
    p, nodes = {name: v.to_numpy() for name, v in found.params.items()}, np.linspace(-7, 7, 141)
    traits = (p["effects"][0] * (AGE - 50))[:, None] + nodes
    logits = traits[..., None] * p["slopes"] - p["difficulty"]
    logits[..., 0] += p["effects"][1] * AGE[:, None]
    joint = np.nansum(np.log(expit((2 * x[:, None] - 1) * logits)), -1) + np.log(
        softmax(-(nodes**2) / 2)
    )
    np.testing.assert_allclose(found.score_samples(), logsumexp(joint, 1), atol=1e-4)
    np.testing.assert_allclose(
        found.trait_scores()[0], (softmax(joint, 1) * traits).sum(1), atol=1e-3
    )
    assert found.n_parameters == 14  # the scale adds nothing to the difficulties
    assert found.params["raw"].dims == ("item",)


def graded(answers):
    cuts = numpyro.sample(
        "cuts",
        dist.TransformedDistribution(
            dist.Normal(0, 2).expand([answers.shape[1], 2]), dist.transforms.OrderedTransform()
        ),
    )
    slopes = array("slopes", dist.Normal(0, 2), answers.shape[1], 1)
    with numpyro.plate("row", len(answers)):
        traits = array("traits", dist.Normal(), 1)
        numpyro.sample(
            "responses", dist.OrderedLogistic(traits @ slopes.T, cuts).to_event(1), obs=answers
        )


def test_a_graded_response_model_matches_its_integral():
    x = np.digitize(
        1.5 * TRAIT[:, None] + np.random.default_rng(2).logistic(size=(400, 5)), [-1, 1]
    )
    found = lz.fit(lz.Program(graded, {"slopes": ["item", "trait"], "cuts": ["item", "cut"]}), x)
    nodes, cuts = np.linspace(-7, 7, 141), found.params["cuts"].to_numpy()
    below = expit(cuts - (nodes[:, None] * found.params["slopes"].to_numpy().T)[..., None])
    probs = np.diff(below, prepend=0, append=1)[:, np.arange(5), x].prod(-1)
    assert found.log_likelihood == pytest.approx(
        np.log(softmax(-(nodes**2) / 2) @ probs).sum(), abs=0.01
    )
    assert (found.n_parameters, found.warnings) == (15, ())
    assert (abs(found.params["slopes"] - 1.5) < 4 * lz.standard_errors(found)["slopes"]).all()


def test_a_constant_item_still_has_its_probability(votes):
    def half(answers):
        probs = array("probs", dist.Uniform(0.5, 1), answers.shape[1])
        with numpyro.plate("row", len(answers)):
            numpyro.sample("responses", dist.Bernoulli(probs).to_event(1), obs=answers)

    frame = pd.DataFrame({"same": 0, "other": [1, 1, 1, 0] * 5})
    expected = 20 * np.log(0.5) + 15 * np.log(0.75) + 5 * np.log(0.25)
    assert lz.fit(lz.Program(half), frame).log_likelihood == pytest.approx(expected, abs=1e-4)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_its_numpyro_models_have_numpyros_own_density(votes):
    complete, model = votes.dropna(), programs.lca(2)
    sites = {"weights": np.array([0.3, 0.7]), "probs": np.random.default_rng(0).random((2, 16))}
    own = funsor.config_enumerate(lambda: model.function((complete == "y").to_numpy(int)))
    expected = funsor.log_density(funsor.enum(own, -2), (), {}, sites)[0]
    joint = funsor.enum(model.numpyro_model(complete, marginal=False), -2)
    assert funsor.log_density(joint, (), {}, sites)[0] == pytest.approx(expected)
    assert log_density(model.numpyro_model(complete), (), {}, sites)[0] == pytest.approx(expected)


@pytest.mark.slow
def test_a_posterior_is_relabelled_and_goes_to_arviz(votes):
    options = {"chains": 2, "warmup": 200, "draws": 300}
    ours = lz.fit(programs.lca(2, concentration=2.0), votes, "hmc", **options)
    ones = (votes == "y").T.to_numpy() @ ours.predict_proba().to_numpy()
    answered = votes.notna().T.to_numpy() @ ours.predict_proba().to_numpy()
    table = ours.summary()[2:]
    # The classes are well apart, so each probability is close to a beta.
    errors = table["sd"] / np.sqrt(table["ess_bulk"])
    assert (
        abs(table["mean"] - ((ones + 1) / (answered + 2)).T.ravel()) < 4.5 * errors + 0.002
    ).all()
    assert ours.converged
    assert (np.diff(ours.params["weights"]) < 0).all()
    draws = ours.to_arviz(posterior_predictive=True)
    assert draws.posterior["probs"].dims == ("chain", "draw", "class", "item")
    assert len(az.summary(draws)) == 34


@pytest.mark.slow
def test_svi_reaches_the_maximum_likelihood(votes, family_fit):
    found = lz.fit(programs.lca(3), votes, "svi")
    assert found.log_likelihood == pytest.approx(family_fit.log_likelihood, abs=0.1)


def test_classes_that_the_program_tells_apart_keep_their_labels(votes):
    def anchored(answers):
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)))
        probs = array("probs", dist.Uniform(), 3, answers.shape[1])
        with numpyro.plate("row", len(answers)):
            member = numpyro.sample("class", dist.Categorical(weights))
            own = jnp.where(member[:, None] == 0, 0.5, probs[member])
            numpyro.sample("responses", dist.Bernoulli(own).to_event(1), obs=answers)

    with pytest.warns(lz.LatentZooWarning, match=r"not relabelled.*\[\(0,\), \(1, 2\)\]"):
        found = lz.fit(lz.Program(anchored, programs.lca(3).dims), votes)
    weights, probs = found.params["weights"].to_numpy(), found.params["probs"].to_numpy().copy()
    assert weights[0] < weights[2] < weights[1]
    probs[0], x = 0.5, oracles.binary(votes)[:, None]
    terms = np.nansum(np.log(np.where(x == 1, probs, 1 - probs)) + 0 * x, -1)
    assert found.log_likelihood == pytest.approx(logsumexp(terms + np.log(weights), 1).sum())
    assert found.n_parameters == 34


def test_a_confirmatory_pattern_is_not_rotated():
    pattern = np.repeat(np.eye(2), 3, axis=0)

    def confirmatory(answers):
        intercepts, slopes = (
            array("intercepts", dist.Normal(), 6),
            array("slopes", dist.Normal(), 6, 2),
        )
        factor = numpyro.sample("factor", dist.LKJCholesky(2))
        with numpyro.plate("row", len(answers)):
            traits = numpyro.sample(
                "traits", dist.MultivariateNormal(jnp.zeros(2), scale_tril=factor)
            )
            logits = intercepts + traits @ (pattern * slopes).T
            numpyro.sample("responses", dist.Bernoulli(logits=logits).to_event(1), obs=answers)

    with pytest.warns(lz.LatentZooWarning, match="not rotated"):
        found = lz.fit(lz.Program(confirmatory, {"slopes": ["item", "trait"]}), BINARY)
    p = {name: values.to_numpy() for name, values in found.params.items()}
    same = {"weights": [1], "intercepts": p["intercepts"][None]}
    same["slopes"] = (pattern * p["slopes"] @ p["factor"])[None]
    assert found.log_likelihood == pytest.approx(
        oracles.mlta_rows(same, BINARY.to_numpy()).sum(), abs=0.05
    )
    assert found.n_parameters == 13


@pytest.mark.slow
def test_programs_are_selected_and_batched(votes, family_fit):
    chosen = lz.select([programs.lca(2), programs.lca(3), lz.LCA(3)], votes)
    assert chosen.table["n_classes"].tolist() == [2, 3, 3]
    np.testing.assert_allclose(chosen.table["bic"][1:], family_fit.bic, atol=0.02)
    tables = [votes[:200], votes[200:]]
    batch = lz.fit_many(programs.lca(2), tables)
    expected = [lz.fit(lz.LCA(2), table).log_likelihood for table in tables]
    assert [one.log_likelihood for one in batch] == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_a_program_goes_to_another_process(votes, fit):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        (found,) = lz.fit_many(fit.model, [votes], executor=pool)
    assert found.bic == pytest.approx(fit.bic, abs=0.01)


def test_a_function_whose_surroundings_changed_is_read_again(votes, tmp_path):
    settings = {"n_classes": 1}
    model = lz.Program(lambda answers: programs.classes(answers, **settings), programs.lca(1).dims)
    first = lz.fit(model, votes, checkpoint=tmp_path)
    settings["n_classes"] = 2
    assert (first.n_parameters, lz.fit(model, votes).n_parameters) == (16, 33)
    with pytest.raises(ValueError, match="checkpoint"):
        lz.fit(model, votes, checkpoint=tmp_path)


def test_a_saved_fit_holds_no_code_and_opens_with_or_without_it(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    whole, bare = lz.load(path, model=fit.model), lz.load(path)
    pd.testing.assert_frame_equal(whole.predict_proba(), fit.predict_proba())
    xr.testing.assert_identical(bare.params, fit.params)
    assert (repr(bare), bare.bic_star) == (repr(fit), fit.bic_star)
    with pytest.warns(lz.LatentZooWarning, match="log-likelihood is left out"):
        assert "probs" in bare.to_arviz().posterior
    for needs_code in (bare.predict, lambda: bare.simulate(3), lambda: lz.fit(bare.model, BINARY)):
        with pytest.raises(ValueError, match=r"lz.load\(path, model="):
            needs_code()
    bare.save(path)
    assert lz.load(path, model=fit.model).bic == fit.bic


def test_loading_with_another_program_is_refused(fit, tmp_path):
    def reversed_answers(answers):
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)))
        probs = array("probs", dist.Uniform(), 3, 16)
        with numpyro.plate("row", len(answers)):
            member = numpyro.sample("class", dist.Categorical(weights))
            numpyro.sample("responses", dist.Bernoulli(1 - probs[member]).to_event(1), obs=answers)

    fit.save(path := tmp_path / "fit.nc")
    for model, message in [
        (programs.lca(2), "does not have the parameters"),
        (lz.LCA(3), "The saved fit is of Program"),
        (lz.Program(reversed_answers, fit.model.dims), "not the program that was fitted"),
    ]:
        with pytest.raises(ValueError, match=message):
            lz.load(path, model=model)


def test_maximum_likelihood_says_that_it_leaves_a_priors_parameter_alone(votes):
    def pooled(answers):
        logits = array("logits", dist.Normal(0, array("scale", dist.HalfNormal())), 16)
        with numpyro.plate("row", len(answers)):
            numpyro.sample("responses", dist.Bernoulli(logits=logits).to_event(1), obs=answers)

    with pytest.warns(lz.LatentZooWarning, match="does not depend on 'scale'"):
        assert lz.fit(lz.Program(pooled), votes).n_parameters == 16


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hmc", "nuts", "svi"])
def test_draws_do_not_depend_on_the_units(method):
    def regression(answers, covariates):
        start, effect = array("start", dist.Normal(0, 1e6)), array("effect", dist.Normal())
        with numpyro.plate("row", len(answers)):
            normal = dist.Normal(start + effect * covariates[:, 0], 5000.0)
            numpyro.sample("pay", normal, obs=answers[:, 0])

    frame = pd.DataFrame({"pay": 4e4 + 5000 * (TRAIT + NOISE[:, 2]), "sales": 1e8 * TRAIT})
    post = lz.fit(
        lz.Program(regression), lz.Responses(frame, covariates=["sales"]), method, draws=500
    )
    design = np.column_stack([np.ones(400), frame["sales"]])
    errors = 5000 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    table = post.summary()
    assert (abs(table["mean"] - np.linalg.lstsq(design, frame["pay"])[0]) < 0.3 * errors).all()
    np.testing.assert_allclose(table["sd"], errors, rtol=0.2)


def test_its_priors_are_printed():
    assert "probs ~ Beta(1, 1)" in str(programs.lca(2))


def test_the_report_draws_it(fit, tmp_path):
    lz.write_report(fit, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<img") == 4


def test_a_slope_without_a_maximum_gets_a_warning(votes):
    with pytest.warns(lz.LatentZooWarning, match="'slopes' exceeds 50"):
        lz.fit(programs.mlta(1, 1), votes.iloc[:, 2:8], starts=2)
