import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import latentzoo as lz
from latentzoo.backend import kernel, linalg, marginal
from latentzoo.backend.chunks import chunk_sum
from latentzoo.backend.quadrature import Quadrature
from latentzoo.backend.reading.observed import softplus_sum
from latentzoo.inference.problems.rows import as_rows
from tests import oracles

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("chunk", [7, 32, 1000])
def test_the_value_and_gradient_do_not_depend_on_the_chunks(chunk):
    rng = np.random.default_rng(0)
    table, features = rng.normal(0, 300, (6, 9)), rng.integers(2, size=(101, 9), dtype=np.uint8)
    weights = rng.random(101)
    chunks = kernel.Rows(features, weights).chunked(chunk)
    value, gradient = jax.value_and_grad(chunk_sum, 1)(kernel.expected_counts, table, chunks)

    scores = table @ features.T
    totals = logsumexp(scores, axis=0)
    assert value == pytest.approx(weights @ totals)
    np.testing.assert_allclose(gradient, np.exp(scores - totals) * weights @ features, atol=1e-10)


def test_matrices_without_rows_have_a_determinant_of_one():
    inverses, log_determinants = linalg.invert(np.zeros((2, 0, 0, 7)))
    assert inverses.shape == (2, 0, 0, 7)
    np.testing.assert_array_equal(log_determinants, np.zeros((2, 7)), strict=True)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_small_matrix_algebra_matches_lapack(size):
    roots = np.random.default_rng(0).standard_normal((2, 7, size, size + 1))
    matrices = roots @ roots.mT
    inverses, log_determinants = linalg.invert(np.moveaxis(matrices, 1, -1))
    factors = linalg.cholesky(np.moveaxis(matrices, 1, -1))
    np.testing.assert_allclose(np.moveaxis(inverses, -1, 1), np.linalg.inv(matrices))
    np.testing.assert_allclose(log_determinants, np.linalg.slogdet(matrices)[1])
    np.testing.assert_allclose(np.moveaxis(factors, -1, 1), np.linalg.cholesky(matrices))
    of_inverses = np.moveaxis(linalg.inverse_cholesky(np.moveaxis(matrices, 1, -1)), -1, 1)
    np.testing.assert_allclose(of_inverses, np.linalg.cholesky(np.linalg.inv(matrices)), atol=1e-12)


@pytest.mark.parametrize(("adaptive", "level"), [(False, 4), (True, 7)])
def test_both_kinds_of_rule_give_the_likelihood_and_its_gradient(adaptive, level):
    rng, x = np.random.default_rng(0), oracles.simulate_lta(0, 60, 7, 2, gaps=0.2)
    responses = lz.Responses(x)
    family = lz.MLTA(2, 2)._checked(responses)
    shapes = {"intercepts": (2, 7), "slopes": (2, 7, 2)}
    params = {name: rng.standard_normal(shape) for name, shape in shapes.items()}
    params["weights"] = np.array([0.3, 0.7])
    rule = Quadrature(2, adaptive, 0).rule(level)
    chunks = marginal.chunked(family, rule, as_rows(family, responses._patterns))
    value, gradient = jax.jit(
        jax.value_and_grad(lambda at: marginal.RowLikelihood(rule, chunks)(family, at))
    )(params)

    assert value == pytest.approx(oracles.mlta_rows(params, x).sum(), abs=1e-3)
    for name, values in params.items():
        step = 1e-5 * rng.standard_normal(values.shape)
        up, down = (oracles.mlta_rows(params | {name: values + s}, x).sum() for s in (step, -step))
        assert (gradient[name] * step).sum() == pytest.approx((up - down) / 2, abs=1e-7)


@pytest.mark.parametrize("n_items", [3, 2500])
@pytest.mark.parametrize("wide", [False, True])
def test_softplus_sums_do_not_overflow_over_many_items(n_items, wide):
    rng = np.random.default_rng(0)
    logits, answered = rng.normal(0, 0.1, (2, n_items)), rng.random(n_items) < 0.9
    with jax.enable_x64(wide):
        total = softplus_sum(logits, answered, -1)
    np.testing.assert_allclose(total, np.logaddexp(0, logits) @ answered, 1e-12 if wide else 1e-5)
