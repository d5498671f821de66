"""The marginal likelihood, against closed forms, enumeration and importance sampling."""

from itertools import product

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import betaln, expit, logsumexp

import latentzoo as lz
from latentzoo.inference.sampling import evidence
from tests.marks import first_in_ci


@pytest.fixture
def by_path(monkeypatch):
    """Gives the first round along each path, in the program's units, and the public result."""

    def estimate(model, data, **settings):
        seen, better = [], evidence._better
        monkeypatch.setattr(evidence, "_better", lambda *of: seen.append(of[0]) or better(*of))
        found = lz.marginal_likelihood(model, data, **settings)
        return {one.path: one for one in seen[0]}, found

    return estimate


def assert_near(found, truth, error=0.0):
    assert found.error < 0.7
    assert abs(found.log_value - truth) < 4 * np.hypot(found.error, error)


def test_two_classes_match_a_sum_over_all_allocations_with_gaps_and_frequencies(by_path):
    frame = pd.DataFrame(
        [[1, 1, 1, 4], [1, 1, np.nan, 2], [0, 0, 0, 4], [0, 1, 0, 1], [np.nan, 0, 0, 1]],
        columns=[*"abcn"],
    )
    rows = frame.loc[frame.index.repeat(frame["n"]), [*"abc"]].to_numpy()
    members = np.array([*product([0, 1], repeat=len(rows))])
    logs = betaln(2 + members.sum(1), 2 + (1 - members).sum(1)) - betaln(2, 2)
    for chosen in (members, 1 - members):
        logs += betaln(1 + chosen @ (rows == 1), 1 + chosen @ (rows == 0)).sum(1)
    rounds, found = by_path(lz.LCA(2), lz.Responses(frame, weights="n"))
    for one in (found, rounds["prior"], rounds["modes"]):
        assert_near(one, logsumexp(logs))


def normal_mean(answers):
    mean = numpyro.sample("mean", dist.Normal(100, 30))
    with numpyro.plate("row", len(answers)):
        numpyro.sample("height", dist.Normal(mean, 8), obs=answers[:, 0])


HEIGHTS = pd.DataFrame({"height": np.random.default_rng(0).normal(170, 8, 30)})
OF_HEIGHTS = stats.multivariate_normal([100] * 30, 64 * np.eye(30) + 900).logpdf(HEIGHTS["height"])


def test_a_program_matches_its_closed_form(by_path):
    rounds, found = by_path(lz.Program(normal_mean), HEIGHTS)
    assert_near(rounds["prior"], OF_HEIGHTS)
    assert found.log_value == pytest.approx(OF_HEIGHTS, abs=0.02)


@pytest.mark.slow
def test_a_family_is_in_the_units_of_its_data():
    item, x = lz.Responses(HEIGHTS).items[0], HEIGHTS["height"].to_numpy()
    logs = np.linspace(-4, 4, 400)
    terms = [
        stats.multivariate_normal([item.centre] * 30, item.spread**2 * (v * np.eye(30) + 9)).logpdf(
            x
        )
        + stats.invgamma(1, scale=0.02).logpdf(v)
        for v in np.exp(logs)
    ]
    truth = logsumexp(terms + logs) + np.log(logs[1] - logs[0])
    assert_near(lz.marginal_likelihood(lz.LCA(1), HEIGHTS), truth, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("n_traits", [1, 2])
def test_reflections_and_rotations_are_counted_as_importance_sampling_does(by_path, n_traits):
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(40, n_traits))[:, np.arange(4) % n_traits]
    x = 1 * (3 * traits > rng.logistic(size=(40, 4)))
    patterns, counts = np.unique(x, axis=0, return_counts=True)
    points, masses = np.polynomial.hermite_e.hermegauss(15)
    nodes = np.array([*product(points, repeat=n_traits)])
    masses = np.prod([*product(masses / masses.sum(), repeat=n_traits)], 1)
    terms = []
    for _ in range(400):
        intercepts, slopes = (
            rng.normal(0, 0.3, (1000, 1, 4)),
            rng.normal(0, 1.5, (1000, n_traits, 4)),
        )
        logits = intercepts + nodes @ slopes
        given = np.exp(logits @ patterns.T) * expit(-logits).prod(-1, keepdims=True)
        terms += [*np.log(masses @ given) @ counts]
    ratios = np.exp(terms - (truth := logsumexp(terms) - np.log(len(terms))))
    model = lz.LTA(n_traits, priors=lz.MLTAPriors(intercept_scale=0.3, slope_scale=1.5))
    rounds, found = by_path(model, x)
    error = ratios.std() / np.sqrt(len(ratios))
    assert error < 0.1
    for one in (found, *rounds.values()):
        assert_near(one, truth, error)
    assert rounds["modes"].error < 0.15  # so a missed factor of two would show


def structured():
    rng, size = np.random.default_rng(1), 80
    case = np.arange(size) // 4
    member = (rng.random(20) < 0.5)[case] ^ (rng.random(size) < 0.1)
    level = 3 * member - 1.5 + 1.5 * rng.normal(size=size)
    frame = pd.DataFrame({name: 1 * (level > rng.logistic(size=size)) for name in "abcd"})
    known = pd.Series(1 * member).where(rng.random(size) < 0.1).replace(1, np.nan)
    return frame.assign(y=level + 4 * member, case=case, wave=np.arange(size) % 4, known=known)


