"""LLS by moments, against the paper's examples and simulations and against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.optimize import nnls

import latentzoo as lz
from benchmarks import akushevich
from latentzoo.backend.coding import Coding
from latentzoo.inference.moments import covariance
from latentzoo.inference.moments.covariance import Rotation
from latentzoo.inference.moments.qp import nearest_feasible
from tests import oracles_lls

SIZES = [2, 3, 4, 5] * 6
EXAMPLE = np.array([[1, 0, 1, 0, 1, 0], [0.5, 0.5, 0.25, 0.75, 0, 1]])


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(0)
    basis, scores = oracles_lls.random_basis(rng, 3, SIZES), rng.dirichlet([0.5] * 3, 3000)
    return basis, scores, oracles_lls.draw(rng, scores, basis, SIZES)


@pytest.fixture(scope="module")
def frame(truth):
    return pd.DataFrame(truth[2]).add_prefix("q")


@pytest.fixture(scope="module")
def gappy(frame):
    return frame.mask(np.random.default_rng(1).random(frame.shape) < 0.2)


@pytest.fixture(scope="module")
def fit(frame):
    return lz.fit(lz.LLS(), frame)


@pytest.mark.parametrize(
    ("points", "expected", "corner"),
    [((0.5 - 12**-0.5, 0.5 + 12**-0.5), 2 / 3, 7 / 12), ((0.1, 0.4), 17 / 50, 317 / 800)],
    ids=["uniform", "two points"],
)
@pytest.mark.parametrize("rule", ["spectral", "minor"])
def test_the_exact_examples(points, expected, corner, rule):
    """Gauss's two points have the uniform's moments, up to the third that three items can show."""
    scores = np.column_stack([points, 1 - np.array(points)])
    table = oracles_lls.population(EXAMPLE, [2] * 3, scores, [0.5, 0.5])
    responses = lz.Responses(table, weights="n")
    assert lz.fit(lz.LLS(rank_rule=rule), responses).n_types == 2
    fit = lz.fit(lz.LLS(basis=EXAMPLE), responses)
    np.testing.assert_allclose(fit.params["basis"], EXAMPLE, atol=1e-6)
    found = fit.expected_scores([[None, None, 0]]).iloc[0]
    np.testing.assert_allclose(found, [expected, 1 - expected], atol=1e-6)
    completed = fit.frequencies()["completed"]
    assert completed[0, 0] == pytest.approx(corner, abs=1e-6)
    assert np.linalg.matrix_rank(completed.to_numpy(), 1e-6) == 2
    ends = np.sort(lz.fit(lz.LLS(2), responses).params["basis"][:, 0])
    np.testing.assert_allclose(ends, [0.5, 1], atol=1e-6)


def test_the_rotation_keeps_distances_and_is_undone():
    rng, coding = np.random.default_rng(0), Coding((3, 1, 2, 6))
    moves = np.diff(oracles_lls.random_basis(rng, 5, coding.sizes), axis=0).T
    rotated = Rotation(coding).from_others(moves[coding.others])
    np.testing.assert_allclose(rotated.T @ rotated, moves.T @ moves, atol=1e-12)
    np.testing.assert_allclose(Rotation(coding).backward(rotated), moves, atol=1e-12)


def test_the_plane_is_where_completion_by_turns_settles(fit, truth):
    plane, completed = oracles_lls.completed_plane(truth[2], SIZES, 3)
    assert fit.model == lz.LLS(3)
    assert lz.subspace_distance(fit, plane) < 1e-4
    matrix = fit.frequencies()
    unknown = matrix["observed"].isnull().to_numpy()
    np.testing.assert_allclose(
        matrix["completed"].to_numpy()[unknown], completed[unknown], atol=1e-5
    )


def test_a_table_wider_than_long_gives_the_same_plane_in_single_precision(monkeypatch):
    x, _ = akushevich.table_1_sample(0, 3, 150, 200)
    plane = oracles_lls.completed_plane(x, [2] * 200, 3, rounds=12)[0]
    monkeypatch.setattr(covariance, "_DOUBLE_CELLS", 0)
    assert lz.subspace_distance(lz.fit(lz.LLS(3), x), plane) < 1e-3


def test_frequencies_are_pairwise_with_wilsons_intervals(fit, frame, gappy):
    cell = {"response": "q1=2", "response2": "q3=0"}
    ours, count = fit.frequencies(["q1", "q3"]).sel(cell), ((frame.q1 == 2) & (frame.q3 == 0)).sum()
    interval = stats.binomtest(count, 3000).proportion_ci(method="wilson")
    found = [ours[name] for name in ("observed", "lower", "upper")]
    np.testing.assert_allclose(found, [count / 3000, *interval])
    matrix = lz.fit(lz.LLS(3), gappy).frequencies(["q1", "q3"])
    margins = matrix["completed"].to_numpy().sum(0) / 2
    np.testing.assert_allclose(margins, matrix["marginal"], atol=1e-12)
    assert matrix["error"].sel(cell) == pytest.approx(float(ours["error"]) / 0.8, rel=0.15)


@pytest.mark.parametrize("size", [1, 2, 6])
def test_the_batched_programme_meets_the_conditions_for_a_minimum(size):
    rng = np.random.default_rng(size)
    normals, offsets = rng.standard_normal((40, size)), rng.uniform(0, 1, 40)
    normals, offsets = np.vstack([normals, 2 * normals[:20]]), np.append(offsets, 2 * offsets[:20])
    points, roots = 3 * rng.standard_normal((200, size)), rng.standard_normal((200, size, size))
    for point, root, x in zip(
        points, roots, nearest_feasible(points, roots, offsets, normals), strict=True
    ):
        slack, gradient = offsets + normals @ x, np.linalg.solve(root, x - point)
        assert slack.min() > -1e-8
        pulls = np.vstack([normals[slack < 1e-7] @ root, np.zeros(size)])
        assert nnls(pulls.T, gradient)[1] <= 1e-6 * (1 + np.linalg.norm(gradient))


def test_scores_are_least_squares_on_the_items_answered(fit, gappy):
    rows, basis = gappy.head(40), fit.params["basis"].to_numpy()
    x = oracles_lls.one_hot(rows.to_numpy(), SIZES)
    free, held = (fit.trait_scores(rows, constrained=flag).to_numpy() for flag in (False, True))
    for row, asked, scores in zip(
        x, np.repeat(rows.notna().to_numpy(), SIZES, 1), free, strict=True
    ):
        rest = np.linalg.lstsq((basis[1:] - basis[0]).T[asked], (row - basis[0])[asked])[0]
        np.testing.assert_allclose(scores, [1 - rest.sum(), *rest], atol=1e-6)
    valid = (free @ basis).min(1) >= 0
    assert 0 < valid.sum() < len(rows)
    np.testing.assert_allclose(held[valid], free[valid])
    np.testing.assert_allclose((held[~valid] @ basis).min(1), 0, atol=1e-9)
    np.testing.assert_allclose(fit.trait_scores(rows * np.nan), [fit.params["weights"]] * 40)
    grades = fit.predict_proba(rows).to_numpy()
    assert grades.min() >= 0
    np.testing.assert_allclose(grades.sum(1), 1)


def test_scores_are_unbiased_with_three_to_five_levels():
    rng, sizes, at = np.random.default_rng(0), [3, 4, 5] * 10, np.array([0.6, 0.3, 0.1])
    basis = 0.1 / np.repeat(sizes, sizes) + 0.9 * oracles_lls.random_basis(rng, 3, sizes, 0.3)
    x = oracles_lls.draw(rng, rng.dirichlet([0.2] * 3, 100_000), basis, sizes)
    new = oracles_lls.draw(rng, np.tile(at, (4000, 1)), basis, sizes)
    scores = lz.fit(lz.LLS(basis=basis), x).trait_scores(new, constrained=False)
    assert (np.abs(scores.mean() - at) < 4 * scores.sem()).all()


def test_the_default_types_are_valid_and_near_the_true_ones(fit, truth):
    basis = fit.params["basis"].to_numpy()
    np.testing.assert_allclose(np.add.reduceat(basis, np.cumsum([0, *SIZES[:-1]]), 1), 1)
    np.testing.assert_allclose(basis.min(1), 0, atol=1e-12)
    distances = np.abs(basis[:, None] - truth[0]).mean(-1)
    assert sorted(distances.argmin(1)) == [0, 1, 2]
    assert distances.min(1).max() < 0.04
    assert (np.diff(fit.params["weights"]) <= 0).all()


def test_other_bases_describe_the_same_rows(fit, frame):
    def probs(one):
        return one.trait_scores().to_numpy() @ one.params["basis"].to_numpy()

    ideal = {"low": {"q0": 0, "q1": {0: 0.9}}, "high": {"q0": 0.9, "q2=3": 1}, "mid": {"q3": 2}}
    named, means = (lz.fit(lz.LLS(3, basis=basis), frame) for basis in (ideal, "clusters"))
    for other in (named, means):
        assert other.params["basis"].min() >= 0
        np.testing.assert_allclose(probs(other), probs(fit), atol=1e-6)
    assert list(named.trait_scores().columns) == list(ideal)
    centres = means.trait_scores().groupby(lz.cluster_scores(means, 3)).mean().to_numpy()
    np.testing.assert_allclose(np.sort(centres), [[0, 0, 1]] * 3, atol=0.02)
    again = lz.fit(lz.LLS(basis=fit.params["basis"]), frame)
    np.testing.assert_allclose(again.params["basis"], fit.params["basis"], atol=1e-6)


def test_weights_count_rows_and_order_is_nothing(gappy):
    counts = np.arange(len(gappy)) % 4
    weighted = lz.fit(lz.LLS(), lz.Responses(gappy.assign(n=counts), weights="n"))
    repeated = lz.fit(
        lz.LLS(), gappy.loc[gappy.index.repeat(counts)].sample(frac=1, random_state=0)
    )
    xr.testing.assert_allclose(weighted.params, repeated.params, atol=1e-6)
    pd.testing.assert_frame_equal(weighted.singular_values(), repeated.singular_values(), rtol=1e-4)


def test_items_never_answered_together_cost_only_precision(frame, truth, fit):
    forms = np.arange(len(frame))[:, None] % 3 == np.arange(24) // 8
    half = np.arange(len(frame)) < 1500
    split = frame.mask(forms).assign(q0=frame.q0.mask(half), q1=frame.q1.where(half))
    found = lz.fit(lz.LLS(), split)
    assert (found.n_types, found.warnings) == (3, ())
    assert lz.subspace_distance(found, truth[0]) < 2 * lz.subspace_distance(fit, truth[0])
    cell = {"response": "q0=0", "response2": "q1=0"}
    assert found.frequencies()["observed"].sel(cell).isnull()
    whole = fit.frequencies().sel(cell)
    assert abs(found.frequencies()["completed"].sel(cell) - whole["observed"]) < 4 * whole["error"]
    apart = lz.fit(lz.LLS(2), frame.mask(half[:, None] == (np.arange(24) < 12)))
    assert any("No rows link" in text for text in apart.warnings)


def test_a_gap_can_be_a_level_of_its_own(gappy):
    fit, coded = lz.fit(lz.LLS(3, gaps="level"), gappy), lz.fit(lz.LLS(3), gappy.fillna(9))
    np.testing.assert_allclose(fit.params["basis"], coded.params["basis"], atol=1e-12)
    assert fit.params["response"][2] == "q0=(gap)"
    assert fit.impute().notna().all(axis=None)
    assert fit.simulate(2000).isna().mean(axis=None) == pytest.approx(0.2, abs=0.01)


def test_patterns_imputation_and_simulation_follow_the_mixing_distribution(fit, frame, gappy):
    mixing, basis = fit.mixing_distribution(), fit.params["basis"].to_numpy()
    probs, rows = mixing.drop(columns="weight").to_numpy() @ basis, gappy.head(5)
    chosen = oracles_lls.one_hot(rows.to_numpy(), SIZES)[:, None] > 0
    exact = np.where(chosen, probs, 1).prod(-1) @ mixing["weight"]
    np.testing.assert_allclose(fit.score_samples(rows), np.log(exact), atol=1e-8)
    means, drawn = mixing["weight"] @ probs, fit.simulate(20_000).to_numpy()
    errors = np.sqrt(means * (1 - means) / 20_000)
    assert (np.abs(oracles_lls.one_hot(drawn, SIZES).mean(0) - means) < 4.5 * errors).all()
    hidden = gappy.isna().to_numpy()
    guessed, modal = (fit.impute(gappy) == frame), (frame == frame.mode().iloc[0])
    assert guessed.to_numpy()[hidden].mean() > modal.to_numpy()[hidden].mean() + 0.03


def test_there_is_no_likelihood_and_that_is_said(fit, frame):
    assert (fit.log_likelihood, fit.aic, fit.bic, fit.bic_star) == (None,) * 4
    assert "none" in repr(fit)
    assert "q3=4" in fit._repr_html_()
    assert not hasattr(fit.to_arviz(), "log_likelihood")
    with pytest.raises(ValueError, match="needs a likelihood"):
        lz.standard_errors(fit)


def test_independent_items_have_one_type():
    rng = np.random.default_rng(0)
    shapes = [(200, 8), (2000, 30), (100, 300)] * 10
    found = [lz.fit(lz.LLS(), rng.random(shape) < rng.random(shape[1])) for shape in shapes]
    assert sum(fit.n_types > 1 for fit in found) <= 2  # each has a chance of 1% at most
    assert (found[0].trait_scores() == 1).all(axis=None)


def test_constant_items_and_unused_levels_change_nothing(fit, frame):
    responses = lz.Responses(frame.assign(same=1), ordinal={"q1": [-1, 0, 1, 7, 2]})
    np.testing.assert_allclose(
        lz.fit(lz.LLS(), responses).trait_scores(), fit.trait_scores(), atol=1e-3
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_types": 60}, r"at most \d+ type"),
        ({"basis": [{"q0": 0}, {"q99": 1}]}, "names 'q99', which is not an item"),
        ({"basis": [{"q0": 0}, {"q1": 7}]}, "not among its levels"),
        ({"basis": [{"q0": 0}, {"q0": 1}, {"q0": 0.5}]}, "linearly dependent: 2 is a combination"),
        ({"basis": [{"q0": 0}, {"q1": {0: 0.7, 1: 0.7}}]}, "sum to 1.4"),
        ({"basis": [[0.5] * 4, [0.1] * 4]}, "4 numbers, but there are 84"),
        ({"n_types": 3, "basis": [{"q0": 0}, {"q0": 1}]}, "2 ideal profiles"),
        ({"basis": "cluster"}, "Did you mean 'clusters'"),
        ({"gaps": "drop"}, "'pairwise', 'level'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(frame, settings, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(lz.LLS(**settings), frame)


def test_the_largest_number_of_types_is_named_and_accepted(votes):
    with pytest.raises(ValueError, match="at most 4 type"):
        lz.fit(lz.LLS(5), votes.iloc[:, :6])
    assert "stand clear" in lz.fit(lz.LLS(4), votes.iloc[:, :6]).warnings[-1]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "cell", [(2, 1430, 60), (3, 1430, 120), (5, 1430, 60), (5, 14300, 240)], ids=str
)
def test_table_1_and_the_rank(cell):
    samples = [akushevich.table_1_sample(seed, *cell) for seed in range(20)]
    fits = [lz.fit(lz.LLS(), x) for x, _ in samples]
    right = [fit for fit in fits if fit.n_types == cell[0]]
    assert len(right) >= 18
    distance = np.mean([lz.subspace_distance(fit, samples[0][1]) for fit in right])
    assert distance <= akushevich.TABLE_1[cell] * (1.25 if cell[0] == 5 else 1.1)


def test_the_two_intervals_of_figure_1():
    true, found = akushevich.two_intervals(0, 4000, 1500)
    noise = np.sqrt(0.25 / (1500 / 6))  # at most, from the answers alone
    assert np.sqrt(np.mean((found - true) ** 2)) < noise
    assert np.mean((found > 0.35) & (found < 0.4)) < 0.002


def test_the_nltcs_has_a_healthy_type_first(nltcs):
    fit = lz.fit(lz.LLS(4), nltcs)
    disabled = fit.params["basis"].to_numpy()[:, 1::2].mean(1)
    assert disabled[0] == disabled.min() < 0.1
    assert disabled.max() > 0.8
    assert (fit.predict()[nltcs.sum(axis=1) == 0] == 0).all()
