"""Uncertainty for what is derived from a fit."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, log_expit, softmax

import latentzoo as lz
from tests import small
from tests.marks import first_in_ci


@pytest.fixture(scope="module")
def post(votes):
    return lz.fit(lz.MLTA(2, 1, "shared"), votes.iloc[:, :7], "svi", draws=40, starts=2)


def posterior_on_a_grid(post, frame):
    """The grid, and (draw, row, class, node) probabilities, from the parameters alone."""
    draws, grid = post.to_arviz(log_likelihood=False).posterior, np.linspace(-7, 7, 281)
    weights, intercepts, slopes = (draws[n].values[0] for n in ("weights", "intercepts", "slopes"))
    probs = expit(logits := intercepts[..., None] + slopes * grid)
    yes, no = ((frame == answer).to_numpy(float) for answer in "yn")
    logs = np.einsum("ni,dgiq->dngq", yes, log_expit(logits))
    logs += np.einsum("ni,dgiq->dngq", no, log_expit(-logits))
    joint = softmax(logs + np.log(weights)[:, None, :, None] - grid**2 / 2, axis=(2, 3))
    return grid, joint, probs


@pytest.mark.parametrize(
    "readout",
    [
        lz.response_probabilities,
        lz.median_probabilities,
        lz.standardised_slopes,
        lz.lift,
        lz.Fit.predict_proba,
    ],
    ids=lambda function: function.__name__,
)
def test_a_read_out_is_the_mean_of_its_draws(post, readout):
    each, mean = readout(post, draws=True), readout(post)
    assert each.dims[:2] == ("chain", "draw")
    assert each.shape == (1, 40, *mean.shape)
    np.testing.assert_allclose(each.mean(["chain", "draw"]), mean, atol=1e-3)
    assert each.std("draw").max() > 0.01


@pytest.mark.parametrize(
    ("readout", "dims"),
    [
        (lz.modal_responses, ("class", "item")),
        (partial(lz.hellinger_distances, total=True), ("class", "class2")),
        (lz.class_overlap, ("class", "class2")),
        (lz.clustering_uncertainty, ("who",)),
        (lz.Fit.predict, ("who",)),
        (lz.Fit.score_samples, ("who",)),
        (lz.item_counts, ("response",)),
        (partial(lz.pattern_table, min_count=10), ("pattern",)),
        (lz.sspr, ()),
        (partial(lz.adjusted_rand_index, np.arange(435) % 2), ()),
        (lambda fit, draws: lz.classification_tables(fit, draws=draws)[1], ("class", "assigned")),
    ],
    ids=range(11),
)
def test_the_others_have_chains_and_draws_and_need_a_posterior(post, mlta_fit, readout, dims):
    assert readout(post, draws=True).dims == ("chain", "draw", *dims)
    with pytest.raises(ValueError, match="needs a posterior"):
        readout(mlta_fit, draws=True)


def test_memberships_and_traits_match_a_sum_over_a_grid(post, votes):
    frame = votes.iloc[240:260, :7]
    grid, joint, _ = posterior_on_a_grid(post, frame)
    np.testing.assert_allclose(post.predict_proba(frame, draws=True)[0], joint.sum(3), atol=2e-3)
    means = joint.sum(2) @ grid
    np.testing.assert_allclose(post.trait_scores(frame, draws=True)[0, ..., 0], means, atol=2e-3)
    for given, mass in [(None, joint.sum(2).mean(0)), (1, joint[:, :, 1].mean(0))]:
        mass = mass / mass.sum(1, keepdims=True)
        errors = post.trait_errors(frame, given_class=given)
        assert errors.index.equals(frame.index)
        np.testing.assert_allclose(
            errors[0], (mass @ grid**2 - (mass @ grid) ** 2) ** 0.5, atol=5e-3
        )


@pytest.mark.slow
def test_expected_counts_by_draw_are_the_patterns_probabilities(votes):
    frame = votes.iloc[:, :3].dropna()
    post = lz.fit(lz.LCA(1), frame, "svi", draws=20)
    probs = post.to_arviz().posterior["probs"][0, :, 0].to_numpy()
    counts = lz.pattern_table(post, draws=True)[0]
    noes = counts[:, list(counts["pattern"].values).index(("n", "n", "n"))]
    np.testing.assert_allclose(noes, len(frame) * probs[:, ::2].prod(1))
    np.testing.assert_allclose(lz.item_counts(post, draws=True)[0], len(frame) * probs)


@pytest.mark.slow
def test_plausible_values_and_imputations_have_the_grid_s_distribution(post, votes):
    row, copies = votes.iloc[[2], :7], 4000
    grid, joint, probs = posterior_on_a_grid(post, row)
    many = row.iloc[[0] * (copies // 40)].reset_index(drop=True)
    values, mass = lz.plausible_values(post, many, n=40), joint.mean(0)[0]

    def assert_share(found, share):
        assert found.mean() == pytest.approx(share, abs=4 * (share * (1 - share) / copies) ** 0.5)

    assert values["trait_0"].nunique() > 0.99 * copies
    assert_share(values["class"] == 1, mass[1].sum())
    for cut in np.quantile(values["trait_0"], [0.1, 0.5, 0.9]).round(1) + 0.025:
        assert_share(values["trait_0"] < cut, mass[:, grid < cut].sum())
    filled, gap = lz.multiple_imputations(post, many, n=40), int(row.isna().to_numpy().argmax())
    share = (joint[:, 0] * probs[:, :, gap]).sum((1, 2)).mean()
    assert_share(filled.iloc[:, gap] == "y", share)
    assert (filled[row.dropna(axis=1).columns] == row.dropna(axis=1).iloc[0]).all(axis=None)
    errors = lz.imputation_errors(post, row).iloc[0]
    assert errors.iloc[gap] == pytest.approx(min(share, 1 - share), abs=2e-3)
    assert (errors[row.notna().iloc[0]] == 0).all()


def test_the_error_of_an_imputed_number_is_its_deviation():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(5, [1, 30], (200, 2))).mask(rng.random((200, 2)) < 0.2)
    errors = lz.imputation_errors(lz.fit(lz.LCA(1), frame)).where(frame.isna())
    np.testing.assert_allclose(errors.mean(), frame.std(ddof=0), rtol=4 / (2 * 200 * 30) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("model", first_in_ci(small.MODELS, 2), ids=small.name)
def test_every_family_has_the_whole_workflow(model, tmp_path):
    weights = 1.0 + small.FRAME["who"] % 3
    frame = small.FRAME.assign(w=weights)
    frame.iloc[5, :5] = np.nan
    data = small.responses(model, frame, weights="w")
    post = lz.fit(model, data, "hmc", **small.brief("hmc") | {"draws": 20})
    shares = post.predict_proba()
    np.testing.assert_allclose(post.predict_proba(draws=True).mean(axis=(0, 1)), shares, atol=0.01)
    assert lz.response_probabilities(post, draws=True).shape[:2] == (2, 20)
    assert len(lz.plausible_values(post, n=3)) == 3 * len(shares)
    assert lz.multiple_imputations(post, n=2).notna().all(axis=None)
    assert ((lz.imputation_errors(post) > 0) == frame.iloc[:, :5].isna()).all(axis=None)
    if post._program.has_quadrature:
        assert (post.trait_errors() > 0).all(axis=None)
    draws = post.to_arviz(prior=True, log_prior=True, posterior_predictive=True)
    assert set(draws.prior.data_vars) == set(draws.posterior.data_vars)
    assert all(np.isfinite(values).all() for values in draws.log_prior.data_vars.values())
    assert len(lz.prior_predictive_check(model, data, "means", n=5)) == 5
    lz.write_report(post, tmp_path / "report.html")
    assert "<i>" not in (tmp_path / "report.html").read_text()  # a part that failed
    lz.predictive_check(post, "means", n=10)
    assert "lie outside" in repr(post)


def test_the_moments_impute_but_have_no_distribution_of_scores(votes):
    fit = lz.fit(lz.LLS(2), votes)
    assert lz.multiple_imputations(fit, n=2).notna().all(axis=None)
    for function in (lz.plausible_values, lz.LLSFit.trait_errors):
        with pytest.raises(ValueError, match="no distribution"):
            function(fit)
