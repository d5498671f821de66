import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import latentzoo as lz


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
