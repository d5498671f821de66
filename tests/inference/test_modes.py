"""A posterior with several modes, against symmetry and against sums over every allocation."""

from dataclasses import replace
from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import betaln, entr, gammaln, softmax
from scipy.stats import multivariate_t, norm

import latentzoo as lz
from latentzoo.inference.draws import concatenate, stack, take
from latentzoo.inference.sampling import modes, target
from latentzoo.inference.sampling.diagnostics import mixing_within
from latentzoo.inference.sampling.pooling import _bridge, estimate_shares

PATTERNS = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], 3, axis=1)
EVEN, UNEVEN = [15, 15, 15, 15], [9, 11, 15, 14]


def table(counts):
    """Two classes can follow either a, b and c, or else d, e and f."""
    return pd.DataFrame(np.repeat(PATTERNS, counts, axis=0), columns=list("abcdef"))


def follows_a(post):
    """(chain, draw)"""
    probs = lz.response_probabilities(post, draws=True)
    gaps = abs(probs.diff("class")).squeeze("class")
    return (gaps.sel(response="a=1") > gaps.sel(response="d=1")).to_numpy()


def exact_share(counts):
    """The same under LCA's conjugate priors, summed over the rows of each pattern in one class."""
    first = np.array(list(product(*(range(count + 1) for count in counts))))
    parts = first, np.array(counts) - first
    logs = betaln(2 + parts[0].sum(1), 2 + parts[1].sum(1))
    for part in parts:
        logs += betaln(1 + part @ PATTERNS, 1 + part @ (1 - PATTERNS)).sum(1)
        logs -= gammaln(part + 1).sum(1)
    gaps = np.abs(np.subtract(*((1 + p @ PATTERNS) / (2 + p.sum(1)[:, None]) for p in parts)))
    return softmax(logs) @ (gaps[:, 0] > gaps[:, 3])


@pytest.fixture(scope="module", params=["hmc", pytest.param("nuts", marks=pytest.mark.slow)])
def uneven(request):
    return lz.fit(lz.LCA(2), table(UNEVEN), request.param, chains=2, warmup=200, draws=600)


@pytest.mark.slow
def test_uneven_modes_have_their_exact_shares(uneven):
    exact, error = exact_share(UNEVEN), uneven.modes["error"].max()
    assert 0.6 < max(exact, 1 - exact) < 0.9
    assert 0 < error < 0.02
    assert follows_a(uneven).mean() == pytest.approx(exact, abs=4 * error + 1 / 600)
    assert uneven.converged
    assert uneven.modes["share"].is_monotonic_decreasing


@pytest.mark.slow
def test_many_short_chains_give_the_modes_their_shares_too():
    post = lz.fit(lz.LCA(2), table(UNEVEN), "hmc", chains=64, draws=40)
    error = post.modes["error"].max()
    assert 0 < error < 0.02
    assert follows_a(post).mean() == pytest.approx(exact_share(UNEVEN), abs=4 * error + 1 / 80)


def test_each_draw_names_its_mode_and_keeps_that_mode_s_labels(uneven):
    optimum = uneven.to_arviz(log_likelihood=False).sample_stats["optimum"].to_numpy()
    assert len(set(zip(optimum.flat, follows_a(uneven).flat, strict=True))) == 2
    for mode in uneven.modes.index:
        assert (optimum == mode).mean() == pytest.approx(uneven.modes["share"][mode], abs=1e-3)
        assert uneven._draws["probs"][optimum == mode].std(0).max() < 0.15
    entropy = entr(uneven.predict_proba()).sum(axis=1).mean() / np.log(2)
    assert uneven.entropy == pytest.approx(1 - entropy, abs=0.1)  # it takes 100 of the draws


def test_the_modes_are_shown_and_saved(uneven, tmp_path):
    uneven.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(lz.load(tmp_path / "fit.nc").modes, uneven.modes)
    assert f"2, with the shares {uneven.modes['share'].iloc[0]:.2f}" in repr(uneven)


@pytest.mark.parametrize("optimum", [0, 1])
def test_one_mode_alone_says_so(uneven, optimum):
    with pytest.warns(lz.LatentZooWarning, match=f"is {uneven.modes['share'][optimum]:.2f}"):
        alone = uneven.at_optimum(optimum)
    assert np.ptp(follows_a(alone) * 1) == 0
    assert alone.modes["share"].isna().all()


def test_starting_values_hide_the_other_mode_unless_there_are_starts_too(uneven):
    options = {"init": uneven, "chains": 2, "warmup": 200, "draws": 600}
    with pytest.warns(lz.LatentZooWarning, match="no other mode was sought"):
        assert len(lz.fit(lz.LCA(2), table(UNEVEN), "hmc", **options).modes) == 1
    assert len(lz.fit(lz.LCA(2), table(UNEVEN), "hmc", starts=12, **options).modes) == 2


def test_too_few_draws_for_the_shares_bring_a_warning():
    with pytest.warns(lz.LatentZooWarning, match="2 modes, whose shares could not be estimated"):
        post = lz.fit(lz.LCA(2), table(UNEVEN), "hmc", chains=2, warmup=200, draws=30)
    assert post.modes["error"].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method", "roles"),
    [
        (lz.LCA(2), "hmc", {}),
        (lz.MFAMD(2, 0), "gibbs", {}),
        (lz.LCA(2), "hmc", {"weights": "w", "weight_kind": "survey"}),
    ],
    ids=["hmc", "gibbs", "survey"],
)
def test_modes_that_are_equal_by_symmetry_have_half_each(model, method, roles):
    options = {"draws": 1000, "chains": 2}
    post = lz.fit(
        model,
        lz.Responses(table(EVEN).assign(w=2), items=list("abcdef"), **roles),
        method,
        **options,
    )
    assert post.modes["error"].max() < 0.03
    assert follows_a(post).mean() == pytest.approx(0.5, abs=4 * post.modes["error"].max() + 2e-3)


