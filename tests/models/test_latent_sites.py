"""Programs of independent rows with latent sites of any names and number, against brute force."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit, logsumexp, softmax

import latentzoo as lz
from tests import oracles, programs
from tests.programs import array

BINARY = pd.DataFrame(oracles.simulate_lta(0, 400, 6, 1, gaps=0.1), columns=list("abcdef"))
Q = np.array([*np.eye(3), *np.eye(3), *(1 - np.eye(3)), [1, 1, 1]], int)
PATTERNS = np.array([*product((0, 1), repeat=3)])


def log_bernoulli(answers, probs):
    """(row, node), from (row, item) answers with gaps and (node, item) probabilities."""
    x = np.asarray(answers, float)[:, None]
    return np.nansum(np.log(np.where(x == 1, probs, 1 - probs)) + 0 * x, -1)


def two_parameters(answers):
    with numpyro.plate("item", answers.shape[1]):
        difficulty = numpyro.sample("difficulty", dist.Normal(0, 3))
        discrimination = numpyro.sample("discrimination", dist.Normal(0, 2))
    with numpyro.plate("person", len(answers)):
        ability = numpyro.sample("ability", dist.Normal())
        logits = discrimination * (ability[:, None] - difficulty)
        numpyro.sample("correct", dist.Bernoulli(logits=logits).to_event(1), obs=answers)


def test_a_2pl_in_the_analysts_own_words_is_the_family():
    ours, theirs = lz.fit(lz.Program(two_parameters), BINARY), lz.fit(lz.LTA(1), BINARY)
    assert not ours.warnings
    assert ours.bic == pytest.approx(theirs.bic, abs=0.02)
    assert list(ours.params["item"]) == list(BINARY)
    # The sign of the trait is settled as the family settles it.
    np.testing.assert_allclose(
        ours.params["discrimination"], theirs.params["slopes"][0, :, 0], 0.01
    )
    np.testing.assert_allclose(ours.trait_scores()["ability"], theirs.trait_scores()[0], atol=0.01)
    assert list(lz.plausible_values(ours, n=1)) == ["ability"]


def profiles(answers, n_profiles=3):
    people = numpyro.plate("person", len(answers))  # made early, as some write it
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(n_profiles)))
    with numpyro.plate("profile", n_profiles, dim=-2), numpyro.plate("vote", 16, dim=-1):
        chances = numpyro.sample("chances", dist.Beta(1, 1))
    with people:
        kind = numpyro.sample("kind", dist.Categorical(shares))
        numpyro.sample("y", dist.Bernoulli(chances[kind]).to_event(1), obs=answers)


@pytest.mark.parametrize("method", ["ml", pytest.param("hmc", marks=pytest.mark.slow)])
def test_plates_name_axes_and_classes_are_ordered_without_dims(votes, method):
    model = lz.Program(profiles, coords={"vote": votes.columns})
    ours, theirs = lz.fit(model, votes, method), lz.fit(lz.LCA(3), votes, method)
    assert ours.converged
    assert ours.params["chances"].dims == ("profile", "vote")
    assert list(ours.params["vote"]) == list(votes)
    np.testing.assert_allclose(ours.params["chances"], theirs.params["probs"][:, 1::2], atol=0.03)
    turned = ours.relabel(order=[2, 0, 1])
    np.testing.assert_allclose(turned.params["shares"], ours.params["shares"][[2, 0, 1]])
    np.testing.assert_allclose(turned.score_samples(), ours.score_samples(), atol=1e-12)


def test_a_program_of_the_last_release_keeps_its_numbered_axes(votes):
    def released(answers):
        with numpyro.plate("vote", 16):
            chances = numpyro.sample("chances", dist.Beta(1, 1))
        with numpyro.plate("row", len(answers)):
            numpyro.sample("y", dist.Bernoulli(chances).to_event(1), obs=answers)

    assert lz.fit(lz.Program(released), votes).params["chances"].dims == ("chances_dim_0",)
    labelled = lz.Program(released, coords={"vote": votes.columns})
    assert lz.fit(labelled, votes).params["chances"].dims == ("vote",)


def dina(answers):
    with numpyro.plate("skill", 3):
        mastery = numpyro.sample("mastery", dist.Beta(2, 2))
    with numpyro.plate("item", len(Q)):
        guess, slip = (numpyro.sample(name, dist.Uniform(0, 0.5)) for name in ("guess", "slip"))
    with numpyro.plate("person", len(answers)):
        has = numpyro.sample("has", dist.Bernoulli(mastery).to_event(1))
        chances = jnp.where(has @ Q.T == Q.sum(1), 1 - slip, guess)
        numpyro.sample("correct", dist.Bernoulli(chances).to_event(1), obs=answers)


@pytest.fixture(scope="module")
def skills():
    rng = np.random.default_rng(0)
    has = rng.random((600, 3)) < [0.3, 0.5, 0.7]
    frame = pd.DataFrame(1.0 * (rng.random((600, len(Q))) < 0.15 + 0.7 * (has @ Q.T == Q.sum(1))))
    frame = frame.mask(rng.random(frame.shape) < 0.1).assign(n=1 + np.arange(600) % 2)
    model = lz.Program(dina, {"has": ["skill"]}, {"skill": ["read", "add", "draw"]})
    return frame, lz.fit(model, lz.Responses(frame, weights="n"))


def test_several_discrete_variables_are_summed_over_every_combination(skills):
    frame, fit = skills
    p = {name: values.to_numpy() for name, values in fit.params.items()}
    chances = np.where(Q.sum(1) == PATTERNS @ Q.T, 1 - p["slip"], p["guess"])
    joint = (
        log_bernoulli(frame.drop(columns="n"), chances) + log_bernoulli(PATTERNS, p["mastery"]).T
    )
    assert fit.log_likelihood == pytest.approx(frame["n"] @ logsumexp(joint, 1))
    assert (fit.n_parameters, fit.warnings) == (23, ())
    assert (abs(p["mastery"] - [0.3, 0.5, 0.7]) < 4 * lz.standard_errors(fit)["mastery"]).all()
    np.testing.assert_allclose(fit.predict_proba(), softmax(joint, 1), atol=1e-9)
    assert list(fit.predict_proba())[:2] == ["has=000", "has=001"]
    drawn, chances = lz.plausible_values(fit, n=10), softmax(joint, 1) @ PATTERNS
    assert list(drawn) == ["has_read", "has_add", "has_draw"]
    squares = (drawn.groupby(level=1).mean() - chances) ** 2
    np.testing.assert_allclose(squares.mean(), (chances * (1 - chances)).mean(0) / 10, rtol=0.3)


def test_such_a_fit_opens_with_or_without_its_code(skills, tmp_path):
    _, fit = skills
    fit.save(path := tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(lz.load(path, fit.model).predict_proba(), fit.predict_proba())
    xr.testing.assert_identical(lz.load(path).params, fit.params)
    assert lz.load(path).bic == fit.bic


def mixed(answers):
    """Two discrete and two normal variables, each of which some other one depends on."""
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    hasty, link = array("hasty", dist.Beta(2, 2), 3), array("link", dist.Normal())
    levels, loadings = array("levels", dist.Normal(), 3, 6), array("loadings", dist.Normal(), 6)
    with numpyro.plate("person", len(answers)):
        style = numpyro.sample("style", dist.Categorical(shares))
        ability = numpyro.sample("ability", dist.Normal())
        tries = numpyro.sample("tries", dist.Binomial(1, hasty[style]))
        speed = numpyro.sample("speed", dist.Normal(link * ability + tries, 0.5))
        logits = levels[style] + loadings * ability[:, None] + speed[:, None] * (jnp.arange(6) > 2)
        numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=answers)


def test_discrete_and_normal_variables_together_match_their_integral():
    rng = np.random.default_rng(0)
    p = {"shares": np.array([0.2, 0.5, 0.3]), "hasty": rng.random(3), "link": np.array(0.7)}
    p |= {"levels": rng.standard_normal((3, 6)), "loadings": rng.standard_normal(6)}
    fit = lz.with_params(lz.Program(mixed), p, BINARY)
    points, log_weights = oracles.nodes(2, 31)
    joint, speeds = [], []
    for style, tries in product(range(3), range(2)):
        speeds.append(speed := p["link"] * points[:, 0] + tries + 0.5 * points[:, 1])
        logits = p["levels"][style] + np.outer(points[:, 0], p["loadings"])
        prior = p["shares"][style] * (p["hasty"][style] if tries else 1 - p["hasty"][style])
        given = log_bernoulli(BINARY, expit(logits + np.outer(speed, np.arange(6) > 2)))
        joint.append(given + log_weights + np.log(prior))
    joint = np.stack(joint, 1)
    np.testing.assert_allclose(fit.score_samples(), logsumexp(joint, (1, 2)), atol=1e-3)
    shares = softmax(joint, (1, 2))
    np.testing.assert_allclose(fit.predict_proba(), shares.sum(2), atol=1e-3)
    np.testing.assert_allclose(
        fit.trait_scores()["speed"], (shares * speeds).sum((1, 2)), atol=2e-3
    )
    assert fit.predict_proba().columns[3] == "style=1, tries=1"
    turned = fit._alignment.symmetries.exchangeable[0]
    assert (set(turned[0][2:]), turned[1]) == (
        {"shares_dim_0", "hasty_dim_0", "levels_dim_0"},
        ((0, 1, 2),),
    )


def test_more_classes_than_distinct_rows_are_refused_only_for_a_familys_estimate():
    frame = pd.DataFrame({"a": [0, 1, 1, 0] * 5, "b": [0, 1, 1, 1] * 5})
    saturated = 5 * np.log(0.25) * 2 + 10 * np.log(0.5)
    assert lz.fit(programs.lca(4), frame).log_likelihood == pytest.approx(saturated, abs=1e-3)
    assert lz.fit(lz.LCA(4), frame, "hmc", draws=10, warmup=10).params.sizes["class"] == 4
    with pytest.raises(ValueError, match="more than the 3 distinct rows"):
        lz.fit(lz.LCA(4), frame)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (partial(lz.Program, profiles, coords={"vote": "abc"}), TypeError, "coords maps"),
        (partial(lz.Program, profiles, coords={"vote": [1, 2]}), ValueError, "'vote'.* length 16"),
        (partial(lz.Program, profiles, coords={"votes": [1]}), ValueError, "Did you mean 'vote'"),
    ],
    ids=range(3),
)
def test_coords_that_do_not_suit_are_refused(votes, model, error, message):
    with pytest.raises(error, match=message):
        lz.fit(model(), votes)


def test_a_covariate_from_partial_is_refused_with_the_form_that_works():
    def regression(answers, age):
        effect = array("effect", dist.Normal(), 6)
        with numpyro.plate("person", len(answers)):
            logits = age[:, None] * effect
            numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=answers)

    with pytest.raises(ValueError, match=r"'age' has a value for each row.*covariates=\['age'\]"):
        lz.fit(lz.Program(partial(regression, age=np.arange(400.0))), BINARY)


@dataclass(frozen=True, repr=False)
class ThreeClasses(lz.LCA):
    n_classes: int = 3


def test_a_subclass_is_fitted_and_saved_as_its_family(votes, tmp_path):
    ours, theirs = lz.fit(ThreeClasses(), votes), lz.fit(lz.LCA(3), votes)
    xr.testing.assert_identical(ours.params, theirs.params)
    ours.save(path := tmp_path / "fit.nc")
    assert (lz.load(path).model, lz.load(path, ThreeClasses()).bic) == (lz.LCA(3), theirs.bic)
    assert lz.grid(ThreeClasses, n_classes=[1, 2]) == [ThreeClasses(1), ThreeClasses(2)]


class Lapsing(lz.LTA):
    """Each answer is a toss of a coin with a probability of `lapse`."""

    def program(self, answers, layout):
        intercepts = array("intercepts", dist.Normal(0, 3), 1, 6)
        slopes, lapse = array("slopes", dist.Normal(0, 2), 1, 6, 1), array("lapse", dist.Beta(1, 9))
        numpyro.sample("weights", dist.Dirichlet(jnp.ones(1)))
        with numpyro.plate("row", len(answers)):
            logits = intercepts[0] + array("traits", dist.Normal(), 1) @ slopes[0].T
            chances = lapse / 2 + (1 - lapse) / (1 + jnp.exp(-logits))
            numpyro.sample("responses", dist.Bernoulli(chances).to_event(1), obs=answers)


def test_a_subclass_with_its_own_program_is_fitted_by_that(tmp_path):
    fit = lz.fit(Lapsing(1), BINARY, "map")
    p, (points, log_weights) = fit.params, oracles.nodes(1, 61)
    chances = expit(p["intercepts"].data[0] + points @ p["slopes"].data[0].T)
    joint = log_bernoulli(BINARY, p["lapse"].item() * (0.5 - chances) + chances) + log_weights
    assert fit.log_likelihood == pytest.approx(logsumexp(joint, 1).sum(), abs=0.02)
    assert fit.n_parameters == 13
    with pytest.raises(ValueError, match="Lapsing has no method 'vem'"):
        lz.fit(Lapsing(1), BINARY, "vem")
    fit.save(path := tmp_path / "fit.nc")
    xr.testing.assert_allclose(lz.load(path, Lapsing(1)).params, p)
    with pytest.raises(ValueError, match="subclass with its own program"):
        lz.load(path)
