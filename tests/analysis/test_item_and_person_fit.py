"""M2, item fit and person fit, against mirt 1.46, sums over all patterns, and simulation."""

from itertools import combinations, product

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.linalg import block_diag, null_space
from scipy.optimize import minimize_scalar
from scipy.special import expit, softmax

import latentzoo as lz
from benchmarks import false_alarms
from latentzoo.analysis.checks import items, moments, nodes


@pytest.fixture(scope="module")
def verbagg(field):
    long = field("verbagg")
    names = long["item"].unique()
    wide = {v: long.pivot(index="id", columns="item", values=v)[names] for v in ("r2", "resp")}
    return wide | {"people": long.groupby("id")[["anger", "gender"]].first()}


@pytest.fixture(scope="module")
def two_pl(verbagg):
    return lz.fit(lz.LTA(1), verbagg["r2"])


def test_the_2pl_matches_mirt(two_pl):
    found, table = lz.m2(two_pl), lz.item_fit(two_pl)
    assert (found.statistic, found.df) == (pytest.approx(1374.65, abs=0.02), 252)
    assert (found.rmsea, found.srmsr) == pytest.approx((0.11892, 0.10122), abs=2e-5)
    assert table["s_x2"][:3].tolist() == pytest.approx([12.394, 11.517, 16.149], abs=2e-3)
    assert table["df"][:3].tolist() == [14, 15, 16]
    assert table.index.tolist() == [item.name for item in two_pl.responses.items]


def test_rasch_mean_squares_match_mirt(verbagg):
    table = lz.item_fit(lz.fit(lz.LTA(1, "rasch"), verbagg["r2"]))[:3]
    assert table["infit"].tolist() == pytest.approx([0.958, 0.942, 0.962], abs=1e-3)
    assert table["outfit"].tolist() == pytest.approx([0.999, 0.883, 0.914], abs=1e-3)
    assert table["df"].tolist() == [14, 16, 16]


@pytest.mark.slow
def test_graded_items_match_mirt(verbagg):
    fit = lz.fit(lz.LTA(1), verbagg["resp"])
    assert lz.m2(fit)[:2] == pytest.approx((1212.68, 228), abs=0.02)
    assert lz.m2(fit, "C2")[:2] == pytest.approx((1553.26, 252), abs=0.02)
    found = lz.item_fit(fit).iloc[[0, 1, 19]].drop(columns="p_value")
    expected = [
        [50.589, 44.0, 0.974, 0.994],
        [46.135, 42.0, 0.948, 0.889],
        [34.805, 23.0, 0.952, 0.79],
    ]
    np.testing.assert_allclose(found, expected, atol=2e-3)
    expected = [[1.711, 2.372], [0.597, 0.667], [0.62, 0.682]]
    np.testing.assert_allclose(lz.person_fit(fit)[["infit", "outfit"]][:3], expected, atol=2e-3)


@pytest.mark.slow
def test_m2_is_the_quadratic_form_over_all_patterns(verbagg):
    """The partial credit model in two groups, whose C2 is built here from all 81 patterns."""
    answers, group = verbagg["resp"].iloc[:, :4], verbagg["people"]["gender"]
    model = lz.LTA(1, item_model="gpcm")
    fit = lz.fit(model, lz.Responses(answers.assign(group=group), group="group"))
    patterns, grid = np.array([*product(range(3), repeat=4)]), np.linspace(-7, 7, 141)

    def tested(x):
        products = [x[:, j] * x[:, k] for j, k in combinations(range(4), 2)]
        return np.column_stack([x == 1, x == 2, *products])

    def probabilities(point, is_second):
        traits = point[12] + grid * np.sqrt(point[13]) if is_second else grid
        steps = point[:8].reshape(4, 2) + (traits[:, None] * point[8:12])[..., None]
        probs = softmax(np.pad(steps, [(0, 0), (0, 0), (1, 0)]).cumsum(-1), axis=-1)
        return softmax(-(grid**2) / 2) @ probs[:, range(4), patterns].prod(-1)

    point = np.hstack(
        [fit.params[name].values.ravel() for name in ("intercepts", "slopes")]
        + [fit.params[name].values[1].ravel() for name in ("trait_means", "trait_variances")]
    )
    errors, slopes, covariances, table = [], [], [], tested(patterns)
    for place, (_, rows) in enumerate(answers.groupby(group)):
        probs = probabilities(point, place)
        errors.append(tested(rows.to_numpy()).mean(0) - probs @ table)
        moved = [probabilities(point + step, place) - probs for step in 1e-7 * np.eye(14)]
        slopes.append(table.T @ np.transpose(moved))
        covariances.append(np.cov(table.T, aweights=probs, ddof=0) / len(rows))
    others = null_space(np.vstack(slopes).T)
    error, covariance = np.hstack(errors) @ others, others.T @ block_diag(*covariances) @ others
    with pytest.warns(lz.LatentZooWarning, match="C2"):
        lz.m2(lz.fit(model, answers))
    assert lz.m2(fit, "C2")[:2] == pytest.approx(
        (error @ np.linalg.solve(covariance, error), 14), 1e-3
    )