@pytest.mark.slow
def test_the_gaussian_guide_has_both_modes_unless_it_cannot_be_trusted():
    rows = np.array(list(product([0, 1], repeat=6)))
    chances = [
        (0.85 ** (rows == pattern) * 0.15 ** (rows != pattern)).prod(1) for pattern in PATTERNS
    ]
    counts = (500 * sum(chances)).round().astype(int)
    frame = pd.DataFrame(np.repeat(rows, counts, axis=0), columns=list("abcdef"))
    post = lz.fit(lz.LCA(2), frame, "svi", draws=1000)
    assert follows_a(post).mean() == pytest.approx(0.5, abs=4 * post.modes["error"].max() + 1e-3)
    skewed = lz.fit(lz.LCA(2), table(EVEN), "svi", draws=1000)
    assert skewed.pareto_k > 0.7
    assert "could not be estimated" in " ".join(skewed.warnings)


@pytest.mark.slow
def test_modes_of_one_likelihood_and_unequal_priors_match_a_grid():
    def squared(answers):
        root = numpyro.sample("root", dist.Normal(0.4, 1))
        with numpyro.plate("row", len(answers)):
            member = numpyro.sample("class", dist.Categorical(jnp.ones(2) / 2))
            logits = jnp.full(2, root**2) * (member[..., None] >= 0)
            numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=answers)

    frame = pd.DataFrame({"a": np.arange(100) < 85, "b": np.arange(100) >= 15})
    post = lz.fit(lz.Program(squared), frame, "hmc", init={"root": -1}, starts=4, chains=2)
    grid = np.linspace(-3, 3, 6000)
    logs = norm.logpdf(grid, 0.4) + 170 * grid**2 - 200 * np.logaddexp(0, grid**2)
    exact, error = softmax(logs) @ (grid > 0), post.modes["error"].max()
    assert (post._draws["root"] > 0).mean() == pytest.approx(exact, abs=4 * error + 1e-3)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("stay", [0.2, 0.75])
def test_chains_that_escape_from_a_mode_do_not_set_its_share(uneven, stay):
    problem, optimum = uneven._problem(), uneven._sample_stats["optimum"]
    search = modes.told_apart(problem, modes.mode_search(problem, None).run())
    found = modes.weigh(problem, modes.leading_runs(search))
    heavy, light = (take(uneven._draws, optimum == mode.optimum) for mode in found.each)
    length = min(len(heavy["weights"]) // 2, int(len(light["weights"]) / stay))
    parts = [take(light, np.s_[: int(stay * length)]), take(heavy, np.s_[::-1])]
    runs = [stack([take(own, np.s_[:length])]) for own in (heavy, concatenate(parts))]
    shares = estimate_shares(found, runs, np.random.default_rng(0))
    if stay > 0.5:
        assert shares.shares == pytest.approx(uneven.modes["share"], abs=4 * shares.errors[0])
    else:  # too brief for the bridge, and never visited from the other
        assert shares.leaders.tolist() == [0]


def test_a_stuck_mode_shows_in_the_summary():
    rng = np.random.default_rng(0)
    optimum = rng.permuted(np.tile([0, 1], (4, 200)), axis=1)
    draws = 100 * optimum + rng.normal(size=optimum.shape) + 0.7 * np.arange(4)[:, None] * optimum
    assert mixing_within(draws[..., None], optimum)["r_hat"][0] > 1.2


@pytest.mark.slow
def test_one_mode_takes_no_further_chains(survey, calls):
    post = lz.fit(lz.LCA(2), survey, "nuts", chains=2, warmup=300, draws=20)
    transitions = [call[3][1].sum() for call in calls if call[0].__name__ == "_advance"]
    assert sum(transitions) == 2 * 320
    assert post.modes["share"].tolist() == [1]


def test_the_bridge_finds_a_known_mass_within_its_error():
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        draws, proposals = rng.standard_normal(500), rng.normal(1, 1.5, 500)
        ratios = (3 + norm.logpdf(x) - norm.logpdf(x, 1, 1.5) for x in (draws, proposals))
        found.append(_bridge(*ratios))
    values, errors = np.transpose(found)
    assert values.mean() == pytest.approx(3, abs=4 * values.std() / 200**0.5)
    assert errors.mean() == pytest.approx(values.std(), rel=4 / 400**0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("size", [1, 3])
def test_a_slice_across_the_rotations_holds_the_prior_s_mass_over_a_full_turn(votes, size):
    fit = lz.fit(lz.LTA(2), votes.iloc[:, :3], starts=1, max_iter=3)
    problem, rng = fit._problem().tempered(1e-12), np.random.default_rng(0)
    origin = fit._estimate | {"slopes": size * rng.standard_normal((1, 3, 2))}
    posterior = target.whiten(problem, fit._alignment, origin)
    axes = np.linalg.qr(np.asarray(posterior.whitening))[0]
    start = np.concatenate([np.ravel(own) for own in posterior.origin.values()])
    proposal = multivariate_t(-start @ axes, 8 * np.eye(8), 6, seed=0)
    points = proposal.rvs(20_000)
    posterior = replace(posterior, whitening=2 * axes)
    heights = posterior.log_posteriors(points / 2)
    ratios = np.exp(heights + posterior.log_volume - proposal.logpdf(points)) / 2**8
    mean, error = 2 * np.pi * ratios.mean(), 2 * np.pi * ratios.std() / len(ratios) ** 0.5
    assert mean == pytest.approx(1, abs=4 * error)
    assert error < 0.03
