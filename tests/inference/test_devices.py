from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy.special import logsumexp

import latentzoo as lz
from latentzoo.backend import kernel, placement
from latentzoo.backend.chunks import chunk_sum
from latentzoo.backend.quadrature import Quadrature
from latentzoo.inference.estimation import pose
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.problems.integration import integrate
from latentzoo.inference.problems.rows import as_rows
from latentzoo.inference.running import vectorised
from latentzoo.inference.running.resources import Resources
from latentzoo.inference.running.threads import in_float64, setting
from latentzoo.inference.running.vectorised import compiled_call
from latentzoo.inference.sampling.chains import transitions
from tests import small


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"device": "gpu"}, "JAX finds no GPU here, only 'cpu:0'"),
        ({"device": "cpu:99"}, "no device 'cpu:99'"),
        ({"device": ["cpu", "cpu:0"]}, "twice"),
        ({"device": "fast"}, "device must be"),
        ({"dtype": "float16"}, "dtype must be"),
    ],
)
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")
def test_what_is_not_there_is_refused(votes, settings, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(lz.LCA(2), votes, **settings)


@pytest.mark.usefixtures("float64")
def test_float32_sums_a_million_rows_to_within_a_tenth():
    rng = np.random.default_rng(0)
    table, features = rng.normal(-1, 1, (5, 21)), rng.integers(2, size=(10**6, 21), dtype=np.uint8)
    with setting(placement.PLACEMENT, placement.Placement(narrow=True)):
        chunks = kernel.Rows(features, np.ones(len(features))).chunked(4096)
    value, gradient = jax.value_and_grad(chunk_sum, 1)(kernel.expected_counts, table, chunks)

    scores = table @ features.T
    totals = logsumexp(scores, axis=0)
    assert chunks.weights.dtype == np.float32
    assert value == pytest.approx(totals.sum(), abs=0.1)  # float32's own spacing there is 0.5
    np.testing.assert_allclose(gradient, np.exp(scores - totals) @ features, rtol=2e-6)


@pytest.mark.slow
def test_float32_picks_the_same_model(votes, calls):
    grid = lz.grid(lz.LCA, n_classes=[4, 5, 6])
    narrow = lz.select(grid, votes, dtype=np.float32, device=jax.devices()[0])
    assert all(data.chunks.weights.dtype == np.float32 for *_, data, _ in calls)
    wide = lz.select(grid, votes)
    assert narrow.table["converged"].all()
    assert narrow.best.model == wide.best.model
    assert narrow.best.bic == pytest.approx(wide.best.bic, abs=0.01)


@pytest.mark.parametrize(("model", "method"), small.EVERY_METHOD, ids=small.name)
@pytest.mark.exhaustive
def test_float32_reaches_the_optimum_of_float64(model, method):
    wide, narrow = (
        lz.fit(model, small.responses(model), method, dtype=dtype, **small.brief(method))
        for dtype in ("float64", "float32")
    )
    assert narrow.optima["objective"].max() > wide.optima["objective"].max() - 0.05
    assert narrow.converged or not wide.converged
    if method in ("ml", "vem", "svi"):  # EM can stop short in float64, but no height may be made up
        exact = narrow.score_samples().sum()
        assert narrow.log_likelihood == pytest.approx(exact, abs=0.05)
        assert narrow.optima["objective"].max() < exact + 0.05


def assert_lowers_for_cuda(calls):
    """Each distinct step of `calls`, with no call back to the host."""
    steps = {call[:3]: call for call in calls}
    assert steps
    with jax.enable_x64(True):
        for call in steps.values():
            text = jax.export.export(compiled_call, platforms=["cuda"])(*call).mlir_module()
            targets = [line for line in text.splitlines() if "custom_call" in line]
            assert not [line for line in targets if "callback" in line or "lapack" in line]


def test_a_host_callback_would_be_noticed():
    def step(state, _):
        return jax.pure_callback(np.sin, state, state)

    with pytest.raises((NotImplementedError, ValueError), match=r"(?i)callback|backend cpu"):
        assert_lowers_for_cuda([(step, (), (), np.zeros((1, 2)), None, None)])


def test_a_gpus_layout_gives_the_same_fit_and_lowers_for_cuda(lca_fit, monkeypatch, calls):
    monkeypatch.setattr(placement, "breadth_of", lambda platform: 64)
    fit = lz.fit(lca_fit.model, lca_fit.responses)
    assert fit.log_likelihood == pytest.approx(lca_fit.log_likelihood)
    first = calls[0][3][0]["point"]
    assert len(np.unique(first, axis=0)) == fit.starts["fresh"].sum()  # all in one call
    assert len({len(call[3][0]["point"]) for call in calls}) == 1  # so that it compiles once
    assert_lowers_for_cuda(calls)


@pytest.mark.slow
def test_a_batch_for_a_gpu_returns_to_the_host_a_twentieth_as_often(votes, monkeypatch, calls):
    """Beside the same layout with one evaluation in a call, whose steps it must repeat."""
    monkeypatch.setattr(placement, "breadth_of", lambda platform: 64)
    batch = partial(lz.fit_many, lz.LCA(3), [votes[:100], votes[100:200]], starts=16)
    fits, n_calls = batch(), len(calls)
    monkeypatch.setattr(Objective, "step", property(lambda own: own._one_evaluation))
    for fit, stepwise in zip(fits, batch(), strict=True):
        pd.testing.assert_frame_equal(fit.starts, stepwise.starts)
    assert len(calls) - n_calls >= 20 * n_calls


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), [(2, "vem"), (4, "ml")], ids=["vem", "em"])
def test_em_for_a_gpu_reaches_the_same_optimum_in_fewer_calls(model, method, monkeypatch, calls):
    def fit():
        calls.clear()
        limits = {"tolerance": 1e-6, "max_iter": 20_000}
        found = lz.fit(model, small.responses(model), method, starts=1, **limits)
        assert found.converged
        return found.bound or found.log_likelihood, len(calls)

    model = small.MODELS[model]
    on_a_cpu, n_calls = fit()
    monkeypatch.setattr(placement, "breadth_of", lambda platform: 64)
    assert fit()[0] == pytest.approx(on_a_cpu, abs=0.01)
    assert len(calls) < n_calls


