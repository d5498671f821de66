from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import log_expit, log_softmax, logsumexp

import latentzoo as lz
from latentzoo.backend import laplace, marginal
from latentzoo.backend.quadrature import Quadrature
from latentzoo.inference.estimation import pose
from latentzoo.inference.problems.rows import as_rows
from tests import oracles

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(
    ("model", "n_levels"), [(lz.MCLT(2, 2, block_effect=True), 2), (lz.MFAMD(1, 2), 3)], ids=repr
)
@pytest.mark.slow
def test_the_approximation_has_the_derivatives_of_its_values(model, n_levels):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(n_levels, size=(12, 6))).mask(rng.random((12, 6)) < 0.1)
    blocks = {"case": "block"} if isinstance(model, lz.MCLT) else {}
    responses = lz.Responses(frame.assign(block=np.arange(12) % n_levels), **blocks)
    problem = pose(model._checked(responses), responses)
    params = problem.starts().fresh(0)
    step = {name: rng.standard_normal(values.shape) for name, values in params.items()}

    @jax.jit
    def along(size):
        moved = {name: values + size * step[name] for name, values in params.items()}
        at = partial(laplace.approximate, problem.program, rows=problem.rows)
        return jax.jvp(at, (moved,), (step,))

    for up, down, slope in zip(along(1e-5)[0], along(-1e-5)[0], along(0.0)[1], strict=True):
        np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "steepness", "points", "error"),
    [((1, 4, 3), 8, 81, 0.05), ((1, 1500, 2), 0.15, 51, 1e-4)],
    ids=["steep items", "rows less probable than the least float"],
)
def test_a_coarse_lattice_is_accurate(shape, steepness, points, error):
    rng, n_traits = np.random.default_rng(0), shape[-1]
    intercepts, slopes = rng.normal(0, 0.5, shape[:2]), rng.normal(0, steepness, shape)
    responses = lz.Responses(oracles.simulate_mlta(0, 100, [1], intercepts, slopes, 0.1))
    program = lz.LTA(n_traits)._checked(responses)
    params = {"weights": np.ones(1), "intercepts": intercepts, "slopes": slopes}
    rows, rule = as_rows(program, responses._patterns), Quadrature(n_traits, True, 0).rule(2)
    found = jax.jit(partial(marginal.row_log_likelihood, program))(rule, params, rows)

    traits = np.reshape(np.meshgrid(*[np.linspace(-5, 5, points)] * n_traits), (n_traits, -1))
    logits, codes = intercepts.T + slopes[0] @ traits, responses._patterns.codes
    given = (codes == 1) @ log_expit(logits) + (codes == 0) @ log_expit(-logits)
    expected = logsumexp(given + log_softmax(-0.5 * (traits**2).sum(0)), 1)
    assert np.sqrt(np.mean((found - expected) ** 2)) < error