ITEMS, WAVES = {"items": [*"abcd"]}, {"case": "case", "time": "wave"}
FAMILIES = {
    "free slopes": (lz.MLTA(2, 1), ITEMS),
    "transitions": (lz.LatentTransition(2), ITEMS | WAVES),
    "shared slopes": (lz.MLTA(2, 1, "shared"), ITEMS),
    "mclt": (lz.MCLT(2, 1), ITEMS),
    "mfamd": (lz.MFAMD(2, 1), {"items": [*"abcy"]}),
    "hierarchical": (lz.HierarchicalMixture(2, 2), ITEMS | {"case": "case"}),
    "growth": (lz.GrowthMixture(2), {"items": ["y"]} | WAVES),
    "lls": (lz.LLS(2), ITEMS),
    "known": (lz.LCA(3), ITEMS | {"known_class": "known"}),
    "covariates": (lz.LCA(2), ITEMS | {"covariates": ["y"]}),
    "groups": (lz.LTA(1), ITEMS | {"group": "wave"}),
    "constraints": (lz.LCA(2).constrain(lz.Equal("probs", item=["a", "b"])), ITEMS),
}


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", first_in_ci(FAMILIES, 2))
def test_the_path_that_counts_copies_agrees_with_the_one_that_visits_them(by_path, name):
    model, roles = FAMILIES[name]
    rounds, _ = by_path(model, lz.Responses(structured(), **roles), tolerance=1)
    assert_near(rounds["modes"], rounds["prior"].log_value, rounds["prior"].error)


@pytest.mark.slow
def test_select_gives_the_posterior_probabilities_of_fear(field, tmp_path):
    truth, models = np.array([-333.010, -324.33, -323.84]), lz.grid(lz.LCA, n_classes=[1, 2, 3])
    with pytest.warns(lz.LatentZooWarning):
        search = lz.select(models, field("fear"), "marginal_likelihood", checkpoint=tmp_path)
    logs, errors = search.table[["log_marginal_likelihood", "error"]].to_numpy().T
    assert (abs(logs - truth) < 4 * np.hypot(errors, [0.001, 0.05, 0.05])).all()
    np.testing.assert_allclose(search.table["probability"], np.exp(logs - logsumexp(logs)))
    assert search.best.model == models[logs.argmax()]
    assert "probability" in repr(search)
    assert lz.plot_selection(search).get_ylabel() == "log_marginal_likelihood"
    with pytest.warns(lz.LatentZooWarning):
        again = lz.select(models, field("fear"), "marginal_likelihood", checkpoint=tmp_path)
    pd.testing.assert_frame_equal(again.table, search.table)


def test_a_budget_that_ends_too_soon_is_said():
    with pytest.warns(lz.LatentZooWarning, match="budget ended.*Raise budget="):
        found = lz.marginal_likelihood(lz.LCA(1), [[0], [1], [1]], tolerance=1e-4, budget=0.01)
    assert found.warnings
    assert_near(found, betaln(2, 3))


def test_the_first_round_keeps_to_the_budget(by_path, votes):
    with pytest.warns(lz.LatentZooWarning, match="budget ended"):
        rounds, found = by_path(lz.LCA(3), votes, budget=0.2)
    assert sum(one.seconds for one in rounds.values()) <= 0.2
    assert abs(found.log_value + 3089.33) < 4 * found.error  # by bridge sampling


@pytest.mark.slow
@pytest.mark.optimized
def test_a_round_of_few_particles_is_repeated_if_the_budget_allows(votes):
    found = lz.marginal_likelihood(lz.LCA(5), votes, budget=60)
    # An independent sampler from the prior, with 512 particles, gave -3028.4 with an error of 0.4.
    assert abs(found.log_value + 3028.4) < 2 * np.hypot(found.error, 0.4)


def test_modes_that_are_left_out_are_said_if_only_their_path_counts(monkeypatch):
    def with_more(*given, weigh=evidence.weigh, **options):
        return weigh(*given, **options)._replace(left_out="1 further mode(s) may carry weight")

    monkeypatch.setattr(evidence, "weigh", with_more)
    monkeypatch.setattr(evidence, "_plan", lambda *_: (1.0, np.inf, False))
    with pytest.warns(lz.LatentZooWarning, match="tends to be too low"):
        assert lz.marginal_likelihood(lz.LCA(1), [[0], [1], [1]]).error < 0.3


def with_prior(statement):
    def program(answers):
        mean = statement()
        with numpyro.plate("row", len(answers)):
            numpyro.sample("height", dist.Normal(mean, 8), obs=answers[:, 0])

    return lz.Program(program)


def penalised():
    numpyro.factor("penalty", -((mean := numpyro.sample("mean", dist.Normal())) ** 2))
    return mean


FLAT, MASKED = dist.ImproperUniform(dist.constraints.real, (), ()), dist.Normal().mask(False)
BINARY = structured()[[*"abcd", "y"]].assign(y=lambda frame: frame["y"].abs())


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (with_prior(lambda: numpyro.sample("mean", FLAT)), HEIGHTS, "'mean' is improper"),
        (with_prior(lambda: numpyro.sample("mean", MASKED)), HEIGHTS, "'mean' is improper"),
        (with_prior(penalised), HEIGHTS, "'penalty' is not normalised"),
        (lz.LCA(2), lz.Responses(BINARY, weights="y", weight_kind="survey"), "survey weights"),
        (lz.LCA(4, priors=lz.LCAPriors(weight_concentration=0.01)), BINARY, "'weights'.*edge"),
    ],
)
def test_what_has_no_marginal_likelihood_is_refused_by_name(model, data, message):
    with pytest.raises(ValueError, match=message):
        lz.marginal_likelihood(model, data)
