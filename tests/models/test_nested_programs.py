"""Programs with latent variables for each case, and chains of states, against brute force."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import latentzoo as lz
from tests import oracles
from tests.models.test_latent_sites import log_bernoulli
from tests.programs import array

RNG = np.random.default_rng(0)
SCHOOL = RNG.permutation(np.repeat(np.arange(30), RNG.integers(1, 30, 30)))
EFFECT, AGE = RNG.standard_normal(30), RNG.uniform(11, 17, len(SCHOOL))
PUPILS = pd.DataFrame({"school": SCHOOL, "age": AGE, "urban": SCHOOL % 2, "n": 1 + SCHOOL % 3})
PUPILS["smokes"] = 1.0 * (RNG.random(len(AGE)) < expit(0.4 * (AGE - 14) + EFFECT[SCHOOL]))
PUPILS["score"] = 50 + 8 * EFFECT[SCHOOL] + 2 * AGE + RNG.normal(0, 3, len(AGE))
for name in "abc":
    PUPILS[name] = 1.0 * (RNG.random(len(AGE)) < expit(EFFECT[SCHOOL] + AGE % 1 * 2 - 1))
for name in ("smokes", "score", "b"):
    PUPILS.loc[RNG.random(len(AGE)) < 0.1, name] = np.nan
LINE, LOG_WEIGHTS = np.linspace(-7, 7, 281), np.log(softmax(-(np.linspace(-7, 7, 281) ** 2) / 2))


def by_school(values):
    return pd.DataFrame(values).groupby(SCHOOL, sort=False).sum().to_numpy()


def values(fit):
    return {name: own.to_numpy() for name, own in fit.params.items()}


def schools(answers, case, n_cases, covariates):
    level, slope = array("level", dist.Normal(0, 10)), array("slope", dist.Normal())
    spread = array("spread", dist.HalfNormal(2))
    with numpyro.plate("school", n_cases):
        effect = numpyro.sample("effect", dist.Normal(0, spread))
    with numpyro.plate("pupil", len(answers)):
        logits = level + slope * covariates[:, 0] + effect[case]
        numpyro.sample("smokes", dist.Bernoulli(logits=logits), obs=answers[:, 0])


def smoking(frame=PUPILS, **roles):
    return lz.Responses(frame, items=["smokes"], case="school", covariates=["age"], **roles)


def school_joint(p):
    """(school, node)"""
    logits = (p["level"] + p["slope"] * AGE)[:, None] + p["spread"] * LINE
    signs = 2 * PUPILS[["smokes"]].to_numpy() - 1
    return by_school(np.nan_to_num(np.log(expit(signs * logits)))) + LOG_WEIGHTS


@pytest.fixture(scope="module")
def fit():
    return lz.fit(lz.Program(schools), smoking(weights="n"))


def test_a_random_effect_for_schools_is_at_the_maximum_of_its_integral(fit):
    p, weights = values(fit), PUPILS.groupby("school", sort=False)["n"].first()
    terms = logsumexp(school_joint(p), 1)
    assert (fit.n_parameters, fit.warnings) == (3, ())
    assert fit.bic == pytest.approx(3 * np.log(weights.sum()) - 2 * weights @ terms, abs=0.01)
    pd.testing.assert_series_equal(
        fit.score_samples(), pd.Series(terms, weights.index), check_names=False, atol=1e-3
    )
    for name, step in product(p, (-1, 1)):
        moved = p | {name: p[name] + step * (0.002 if name == "slope" else 0.02)}
        assert weights @ logsumexp(school_joint(moved), 1) < weights @ terms


def test_each_schools_effect_is_predicted_and_drawn(fit):
    p = values(fit)
    shares, effects = softmax(school_joint(p), 1), p["spread"] * LINE
    means = shares @ effects
    errors = np.sqrt(shares @ effects**2 - means**2)
    np.testing.assert_allclose(fit.trait_scores()["effect"], means, atol=2e-3)
    np.testing.assert_allclose(fit.trait_errors()["effect"], errors, atol=2e-3)
    drawn = lz.plausible_values(fit, n=100)["effect"].to_numpy().reshape(100, -1)
    assert stats.chi2(drawn.size).sf((((drawn - means) / errors) ** 2).sum()) == pytest.approx(
        0.5, abs=0.4999
    )
    row = PUPILS["smokes"].isna().argmax()
    own = shares[list(dict.fromkeys(SCHOOL)).index(SCHOOL[row])]
    chance = own @ expit(p["level"] + p["slope"] * AGE[row] + effects)
    assert lz.imputation_errors(fit)["smokes"][row] == pytest.approx(min(chance, 1 - chance), 1e-3)


def test_a_nested_fit_opens_with_or_without_its_code(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(lz.load(path, fit.model).trait_scores(), fit.trait_scores())
    xr.testing.assert_identical(lz.load(path).params, fit.params)
    assert (repr(lz.load(path)), lz.load(path).bic) == (repr(fit), fit.bic)


@pytest.mark.slow
def test_its_posterior_matches_a_grid_and_loo_leaves_out_schools():
    post = lz.fit(lz.Program(schools), smoking(), "hmc")
    rng, table = np.random.default_rng(0), post.summary()
    draws = np.column_stack([post.to_arviz().posterior[name].data.ravel() for name in table.index])
    proposal = stats.multivariate_t(draws.mean(0), np.cov(draws.T), 5, seed=rng)
    points = (points := proposal.rvs(3000))[points[:, 2] > 0]
    logs = stats.norm(0, [10, 1, 2]).logpdf(points).sum(1) - proposal.logpdf(points)
    logs += [
        logsumexp(school_joint(dict(zip(table.index, at, strict=True))), 1).sum() for at in points
    ]
    weights = softmax(logs)
    errors = table["sd"] * np.sqrt(1 / table["ess_bulk"] + weights @ weights)
    assert (abs(table["mean"] - weights @ points) < 4 * errors).all()
    assert post.to_arviz().log_likelihood["responses"].sizes["case"] == 30


@pytest.mark.slow
def test_tables_of_schools_are_fitted_as_a_batch():
    tables = [smoking(PUPILS[PUPILS["urban"] == urban]) for urban in (0, 1)]
    alone = [lz.fit(lz.Program(schools), table, "map").log_likelihood for table in tables]
    batch = lz.fit_many(lz.Program(schools), tables, "map")
    assert [one.log_likelihood for one in batch] == pytest.approx(alone, abs=0.02)


def linear(answers, case, n_cases, covariates):
    """The effect's mean depends on a covariate of the school."""
    level, slope, urban = (array(name, dist.Normal(0, 100)) for name in ("level", "slope", "urban"))
    spread, noise = (array(name, dist.HalfNormal(20)) for name in ("spread", "noise"))
    is_urban = jnp.zeros(n_cases).at[case].set(covariates[:, 1])
    with numpyro.plate("school", n_cases):
        effect = numpyro.sample("effect", dist.Normal(level + urban * is_urban, spread))
    with numpyro.plate("pupil", len(answers)):
        normal = dist.Normal(effect[case] + slope * covariates[:, 0], noise)
        numpyro.sample("score", normal, obs=answers[:, 0])


