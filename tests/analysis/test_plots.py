from io import BytesIO
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import latentzoo as lz


@pytest.mark.slow
def test_the_map_shows_each_row_and_each_classs_ellipse(mclt_fit):
    ax = lz.plot_trait_map(mclt_fit, coverage=0.8, ax=Figure().subplots())
    scores, classes, params = mclt_fit.trait_scores(), mclt_fit.predict(), mclt_fit.params
    for g, (points, outline) in enumerate(zip(ax.collections, ax.lines, strict=True)):
        np.testing.assert_allclose(points.get_offsets(), scores[classes == g])
        offsets = outline.get_xydata() - params["means"][g].to_numpy()
        squares = (offsets @ np.linalg.inv(params["covariances"][g].to_numpy()) * offsets).sum(1)
        np.testing.assert_allclose(squares, stats.chi2(2).ppf(0.8))


def test_one_trait_is_drawn_as_histograms_under_the_users_labels(mclt_fit, clusters):
    labels = np.where(clusters[1], r"$\bad{$", "_hidden")
    ax = lz.plot_trait_map(mclt_fit, traits=[1], labels=labels, ax=Figure().subplots())
    ax.figure.canvas.draw()
    assert len(ax.get_legend().texts) == 2
    assert sum(bar.get_width() * bar.get_height() for bar in ax.patches) == pytest.approx(1)


def test_what_cannot_be_mapped_is_refused(mclt_fit, lca_fit):
    with pytest.raises(TypeError, match="no traits"):
        lz.plot_trait_map(lca_fit)
    with pytest.raises(ValueError, match="from 0 to 1"):
        lz.plot_trait_map(mclt_fit, traits=[0, 2])


def test_profiles_draw_the_probabilities_within_their_intervals(lca_fit):
    ax = lz.plot_profiles(lca_fit, items=["votes", "pet"], kind="points")
    probs = lca_fit.params["probs"]
    labels = [text.get_text() for text in ax.get_yticklabels()]
    assert labels == ["pet=cat", "pet=dog", "pet=None", "votes=yes"]
    np.testing.assert_allclose(ax.lines[1].get_xdata(), probs[1].sel(response=labels))
    widths = np.ptp(np.array(ax.collections[1].get_segments())[..., 0], axis=1)
    errors = lz.standard_errors(lca_fit)["probs"][1].sel(response=labels)
    np.testing.assert_allclose(widths, 2 * 1.96 * errors, rtol=0.25)


def test_items_of_several_levels_are_stacked_bars_with_the_draws_intervals(lca_posterior):
    ax = lz.plot_profiles(lca_posterior, items=["pet"])
    draws = lca_posterior.to_arviz(log_likelihood=False).posterior["probs"][..., :3]
    widths = np.reshape([bar.get_width() for bar in ax.patches], (2, 3))
    np.testing.assert_allclose(widths, draws.mean(["chain", "draw"]), atol=0.01)
    ends = np.array(ax.collections[0].get_segments())[:2, :, 0]
    boundaries = draws[:, :, 0].cumsum("response")[..., :2]
    exact = boundaries.quantile([0.025, 0.975], ["chain", "draw"]).T
    np.testing.assert_allclose(ends, exact, atol=0.015)  # the plot takes half of the draws


@pytest.mark.slow
def test_each_item_has_a_panel_and_a_posterior_its_bands(votes):
    post = lz.fit(lz.LTA(1), votes.iloc[:, :5], "svi", draws=50)
    panels = lz.plot_response_curves(post, coverage=0.8).figure.axes
    assert [panel.get_title() for panel in panels] == [f"{name}=y" for name in votes.columns[:5]]
    band = panels[2].collections[0].get_paths()[0].vertices
    medians = lz.median_probabilities(post, draws=True)[0, :, 0, 2]
    np.testing.assert_allclose(np.sort(band[band[:, 0] == 0, 1]), np.quantile(medians, [0.1, 0.9]))
    assert len(lz.plot_response_curves(post, ax=Figure().subplots()).lines) == 5


def test_traits_are_drawn_by_class(mlta_fit):
    own = (mlta_fit.predict() == 1) & mlta_fit.responses.to_frame().notna().any(axis=1)
    scores = mlta_fit.trait_scores(given_class=1)[own][0].sort_values()
    intervals, points = lz.plot_traits(mlta_fit, coverage=0.6827).collections[2:]
    drawn = points.get_offsets()[:, 1]
    np.testing.assert_allclose(np.unique(drawn.round(4)), np.unique(scores.round(4)), atol=1e-3)
    errors = mlta_fit.trait_errors(given_class=1)[0][scores.index[-1]]
    assert np.ptp(intervals.get_segments()[-1][:, 1]) == pytest.approx(2 * errors, rel=1e-3)
    panels = lz.plot_trait_map(mlta_fit, by_class=True).figure.axes
    areas = [sum(bar.get_width() * bar.get_height() for bar in ax.patches) for ax in panels]
    assert areas == pytest.approx([1 - own.sum() / 434, own.sum() / 434])