def test_person_fit_is_snijders_statistic_on_the_answered_items(two_pl, verbagg):
    rows = verbagg["r2"][:4].astype(float)
    rows.iloc[1, ::2], rows.iloc[2, 1:], rows.iloc[3] = np.nan, np.nan, np.nan
    found = lz.person_fit(two_pl, rows)
    assert found.index.equals(rows.index)
    assert found["p_value"].isna().tolist() == [False, False, True, True]
    for place, row in enumerate(rows.to_numpy()[:2]):
        x = row[asked := ~np.isnan(row)]
        b, a = (two_pl.params[name].values.ravel()[asked] for name in ("intercepts", "slopes"))

        def loss(trait, a=a, b=b, x=x):
            p = expit(b + a * trait)
            return -np.log(np.where(x, p, 1 - p)).sum() - np.log(a**2 @ (p - p**2)) / 2

        p = expit(logits := b + a * minimize_scalar(loss).x)
        variances = p - p**2
        slope = (logits * a) @ variances / (a**2 @ variances)
        warm = a**3 @ (variances * (1 - 2 * p)) / (2 * a**2 @ variances)
        expected = ((x - p) @ logits + slope * warm) / np.sqrt(
            (logits - slope * a) ** 2 @ variances
        )
        assert found["lz_star"].iloc[place] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_frequencies_count_as_rows_even_with_gaps(verbagg):
    answers = verbagg["r2"].iloc[:, :8].astype(float)
    answers.iloc[::4, 2] = answers.iloc[::6, 5] = np.nan
    counts = np.arange(len(answers)) % 3
    long = lz.fit(lz.LTA(1), answers.loc[answers.index.repeat(counts)][::-1])
    short = lz.fit(lz.LTA(1), lz.Responses(answers.assign(n=counts), weights="n"))
    assert lz.m2(short) == pytest.approx(lz.m2(long), 1e-3)
    np.testing.assert_allclose(lz.item_fit(short), lz.item_fit(long), 2e-3)


@pytest.mark.slow
def test_one_gap_or_equal_survey_weights_change_little(two_pl, verbagg):
    answers = verbagg["r2"].astype(float)
    survey = lz.Responses(answers.assign(w=2.5), weights="w", weight_kind="survey")
    answers.iloc[0, 0] = np.nan
    for data in (survey, answers):
        assert lz.m2(lz.fit(lz.LTA(1), data))[:2] == pytest.approx(lz.m2(two_pl)[:2], 0.01)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("design", ["skips", "weights+clusters", "classes+covariate"])
def test_a_true_model_is_seldom_rejected(design):
    rates = false_alarms.false_alarms(design, count := 25)
    for name, tests in {"m2": count, "item_fit": count * false_alarms.N_ITEMS}.items():
        assert abs(rates[name].mean() - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / tests)
    assert 0.03 < rates["person_fit"].mean() < 0.055  # it is a little cautious on 15 items


@pytest.mark.slow
def test_misfit_is_found_despite_gaps():
    rng = np.random.default_rng(0)
    traits = rng.standard_normal((2000, 1))
    logits = 1.5 * traits + np.linspace(-2, 2, 15)
    logits[:, 7], logits[:20] = 2 * traits[:, 0] ** 2 + traits[:, 0] - 2, -np.linspace(-3, 3, 15)
    answers = pd.DataFrame(rng.random(logits.shape) < expit(logits)).astype(float)
    answers[3] = answers[3].where(rng.random(2000) < 0.6, answers[2])
    fit = lz.fit(lz.LTA(1), answers.mask(rng.random(answers.shape) < 0.15))
    assert lz.m2(fit).p_value < 1e-6
    assert lz.item_fit(fit)["p_value"].idxmin() == 7
    assert lz.person_fit(fit)["p_value"][:20].median() < 0.01


def regression(answers, covariates, direct=0.0):
    of_items = dist.Normal(0, 2).expand([2, answers.shape[1]]).to_event()
    intercepts, slopes = numpyro.sample("items", of_items)
    effect = numpyro.sample("effect", dist.Normal(0, 2))
    with numpyro.plate("row", len(answers)):
        trait = numpyro.sample("trait", dist.Normal(effect * covariates[..., 0], 1))
        logits = intercepts + slopes * trait[..., None]
        logits = logits + direct * covariates if direct else logits
        numpyro.sample("responses", dist.Bernoulli(logits=logits).to_event(1), obs=answers)