def test_a_linear_mixed_model_is_integrated_exactly():
    data = lz.Responses(PUPILS, items=["score"], case="school", covariates=["age", "urban"])
    found = lz.fit(lz.Program(linear), data)
    p, scores = values(found), found.trait_scores()["effect"]
    for school, rows in PUPILS.dropna(subset="score").groupby("school"):
        centre = p["level"] + p["urban"] * (school % 2)
        errors = rows["score"] - centre - p["slope"] * rows["age"]
        covariance = p["spread"] ** 2 + p["noise"] ** 2 * np.eye(len(rows))
        expected = stats.multivariate_normal(cov=covariance).logpdf(errors)
        assert found.score_samples()[school] == pytest.approx(expected)
        shift = p["spread"] ** 2 * np.linalg.solve(covariance, errors).sum()
        assert scores[school] == pytest.approx(centre + shift)
    assert (found.n_parameters, found.log_likelihood_error) == (5, 0)
    assert abs(p["slope"] - 2) < 4 * lz.standard_errors(found)["slope"]


def both_levels(answers, case, n_cases):
    shares, easy = array("shares", dist.Dirichlet(jnp.ones(2))), array("easy", dist.Normal(), 2, 3)
    odds, spreads = array("odds", dist.Normal(), 2), array("spreads", dist.HalfNormal(), 2)
    with numpyro.plate("school", n_cases):
        kind = numpyro.sample("kind", dist.Categorical(shares))
        effect = numpyro.sample("effect", dist.Normal(0, spreads[0]))
    with numpyro.plate("pupil", len(answers)):
        keen = numpyro.sample("keen", dist.Bernoulli(logits=(odds[kind] + effect)[case]))
        ability = numpyro.sample("ability", dist.Normal(effect[case], spreads[1]))
        logits = easy[keen] + ability[:, None]
        numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=answers)