def test_a_predictive_check_marks_what_lies_outside(survey):
    table = lz.predictive_check(lz.fit(lz.LCA(1), survey), n=30)
    outside = table["observed"][~table["observed"].between(table["lower"], table["upper"])]
    assert len(outside) > 5
    np.testing.assert_allclose(lz.plot_predictive_check(table).lines[-1].get_xdata(), outside)
    with pytest.raises(ValueError, match="statistic= is for a fit"):
        lz.plot_predictive_check(table, "means")


def test_the_trace_shows_the_worst_parameter_first(lca_posterior):
    panel, summary = lz.plot_trace(lca_posterior, 2), lca_posterior.summary()
    name = panel.get_title().splitlines()[0]
    assert summary["r_hat"][name] == pytest.approx(summary["r_hat"].max())
    assert np.mean([line.get_ydata() for line in panel.lines]) == pytest.approx(
        summary["mean"][name]
    )


@pytest.mark.slow
@pytest.mark.parametrize("n_items", [5, 25, 100])
def test_long_labels_stay_apart_and_within_the_figure(n_items):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(200, 1)) + rng.normal(size=(200, n_items))
    names = [
        f"Q{k}. How far do you agree that the council handled this well?" for k in range(n_items)
    ]
    frame = pd.DataFrame(np.digitize(scores, [-1, 0, 1]), columns=names)
    fit = lz.fit(lz.MFAMD(2, 1), frame, starts=1, max_iter=5)
    for ax in [
        lz.plot_profiles(fit, intervals=False),
        lz.plot_response_curves(fit),
        lz.plot_loadings(fit),
        lz.plot_predictive_check(lz.predictive_check(fit, "means", n=5)),
    ]:
        (figure := ax.figure).canvas.draw()
        texts = [own.title for own in figure.axes] if ax.get_title() else ax.get_yticklabels()
        boxes = [text.get_window_extent() for text in texts]
        assert len(boxes) == n_items
        assert not any(one.overlaps(other) for one, other in pairwise(boxes))
        assert all(box.x0 >= 0 and box.y1 <= figure.bbox.y1 for box in boxes)


def test_heat_maps_and_curves_show_their_read_outs(mlta_fit):
    def drawn(plot, *arguments):
        return plot(mlta_fit, *arguments).images[0].get_array().filled(np.nan)

    np.testing.assert_allclose(drawn(lz.plot_loadings), lz.standardised_slopes(mlta_fit)[..., 0].T)
    np.testing.assert_allclose(
        drawn(lz.plot_hellinger)[:, 0], lz.hellinger_distances(mlta_fit)[0, 1]
    )
    np.testing.assert_allclose(drawn(lz.plot_residuals), lz.bivariate_residuals(mlta_fit))
    np.testing.assert_allclose(drawn(lz.plot_lift, 1)[0, 1:], lz.lift(mlta_fit)[1, 0, 1:])
    traits, curve = lz.plot_response_curves(mlta_fit, "crime").lines[1].get_data()
    own = mlta_fit.params.sel({"item": "crime", "class": 1, "trait": 0})
    logits = own["intercepts"].item() + own["slopes"].item() * traits
    np.testing.assert_allclose(curve, 1 / (1 + np.exp(-logits)))
    levels, tails = lz.plot_uncertainty(mlta_fit).lines[0].get_data()
    doubt = lz.clustering_uncertainty(mlta_fit)[mlta_fit.predict() == 0]
    doubt = doubt[mlta_fit.responses.to_frame().notna().any(axis=1)]
    assert tails[40] == pytest.approx((doubt >= levels[40]).mean())


def test_a_classs_name_on_the_colour_bar_is_not_taken_for_maths(mlta_fit):
    named = mlta_fit.relabel(names=[r"$\bad{$", "other"])
    figure = lz.plot_lift(named, ax=Figure().subplots()).figure
    figure.savefig(BytesIO())
    assert figure.axes[1].get_ylabel() == r"lift in \$\bad{\$"


def test_a_report_is_one_file_in_which_names_stay_text(survey, tmp_path):
    frame = survey.rename(columns={"pet": "<script>$\\nope$", "band": "_band"})
    search = lz.select(lz.grid(lz.LCA, n_classes=[1, 2, 9999]), frame, starts=2)
    np.testing.assert_allclose(
        lz.plot_selection(search).lines[0].get_ydata(), search.table["bic"][:2]
    )
    lz.write_report(search, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "distinct rows" in page
    assert page.count("<img") == page.count('src="data:image/png') == 5
