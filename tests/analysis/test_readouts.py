import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import ndtr
from scipy.special import expit

import latentzoo as lz
from tests import oracles, surveys


def test_median_probabilities_and_standardised_slopes(mlta_fit):
    b, w = mlta_fit.params["intercepts"], mlta_fit.params["slopes"]
    np.testing.assert_allclose(lz.median_probabilities(mlta_fit), 1 / (1 + np.exp(-b)))
    np.testing.assert_allclose(lz.standardised_slopes(mlta_fit), np.sin(np.arctan(w / 1.702)))
    np.testing.assert_allclose(lz.standardised_slopes(mlta_fit, paper=True), np.sin(np.arctan(w)))
    assert lz.standardised_slopes(mlta_fit).dims == ("class", "item", "trait")


def test_lift_matches_a_dense_integral(mlta_fit):
    traits, log_weights = oracles.nodes(1)
    params = mlta_fit.params.sel({"class": 1, "item": ["crime", "mx_missile"]})
    probs = expit(params["intercepts"].to_numpy() + traits @ params["slopes"].to_numpy().T)
    mass = np.exp(log_weights)
    found = lz.lift(mlta_fit).sel({"class": 1, "item": "crime", "item2": "mx_missile"})
    assert found == pytest.approx(mass @ probs.prod(1) / (mass @ probs).prod(), rel=1e-4)


def test_lca_has_no_slopes_and_no_lift_within_classes(votes, lca_fit):
    fit = lz.fit(lz.LCA(2), votes)
    np.testing.assert_allclose(lz.lift(fit), 1)
    np.testing.assert_allclose(lz.median_probabilities(fit), fit.params["probs"])
    with pytest.raises(TypeError, match="no slopes"):
        lz.standardised_slopes(fit)
    with pytest.raises(ValueError, match="binary items, but 'pet'"):
        lz.lift(lca_fit)


@pytest.mark.slow
def test_mclts_median_probabilities_follow_the_papers_equations(block_fit, mlta_fit):
    p = block_fit.params
    logits = (p["means"] * p["slopes"]).sum("trait")
    adjusted = expit(logits + p["block_slopes"] * p["block_means"]).mean("block")
    np.testing.assert_allclose(lz.median_probabilities(block_fit), expit(logits))
    np.testing.assert_allclose(lz.median_probabilities(block_fit, block_adjusted=True), adjusted)
    with pytest.raises(ValueError, match="needs a block effect"):
        lz.median_probabilities(mlta_fit, block_adjusted=True)


def test_mclts_standardised_slopes_are_correlations_within_a_class(mclt_fit):
    p, rng = mclt_fit.params.isel({"class": 1}), np.random.default_rng(0)
    traits = rng.multivariate_normal(p["means"], p["covariances"], 40_000)
    latents = traits @ p["slopes"].to_numpy().T + rng.normal(0, 1.702, (40_000, 20))
    expected = np.corrcoef(latents.T, traits.T)[:20, 20:]
    np.testing.assert_allclose(lz.standardised_slopes(mclt_fit)[1], expected, atol=4 / 200)


def test_a_programs_own_link_gives_the_polyserial_correlation():
    def probit(answers):
        slopes = numpyro.sample("slopes", dist.Normal().expand([6, 1]).to_event())
        cuts = numpyro.sample("cuts", dist.Normal().expand([6]).to_event())
        with numpyro.plate("row", len(answers)):
            traits = numpyro.sample("traits", dist.Normal().expand([1]).to_event())
            probs = ndtr(traits @ slopes.T - cuts).clip(1e-12, 1 - 1e-12)
            numpyro.sample("answers", dist.Bernoulli(probs).to_event(1), obs=answers)

    fit = lz.fit(
        lz.Program(probit, {"slopes": ["item", "trait"]}), surveys.one_trait(500, 0), starts=1
    )
    exact = np.sin(np.arctan(fit.params["slopes"]))
    np.testing.assert_allclose(lz.standardised_slopes(fit)[0], exact, atol=1e-4)


def test_the_map_places_a_row_within_its_class_where_classes_have_their_own_slopes(votes):
    fit = lz.fit(lz.MLTA(2, 2), votes.dropna(), "vem", starts=2)
    for number, points in enumerate(lz.plot_trait_map(fit).collections):
        own = fit.trait_scores(given_class=number)[fit.predict() == number]
        np.testing.assert_allclose(points.get_offsets(), own, atol=1e-9)
    assert len(lz.plot_trait_map(fit, given_class=1).collections) == 1


@pytest.fixture(scope="module")
def known_fit(votes):
    """Its classes are labelled 1 and 2, so the label 1 is at position 0."""
    frame = votes.dropna().iloc[:, :6]
    frame = frame.assign(known=np.where(np.arange(len(frame)) % 4, 1, 2))
    return lz.fit(lz.MLTA(2, 1), lz.Responses(frame, known_class="known"), starts=1)


def test_each_panel_of_the_map_shows_the_known_class_that_it_names(known_fit):
    panels = lz.plot_trait_map(known_fit, by_class=True).figure.axes
    areas = [sum(bar.get_width() * bar.get_height() for bar in ax.patches) for ax in panels]
    assert areas == pytest.approx([0.75, 0.25])
    assert [ax.get_title() for ax in panels] == ["class 1 (75%)", "class 2 (25%)"]


def test_plausible_classes_have_the_labels_of_known_classes(known_fit):
    drawn = lz.plausible_values(known_fit, n=1)["class"]
    assert drawn.tolist() == known_fit.predict().tolist()


def test_an_emptied_class_is_named_by_its_label(known_fit):
    fit = lz.fit(lz.LCA(3), known_fit.responses, starts=1)
    assert fit.class_sizes.round(3).to_dict() == {1: 0.75, 2: 0.25, 3: 0}
    assert any(note.startswith("Class 3 emptied") for note in fit.warnings)


def test_the_estimator_predicts_the_labels_of_known_classes(known_fit):
    estimator = lz.Estimator(lz.LCA(2), options={"starts": 1}).fit(known_fit.responses)
    assert estimator.labels_[:5].tolist() == [2, 1, 1, 1, 2]


@pytest.mark.slow
def test_ellipses_have_the_labels_of_known_classes(known_fit):
    fit = lz.fit(lz.MCLT(2, 2), known_fit.responses, starts=1)
    assert [text.get_text() for text in lz.plot_trait_map(fit).texts] == ["1", "2"]


def test_block_adjusted_is_refused_for_groups_too(votes):
    frame = votes.iloc[:, :4].assign(half=np.arange(len(votes)) % 2)
    model = lz.LCA(1).constrain(lz.ByGroup("probs"))
    fit = lz.fit(model, lz.Responses(frame, group="half"), starts=1)
    with pytest.raises(ValueError, match="needs a block effect"):
        lz.median_probabilities(fit, block_adjusted=True)