@pytest.mark.slow
def test_a_covariate_on_the_trait_is_like_groups(verbagg):
    """With a covariate of two values, the regression is the model of groups of equal variance."""
    frame = verbagg["r2"].iloc[:, :10].assign(male=verbagg["people"]["gender"].eq("M") * 1.0)
    data = lz.Responses(frame, covariates="male")
    fit = lz.fit(lz.Program(regression), data)
    model = lz.LTA(1).constrain(lz.Fixed("trait_variances", 1))
    by_group = lz.fit(model, lz.Responses(frame, group="male"))
    np.testing.assert_allclose(lz.person_fit(fit), lz.person_fit(by_group), atol=2e-3)
    with jax.enable_x64(True):  # the grid that the rows share gives each its own likelihood
        shared = nodes.NodeModel(fit, "")
    (group,), levels = shared.groups, shared.layout.by_item(shared.groups[0].probs, 0)
    likelihoods = (group.masses.T * levels[:, range(10), shared.codes].prod(-1)).sum(0)
    assert shared.weights @ np.log(likelihoods) == pytest.approx(fit.log_likelihood, abs=1e-3)
    pooled = lz.m2(lz.fit(lz.LTA(1), frame.drop(columns="male")))
    assert lz.m2(fit).srmsr == pytest.approx(pooled.srmsr, abs=1e-3)
    direct = lz.fit(
        lz.Program(lambda answers, covariates: regression(answers, covariates, 1)), data
    )
    with pytest.raises(ValueError, match="directly on covariates"):
        lz.m2(direct)


def test_classes_of_nominal_items_have_m2_and_no_item_fit(lca_fit, lca_posterior):
    # The 8 scores or indicators have 26 products. Each has a mean, and a difference by class.
    assert lz.m2(lca_fit).df == 8 + 26 - 2 * 8
    assert lz.m2(lca_fit).p_value > 0.001
    assert lz.m2(lca_posterior) == pytest.approx(lz.m2(lca_fit), 1e-2)
    for check in (lz.item_fit, lz.person_fit):
        with pytest.raises(ValueError, match="binary and ordinal items, and 'pet', 'area'"):
            check(lca_fit)


def test_refusals(two_pl, mixed, verbagg, monkeypatch):
    few = verbagg["r2"].iloc[:, :3]
    for fit, kind, cause in [
        (two_pl, "M3", "kind"),
        (lz.fit(lz.LCA(1), mixed), None, "categorical items"),
        (lz.fit(lz.LCA(1, dependent_pairs=[[*few][:2]]), few), None, "associated items"),
        (lz.fit(lz.LCA(2), few), None, "no degrees of freedom"),
    ]:
        with pytest.raises(ValueError, match=cause):
            lz.m2(fit, kind)
    monkeypatch.setattr(moments, "_MOST_MOMENTS", 299)
    with pytest.raises(ValueError, match="299 moments of these rows, not 300"):
        lz.m2(two_pl)
    monkeypatch.setattr(items, "_MOST_WORK", 10)
    with pytest.warns(lz.LatentZooWarning, match="S-X² is left out"):
        assert lz.item_fit(two_pl)[["s_x2", "infit"]].isna().mean().tolist() == [1, 0]


@pytest.mark.slow
def test_given_values_are_tested_as_fixed_ones_are(votes):
    frame = votes.iloc[:, :6].dropna()
    params = lz.fit(lz.LTA(1), frame).params
    params["intercepts"] += 1
    held = [lz.Fixed(name, params[name].to_numpy()) for name in ("intercepts", "slopes")]
    fixed = lz.fit(lz.LTA(1, trait_scale="fixed").constrain(*held), frame)
    given = lz.with_params(lz.LTA(1), params, frame)
    assert lz.m2(given) == pytest.approx(lz.m2(fixed), rel=1e-4)
    assert (lz.m2(given).df, lz.m2(given).p_value < 1e-4) == (21, True)
    pd.testing.assert_frame_equal(lz.item_fit(given), lz.item_fit(fixed), rtol=1e-4)


@pytest.mark.slow
def test_an_empty_level_is_refused_and_few_clusters_are_warned_of(votes):
    frame = votes.iloc[:, :6]
    declared = lz.Responses(frame.assign(sure=1), ordinal={"sure": [0, 1]})
    with pytest.raises(ValueError, match="Nobody chose 'sure=0'"):
        lz.m2(lz.fit(lz.LTA(1), declared))
    clustered = lz.Responses(frame.assign(state=np.arange(435) % 4), cluster="state")
    with pytest.warns(lz.LatentZooWarning, match="so few clusters"):
        lz.m2(lz.fit(lz.LTA(1), clustered))