def test_latent_variables_of_both_kinds_at_both_levels_match_their_integral():
    p = {"shares": np.array([0.7, 0.3]), "easy": np.array([[-1, 0, -2], [1, 0.5, 1]])}
    p |= {"odds": np.array([-1.0, 2]), "spreads": np.array([0.6, 0.9])}
    data = lz.Responses(PUPILS, items=list("abc"), case="school")
    found = lz.with_params(lz.Program(both_levels), p, data)
    (points, log_weights), effects = oracles.nodes(1, 21), 0.6 * LINE[::2]
    abilities = effects[:, None] + 0.9 * points[:, 0]
    chances = expit(p["easy"][:, None, None] + abilities[..., None])
    logs = log_bernoulli(PUPILS[list("abc")], chances.reshape(-1, 3)).reshape(
        -1, *chances.shape[:3]
    )
    prior = np.log(expit(np.multiply.outer(p["odds"][:, None] + effects, [-1, 1]))).mT
    rows = logs[:, None] + prior[..., None] + log_weights  # (row, kind, keen, effect, ability)
    cases = by_school(logsumexp(rows, (2, 4)).reshape(len(rows), -1)).reshape(30, 2, -1)
    cases = cases + np.log(p["shares"])[:, None] + LOG_WEIGHTS[::2] + np.log(2)
    np.testing.assert_allclose(found.score_samples(), logsumexp(cases, (1, 2)), atol=2e-3)
    np.testing.assert_allclose(found.predict_proba(), softmax(cases, (1, 2)).sum(2), atol=1e-3)
    of_case = softmax(cases, (1, 2))[pd.factorize(SCHOOL)[0]]
    shares = softmax(rows, (2, 4)) * of_case[:, :, None, :, None]
    np.testing.assert_allclose(found.predict_state_proba(), shares.sum((1, 3, 4)), atol=1e-3)
    expected = (shares * abilities).sum((1, 2, 3, 4))
    np.testing.assert_allclose(found.trait_scores()["ability"], expected, atol=2e-3)
    drawn = lz.plausible_values(found, n=1).droplevel(0)
    assert list(drawn) == ["kind", "effect", "keen", "ability"]
    assert (drawn.groupby(SCHOOL)[["kind", "effect"]].nunique() == 1).all(axis=None)
    assert found.n_parameters == 11


def test_an_effect_that_a_cases_rows_share_is_reflected_for_all_their_states_at_once():
    def loaded(answers, case, n_cases):
        share, loadings = array("share", dist.Uniform()), array("loadings", dist.Normal(), 2, 3)
        with numpyro.plate("school", n_cases):
            effect = numpyro.sample("effect", dist.Normal())
        with numpyro.plate("pupil", len(answers)):
            state = numpyro.sample("keen", dist.Categorical(jnp.stack([share, 1 - share])))
            logits = loadings[state] * effect[case, None]
            numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=answers)

    model = lz.Program(loaded, {"loadings": ["state", "item"]})
    data = lz.Responses(PUPILS, items=list("abc"), case="school")
    p = {"share": 0.7, "loadings": np.array([[-1.0] * 3, [0.5] * 3])}
    turned = lz.with_params(model, p, data)._alignment.orient(p)
    np.testing.assert_allclose(turned["loadings"], -p["loadings"])


