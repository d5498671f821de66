import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.path import Path

import latentzoo as lz
from benchmarks import akushevich


@pytest.fixture(scope="module")
def five():
    rng, truth = np.random.default_rng(0), np.repeat(np.arange(5), [120, 100, 80, 60, 40])
    x = akushevich.answers(rng, akushevich.FIVE_POINTS[truth], rng.integers(2, size=(3, 400)))
    yield lz.fit(lz.LLS(), x), truth
    plt.close("all")


@pytest.mark.parametrize("method", ["kmeans", "complete", "centroid", "single", "average", "ward"])
def test_separate_clusters_are_found_and_numbered_by_size(five, method):
    np.testing.assert_array_equal(lz.cluster_scores(five[0], 5, method), five[1])


@pytest.mark.parametrize("n_items", [100, 200])
def test_table_3(n_items):
    shares = [akushevich.misclassified(seed, n_items)[1] for seed in range(3)]
    assert np.mean(shares) <= akushevich.TABLE_3[n_items][1]


def test_the_distance_is_the_sine_of_the_widest_angle(five):
    flat, angle = np.eye(3)[:2], 0.3
    tilted = [[1, 0, 0], [5, np.cos(angle), np.sin(angle)]]
    assert lz.subspace_distance(flat, tilted) == pytest.approx(np.sin(angle))
    basis = five[0].params["basis"]
    assert lz.subspace_distance(five[0], basis[::-1, ::-1]) < 1e-12
    with pytest.raises(ValueError, match="Only one basis has the response '0="):
        lz.subspace_distance(five[0], basis[:, 1:])


def test_the_plots_show_the_fit(five, lca_fit):
    fit = five[0]
    clear = lz.plot_singular_values(fit).lines[1]
    assert clear.get_xdata().tolist() == [2, 3]
    heights, edges, _ = lz.plot_mixing_distribution(fit, types=[1]).patches[0].get_data()
    mean = heights * np.diff(edges) @ (edges[1:] + edges[:-1]) / 2
    assert mean == pytest.approx(fit.trait_scores()[1].mean(), abs=0.01)
    ax = lz.plot_polyhedron(fit)
    outline, points = ax.patches[0].get_xy(), ax.collections[0].get_offsets()
    assert Path(outline).contains_points(points + 0.05 * (points.mean(0) - points)).all()
    with pytest.raises(ValueError, match="types must be among 0, 1, 2"):
        lz.plot_polyhedron(fit, types=[0, 1, 5])
    with pytest.raises(TypeError, match=r"for a fit of lz\.LLS"):
        lz.plot_singular_values(lca_fit)


def test_a_single_type_is_still_called_a_type(votes):
    assert lz.fit(lz.LLS(1), votes).class_sizes.index.name == "type"
