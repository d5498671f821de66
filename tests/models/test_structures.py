"""The fourteen covariance structures: their M-step and their counts."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import latentzoo as lz
from latentzoo.inference.problems.counting import stated_counts
from latentzoo.inference.results.curvature import jacobian
from latentzoo.inference.tuning import structure_step
from latentzoo.models.structures import Structure
from tests import oracles_mclt

each_structure = pytest.mark.parametrize("structure", lz.MCLT.STRUCTURES)
constrain = jax.jit(structure_step.constrain)


def count(model, n_items):
    x = np.random.default_rng(0).integers(2, size=(50, n_items))
    return stated_counts(model._sized(lz.Responses(x)))[0]


@each_structure
@pytest.mark.usefixtures("float64")
def test_the_m_step_matches_a_numerical_optimiser(structure):
    rng, sizes = np.random.default_rng(0), np.array([50.0, 30, 20])
    draws = rng.standard_normal((3, 3, 12)) * np.array([1, 2, 0.5])[:, None, None]
    draws[:, 0] *= 2
    scatters = draws @ draws.mT / 12

    def loss(matrices):
        traces = np.linalg.trace(np.linalg.solve(matrices, scatters))
        return sizes @ (np.linalg.slogdet(matrices)[1] + traces)

    best = min(
        minimize(
            lambda at: loss(oracles_mclt.covariances(structure, at, 3, 3)),
            0.3 * rng.standard_normal(oracles_mclt.n_coordinates(3, 3)),
        ).fun
        for _ in range(2)
    )
    start = np.tile(np.diag([2, 1, 0.5]) if structure[1] != "I" else np.eye(3), (3, 1, 1))
    ours = np.asarray(
        constrain(structure_step.encode(Structure(*structure)), scatters, sizes, start)
    )
    oracles_mclt.assert_structure(structure, ours)
    assert loss(ours) == pytest.approx(best, abs=1e-5)


@each_structure
@pytest.mark.parametrize(("g", "d"), [(1, 3), (2, 1), (2, 3), (3, 2), (3, 3), (4, 3), (3, 4)])
def test_the_count_is_the_rank_of_the_map_to_the_logits_moments(structure, g, d):
    m = d + 2

    def moments(point):
        slopes, means, rest = np.split(point, [m * d, (m + g) * d])
        slopes, covariances = slopes.reshape(m, d), oracles_mclt.covariances(structure, rest, g, d)
        return np.append(means.reshape(g, d) @ slopes.T, slopes @ covariances @ slopes.T)

    size = (m + g) * d + oracles_mclt.n_coordinates(g, d)
    values = np.linalg.svdvals(jacobian(moments, np.random.default_rng(0).normal(0, 0.6, size)))
    assert count(lz.MCLT(g, d, structure), m) == g - 1 + (values > 1e-8 * values[0]).sum()


def test_the_counts_on_32_items_and_the_papers_own():
    names = ["EII", "VEI", "EVI", "EEV", "VVE", "VVV"]
    assert [count(lz.MCLT(2, 5, name), 32) for name in names] == [161, 162, 175, 175, 176, 176]
    assert [count(lz.MCLT(3, 2, name), 32) for name in names] == [71, 73, 74, 75, 76, 77]
    assert lz.MCLT(2, 5, "EVI").paper_n_parameters(32) == 155
    # The ends of the range in the paper's Table 4.
    assert [lz.MCLT(2, 2, name).paper_n_parameters(50) for name in ("EII", "VVV")] == [102, 107]


@pytest.mark.parametrize(("g", "d", "distinct"), [(1, 3, 1), (3, 1, 2), (2, 5, 4), (3, 3, 8)])
def test_a_grid_holds_equivalent_structures_once(g, d, distinct):
    models = lz.grid(lz.MCLT, n_classes=g, n_traits=d, covariance=lz.MCLT.STRUCTURES)
    assert len(models) == distinct
    assert models[0].covariance == "EII"
