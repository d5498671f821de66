import jax
import numpy as np
import pytest

import latentzoo as lz
from benchmarks import transcription
from benchmarks.published import NLTCS_BOUNDS
from latentzoo.inference.optimize.optimizer import Start
from latentzoo.inference.problems.rows import as_rows
from latentzoo.inference.registry import tuning_for
from latentzoo.inference.variational.vem import VariationalEM
from tests import oracles

pytestmark = pytest.mark.optimized


def estimate(fit):
    return transcription.Estimate(**{name: v.to_numpy() for name, v in fit.params.items()})


@pytest.mark.parametrize("n_traits", [1, 2, 3])
def test_one_class_reproduces_table_1(nltcs, n_traits):
    fit = lz.fit(lz.LTA(n_traits), nltcs, method="vem")
    assert fit.bound == pytest.approx(NLTCS_BOUNDS[1, n_traits], abs=0.5)
    if n_traits < 3:
        accurate = {1: -139627.3, 2: -135939.6}[n_traits]
        assert fit.log_likelihood == pytest.approx(accurate, rel=1e-4)


@pytest.mark.parametrize(
    "cell",
    [
        (4, 0),
        (3, 1),
        *(pytest.param(c, marks=pytest.mark.exhaustive) for c in [(2, 3), (4, 3), (10, 1)]),
    ],
    ids=str,
)
@pytest.mark.slow
def test_default_settings_reach_table_1(nltcs, cell):
    fit = lz.fit(lz.MLTA(*cell), nltcs, method="vem")
    assert fit.converged
    assert fit.bound > NLTCS_BOUNDS[cell] - 0.5


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("slopes", ["free", "shared"])
def test_it_climbs_to_where_the_papers_algorithm_does_in_fewer_steps(slopes):
    rng = np.random.default_rng(0)
    truth = transcription.Estimate(
        np.array([0.6, 0.4]),
        np.outer([1, -1], [1, -1] * 6),
        np.repeat(rng.normal(0, 1.5, (1, 12, 2)), 2, axis=0),
    )
    x = oracles.simulate_mlta(0, 600, *truth)
    bound, _, cycles = transcription.fit(x, truth, slopes == "shared", tolerance=1e-6)

    responses = lz.Responses(x)
    family = lz.MLTA(2, 2, slopes)._checked(responses)
    em = VariationalEM(tuning_for(family), as_rows(family, responses._patterns))
    run = em.maximize(family.recover(truth._asdict()), 2000, 1e-6)
    assert run.value == pytest.approx(bound, abs=0.01)
    assert run.steps < cycles


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "model", [lz.MLTA(3, 2), lz.MLTA(3, 2, "shared"), lz.MLTA(2, 1, "rasch")], ids=repr
)
@pytest.mark.slow
def test_the_accelerated_bound_never_falls(votes, model):
    responses = lz.Responses(votes)
    family = model._checked(responses)
    em = VariationalEM(tuning_for(family), as_rows(family, responses._patterns))
    x, step = (
        oracles.binary(votes),
        jax.jit(lambda at: em.step.function(*em.step.static, at, em.step.data)),
    )
    for seed in range(2):
        start = transcription.random_start(
            np.random.default_rng(seed), model.n_classes, 16, model.n_traits
        )
        params = family.recover(start._asdict())
        # The plain steps, which the acceleration cannot hide a fall in.
        state, values = next(em.ascent(Start(params, 1, 0))), []
        for _ in range(40):
            value, state = step(state)
            values.append(value)
        assert np.diff(values).min() > -1e-8

        runs = em.maximize_all([Start(params, steps, 0) for steps in (5, 20, 60)])
        true = [
            transcription.bound(x, transcription.Estimate(**family.report(r.params))) for r in runs
        ]
        assert np.diff(true).min() > 0
        assert (true - np.array([run.value for run in runs])).min() > -1e-6


def test_the_bound_and_the_likelihood_belong_to_the_reported_parameters(votes):
    fit, x = lz.fit(lz.MLTA(2, 1), votes, method="vem"), oracles.binary(votes)
    assert fit.bound == pytest.approx(transcription.bound(x, estimate(fit)), abs=0.01)
    assert fit.log_likelihood == pytest.approx(oracles.mlta_rows(fit.params, x).sum(), abs=0.05)
    assert fit.bound < fit.log_likelihood