@pytest.mark.usefixtures("float64")
def test_chains_side_by_side_make_only_the_moves_that_are_asked_for():
    def move(state):
        jax.debug.callback(lambda value: moves.append(value), state)
        return state + 1

    moves, advance = [], partial(transitions, move, lambda before, after: after)
    ends, records = jax.vmap(advance)(np.array([0.0, 10.0]), np.array([3, 3]))
    jax.effects_barrier()
    assert (ends.tolist(), records[:, :3].tolist()) == ([3, 13], [[1, 2, 3], [11, 12, 13]])
    assert len(moves) == 2 * 3


def test_a_gpu_takes_all_the_chains_of_a_large_model_in_one_call(monkeypatch):
    monkeypatch.setattr(placement, "breadth_of", lambda platform: 64)
    data = lz.Responses(np.random.default_rng(0).integers(2, size=(2000, 20)))
    with setting(placement.PLACEMENT, Resources.of(False, None, "float64").placement):
        likelihood = pose(program := lz.MLTA(3, 2)._checked(data), data).likelihood(2)
        step = vectorised.Step(
            id, (), None, likelihood.cost(program), likelihood.memory(program), True
        )
        assert step.layout(16)[0] >= 16


def test_the_closing_integrals_wait_for_a_gpu_a_twentieth_as_often(votes, monkeypatch):
    program = in_float64(lz.LTA(5)._checked)(data := lz.Responses(votes))
    rng, rows = np.random.default_rng(0), as_rows(program, data._patterns)
    params = {n: rng.random(site.shape) for n, site in program.outline.parameters.items()}
    rule, waits, wait = Quadrature.of(program).rule(1), [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda results: waits.append(1) or wait(results))
    on_a_cpu, n_waits = integrate(program, params, rows, rule), len(waits)
    monkeypatch.setattr(placement, "breadth_of", lambda platform: 64)
    np.testing.assert_allclose(integrate(program, params, rows, rule)[0], on_a_cpu[0])
    assert n_waits >= 20 * (len(waits) - n_waits)


def test_a_device_that_runs_out_of_memory_gets_less_in_a_call(lca_fit, monkeypatch):
    def call(*arguments, original=vectorised.compiled_call):
        widths.append(len(jax.tree.leaves(arguments[3])[0]))
        if widths[-1] > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return original(*arguments)

    monkeypatch.setattr(placement, "breadth_of", lambda platform: 64)
    monkeypatch.setattr(vectorised, "compiled_call", call)
    widths, most = [], 16
    (fit,) = lz.fit_many(lca_fit.model, [lca_fit.responses], starts=64)
    assert fit.log_likelihood == pytest.approx(lca_fit.log_likelihood)
    assert widths[0] > most >= widths[-1]
    most = 0
    with pytest.raises(MemoryError, match="ran out of memory"):
        lz.fit(lca_fit.model, lca_fit.responses)


def products(function, *arguments):
    lines = jax.jit(function).lower(*arguments).as_text().splitlines()
    return {"HIGHEST" in line for line in lines if "dot_general" in line}


@pytest.mark.parametrize("marginal", [True, False])
def test_a_numpyro_model_forbids_a_gpus_short_products(votes, marginal):
    model = lz.LTA(2).numpyro_model(votes[:20], marginal=marginal)
    slope = jax.grad(
        lambda slopes: log_density(handlers.seed(model, 0), (), {}, {"slopes": slopes})[0]
    )
    assert products(slope, np.ones((1, 16, 2))) == {True}


@pytest.mark.slow
def test_so_does_the_gibbs_kernel(mixed):
    kernel = lz.GibbsKernel(lz.MFAMD(2, 1), mixed)

    def one_sweep(key):
        return kernel.sample(kernel.init(key, 1, None, (), {}), (), {})

    assert products(one_sweep, jax.random.key(0)) == {True}