def chain_data(n_cases=300):
    rng = np.random.default_rng(1)
    states = (rng.random((n_cases, 4)) < [0.3, 0.15, 0.15, 0.15]).cumsum(1) % 2
    answers = 1.0 * (rng.random((states.size, 3)) < 0.15 + 0.7 * states.reshape(-1, 1))
    frame = pd.DataFrame(answers, columns=list("abc")).mask(rng.random(answers.shape) < 0.1)
    frame = frame.assign(id=frame.index // 4, wave=frame.index % 4, x=rng.random(len(frame)))
    return frame[(rng.random(len(frame)) > 0.1) | (frame["wave"] == 0)]


WAVES = chain_data()
ROLES = {"items": list("abc"), "case": "id", "time": "wave"}


def waves(answers):
    first = numpyro.sample("first", dist.Dirichlet(jnp.ones(2)))
    moves, probs = (
        array("moves", dist.Dirichlet(jnp.ones(2)), 2),
        array("probs", dist.Uniform(), 2, 3),
    )
    with numpyro.plate("person", len(answers)):
        states = numpyro.sample("states", lz.MarkovChain(first, moves, answers.shape[1]))
        numpyro.sample("responses", dist.Bernoulli(probs[states]).to_event(2), obs=answers)


@pytest.mark.parametrize("method", ["ml", pytest.param("hmc", marks=pytest.mark.slow)])
def test_a_hidden_markov_chain_is_the_family_of_latent_transitions(method):
    data, flat = lz.Responses(WAVES, **ROLES), lz.LCAPriors(weight_concentration=1)
    family = lz.LatentTransition(2, priors=flat) if method == "hmc" else lz.LatentTransition(2)
    ours, theirs = lz.fit(lz.Program(waves), data, method), lz.fit(family, data, method)
    assert not ours.warnings
    assert ours.n_parameters == theirs.n_parameters
    slack = 0.02 if method == "hmc" else 1e-3
    np.testing.assert_allclose(ours.params["moves"], theirs.params["transitions"], atol=slack)
    np.testing.assert_allclose(ours.predict_state_proba(), theirs.predict_state_proba(), atol=slack)
    counts = lz.transition_counts(ours), lz.transition_counts(theirs)
    xr.testing.assert_allclose(*counts, atol=50 * slack)
    expected = theirs.params["probs"]
    xr.testing.assert_allclose(lz.response_probabilities(ours), expected, atol=slack)


def movers(answers, covariates):
    """Classes of chains, a random intercept, a trend by position, and moves that follow x."""
    n_waves, share = answers.shape[1], array("share", dist.Uniform())
    stay, spread = array("stay", dist.Normal(), 2), array("spread", dist.HalfNormal())
    easy = array("easy", dist.Normal(), 2, 3)
    with numpyro.plate("wave", n_waves):
        trend = numpyro.sample("trend", dist.Normal())
    with numpyro.plate("person", len(answers)):
        kind = numpyro.sample("kind", dist.Bernoulli(share))
        level = numpyro.sample("level", dist.Normal(0, spread))
        stays = jax.nn.sigmoid(stay[kind][:, None] + covariates[:, 1:, 0])[..., None, None]
        moves = jnp.where(jnp.eye(2, dtype=bool), stays, 1 - stays)
        states = numpyro.sample("states", lz.MarkovChain(jnp.array([0.6, 0.4]), moves, n_waves))
        logits = easy[states] + level[:, None, None] + trend[:, None]
        numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(2), obs=answers)


def test_a_chain_within_classes_and_a_random_intercept_is_a_sum_over_every_path():
    p = {
        "share": 0.3,
        "stay": np.array([0.0, 2]),
        "spread": 0.7,
        "trend": np.array([0, 1, -1, 0.5]),
    }
    p["easy"] = np.array([[-1, -2, -1], [1, 2, 0.5]])
    frame = WAVES[WAVES["id"] < 12]
    found = lz.with_params(lz.Program(movers), p, lz.Responses(frame, covariates="x", **ROLES))
    paths, (points, log_weights) = np.array([*product((0, 1), repeat=4)]), oracles.nodes(1, 31)
    scores, states = found.score_samples(), found.predict_state_proba()
    for case, rows in frame.groupby("id"):
        whole = rows.set_index("wave").reindex(range(4))
        stays = expit(p["stay"][:, None, None] + whole["x"].ffill().to_numpy()[1:])
        prior = np.log(np.where(np.diff(paths) == 0, stays, 1 - stays)).sum(-1)
        prior += np.log([0.6, 0.4])[paths[:, 0]] + np.log([[0.7], [0.3]])
        logits = p["easy"][paths] + p["trend"][:, None] + 0.7 * points[:, :, None, None]
        given = log_bernoulli(
            whole[list("abc")].to_numpy().reshape(1, -1), expit(logits).reshape(-1, 12)
        )
        joint = prior[:, None] + given.reshape(len(points), -1) + log_weights[:, None]
        assert scores[case] == pytest.approx(logsumexp(joint), abs=1e-3)
        expected = (softmax(joint).sum((0, 1)) @ paths)[rows["wave"]]
        np.testing.assert_allclose(states.loc[rows.index, 1], expected, atol=1e-3)
    assert found.params["trend"].dims == ("wave",)


def test_the_chain_has_its_density_and_draws_under_predictive():
    first, moves = np.array([0.2, 0.8]), np.array([[[0.9, 0.1], [0.4, 0.6]], [[0.5, 0.5], [0, 1]]])
    paths = np.array([*product((0, 1), repeat=3)])
    expected = first[paths[:, 0]] * moves[0, *paths.T[:2]] * moves[1, *paths.T[1:]]
    chain = lz.MarkovChain(first, moves[None], 3)
    np.testing.assert_allclose(np.exp(chain.log_prob(paths)), expected, rtol=1e-5)
    counts = np.bincount(np.ravel(chain.sample(jax.random.key(0), (4000,)) @ np.array([4, 2, 1])))
    assert (abs(counts - 4000 * expected) <= 4 * np.sqrt(4000 * expected)).all()
    drawn = Predictive(waves, num_samples=2)(jax.random.key(0), jnp.zeros((7, 5, 3), int))
    assert drawn["states"].shape == (2, 7, 5)


def growth(answers, time=None):
    times = jnp.arange(answers.shape[1]) if time is None else time
    means, scales = array("means", dist.Normal(0, 50), 2), array("scales", dist.HalfNormal(9), 2)
    factor, noise = numpyro.sample("factor", dist.LKJCholesky(2)), array("noise", dist.HalfNormal())
    with numpyro.plate("person", len(answers)):
        normal = dist.MultivariateNormal(means, scale_tril=scales[:, None] * factor)
        line = numpyro.sample("line", normal)
        curve = dist.Normal(line[:, :1] + line[:, 1:] * times, noise)
        numpyro.sample("y", curve.to_event(1), obs=answers[..., 0])


@pytest.mark.parametrize("regular", [True, False])
def test_a_growth_curve_by_position_or_by_time_is_the_family(regular):
    rng, frame = (
        np.random.default_rng(2),
        WAVES.assign(wave=WAVES["wave"] + WAVES["x"] * (not regular)),
    )
    lines = rng.multivariate_normal([30, -2], [[9, 1], [1, 1]], 300)[frame["id"]]
    frame["y"] = lines[:, 0] + lines[:, 1] * frame["wave"] + rng.standard_normal(len(frame))
    data = lz.Responses(frame, **ROLES | {"items": ["y"]})
    model = lz.Program((lambda answers: growth(answers)) if regular else growth)
    ours, theirs = lz.fit(model, data), lz.fit(lz.GrowthMixture(1), data)
    assert ours.bic == pytest.approx(theirs.bic, abs=0.01)
    np.testing.assert_allclose(ours.trait_scores(), lz.growth_coefficients(theirs), atol=0.01)


def by_scan(answers):
    moves = array("moves", dist.Dirichlet(jnp.ones(2)), 2)

    def step(state, own):
        with numpyro.plate("person", len(answers)):
            return numpyro.sample("z", dist.Categorical(moves[state])), None

    scan(step, jnp.zeros(len(answers), int), answers.swapaxes(0, 1))


def scan_in_a_plate(answers):
    with numpyro.plate("person", len(answers)):
        scan(lambda z, _: (numpyro.sample("z", dist.Normal(z)), None), 0.0, answers.swapaxes(0, 1))


def by_loop(answers):
    chance = array("chance", dist.Uniform())
    with numpyro.plate("person", len(answers)):
        for wave in range(answers.shape[1]):
            numpyro.sample(
                f"y{wave}", dist.Bernoulli(chance).expand([3]).to_event(), obs=answers[:, wave]
            )


def lagged(answers, covariates):
    slope = array("slope", dist.Normal(), 3)
    with numpyro.plate("person", len(answers)):
        logits = slope * jnp.roll(covariates, 1, 1)
        numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(2), obs=answers)


def steps_without_cases(answers):
    moves = array("moves", dist.Dirichlet(jnp.ones(2)), 3, 2)
    with numpyro.plate("person", len(answers)):
        numpyro.sample("states", lz.MarkovChain(jnp.ones(2) / 2, moves, 4))


def school_means(answers, case, n_cases, covariates):
    means = jnp.zeros(n_cases).at[case].add(covariates[:, 0]) / jnp.bincount(case, length=n_cases)
    schools(answers, case, n_cases, means[case, None])


@pytest.mark.parametrize(
    ("function", "data", "message"),
    [
        (by_scan, lambda: lz.Responses(WAVES, **ROLES), "'z' is within .*scan.*lz.MarkovChain"),
        (scan_in_a_plate, lambda: lz.Responses(WAVES, **ROLES), "'z' is within .*scan"),
        (
            by_loop,
            lambda: lz.Responses(WAVES, **ROLES),
            "'y0' must observe every wave.*MarkovChain",
        ),
        (lagged, lambda: lz.Responses(WAVES, covariates="x", **ROLES), "'y'.* lagged in the data"),
        (steps_without_cases, lambda: lz.Responses(WAVES, **ROLES), r"'states'.*moves\[None\]"),
        (school_means, smoking, "'smokes'.* other rows"),
        (waves, lambda: lz.Responses(WAVES, items=list("abc"), case="id"), r"waves\(answers, case"),
        (waves, lambda: WAVES[list("abc")], r"'states'.*case=\.\.\., time=\.\.\."),
        (schools, lambda: PUPILS[["smokes"]], "needs more than `answers`.*case="),
    ],
    ids=range(9),
)
def test_what_cannot_be_integrated_is_refused_with_the_form_that_works(function, data, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(lz.Program(function), data())
