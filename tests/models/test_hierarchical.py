"""Each variant of the hierarchical mixture, against brute force and NumPyro's enumeration."""

from functools import partial
from itertools import islice
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro import handlers
from numpyro.contrib import funsor
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy.special import logsumexp

import latentzoo as lz
from latentzoo.backend.nested import CaseLikelihood
from latentzoo.backend.panel import Panel
from latentzoo.backend.quadrature import Quadrature
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.registry import tuning_for
from tests import oracles_hierarchical as oracles

Model = partial(lz.HierarchicalMixture, dependent_pairs=[("b", "a")])
FRAME = oracles.survey(0, 150)

VARIANTS = {
    "covariates": (
        Model(
            2,
            2,
            state_situation_effects="additive",
            state_covariates="mood",
            mean_covariates=["site", "mood"],
        ),
        {},
    ),
    "interactions": (
        Model(2, 2, "full", covariance="factor", state_situation_effects="full"),
        {"covariates": ()},
    ),
    "fixed": (
        Model(3, 3, "none", fixed_membership=True, covariance="diagonal"),
        {"covariates": "age"},
    ),
    "multilevel": (
        lz.HierarchicalMixture(2, 3, covariance="shared"),
        {"situation": None, "covariates": ()},
    ),
}


@pytest.fixture(scope="module", params=VARIANTS)
def variant(request):
    model, roles = VARIANTS[request.param]
    fit = lz.fit(model, oracles.responses(FRAME, **roles), starts=4)
    problem = fit._problem()
    brute = oracles.BruteForce(fit, FRAME)
    return SimpleNamespace(fit=fit, family=fit._program, problem=problem, brute=brute)


def test_the_recursion_is_the_sum_over_classes_and_states(variant):
    fit = variant.fit
    scores, classes, states = fit.score_samples(), fit.predict_proba(), fit.predict_state_proba()
    assert list(scores.index) == list(FRAME["who"].unique())
    assert scores.sum() == pytest.approx(fit.log_likelihood)
    assert fit.bic == pytest.approx(fit.n_parameters * np.log(len(scores)) - 2 * scores.sum())
    for who, rows in islice(FRAME.groupby("who"), 8):
        joint = variant.brute.joint(rows)
        assert scores[who] == pytest.approx(logsumexp(joint), abs=1e-9)
        mass = np.exp(joint - scores[who])
        for axis, found in enumerate([classes.loc[who], *states.loc[rows.index].to_numpy()]):
            expected = np.moveaxis(mass, axis, 0).reshape(len(found), -1).sum(1)
            np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_numpyro_enumerates_the_same_density(variant):
    fit, family = variant.fit, variant.family
    joint = fit.model.numpyro_model(fit.responses, marginal=False)
    joint = funsor.enum(funsor.config_enumerate(joint), first_available_dim=-3)
    marginal = fit.model.numpyro_model(fit.responses)

    @jax.jit
    def densities(params):
        sites = family.sites(params)
        prior = log_density(family.sample_parameters, (), {}, sites)[0]
        enumerated = funsor.log_density(joint, (), {}, sites)[0]
        return enumerated - prior, log_density(marginal, (), {}, sites)[0] - prior

    np.testing.assert_allclose(densities(fit._estimate), fit.log_likelihood, rtol=1e-10)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_a_fit_ends_at_a_maximum(variant):
    family, problem = variant.problem.tuning, variant.problem
    further = Objective(family, problem.likelihood(), floor=0).maximize(
        variant.fit._estimate, 300, 1e-8
    )
    assert further.value == pytest.approx(variant.fit.log_likelihood, abs=0.01)


@pytest.mark.exhaustive
def test_the_count_is_the_jacobians_rank(variant):
    assert lz.identifiability(variant.fit).rank == variant.fit.n_parameters


def test_a_saved_fit_comes_back_whole(variant, tmp_path):
    fit = variant.fit
    fit.save(tmp_path / "fit.nc")
    back = lz.load(tmp_path / "fit.nc")
    assert (type(back), back.model, back.bic) == (type(fit), fit.model, fit.bic)
    assert back._repr_html_() == fit._repr_html_()
    xr.testing.assert_allclose(back.params, fit.params, rtol=1e-13)
    pd.testing.assert_frame_equal(back.predict_state_proba(FRAME), fit.predict_state_proba())


@pytest.mark.parametrize("variant", ["covariates"], indirect=True)
class TestWithCovariates:
    @pytest.mark.usefixtures("float64")
    @pytest.mark.slow
    def test_chunks_change_nothing(self, variant):
        family, fit = variant.family, variant.fit
        panel = Panel.of(family, variant.problem.data, most_rows=50)
        assert len(panel.chunks.weights) > 5
        likelihood = CaseLikelihood.of(Quadrature.of(family).rule(0), panel)
        assert jax.jit(partial(likelihood, family))(fit._estimate) == pytest.approx(
            fit.log_likelihood, abs=1e-6
        )

    @pytest.mark.slow
    def test_gaps_are_filled_given_the_whole_case(self, variant):
        rows, brute = FRAME[FRAME["who"] == "p001"].copy(), variant.brute
        first = rows.index[0]
        for name, values in {"a": [0, 1], "x": np.linspace(50, 200, 31), "n": range(25)}.items():
            hidden = rows.copy()
            hidden.loc[first, name] = np.nan
            trials = [hidden.fillna({name: pd.Series({first: value})}) for value in values]
            mass = np.exp([brute.log_likelihood(trial) for trial in trials])
            mean = np.average(values, weights=mass)
            filled = variant.fit.impute(hidden).loc[first, name]
            assert filled == pytest.approx(mean if name == "x" else round(mean), abs=1e-3)

    @pytest.mark.slow
    def test_simulated_cases_give_the_parameters_back(self, variant):
        fit = variant.fit
        frame = fit.simulate(3000)
        assert frame["who"].nunique() == 3000
        refit = lz.fit(fit.model, oracles.responses(frame), starts=2)
        gain = 2 * (refit.log_likelihood - fit.score_samples(frame).sum())
        assert abs(gain - fit.n_parameters) < 4 * np.sqrt(2 * fit.n_parameters)  # Wilks

    @pytest.mark.usefixtures("float64")
    @pytest.mark.slow
    def test_predictive_draws_from_both_programs_agree(self, variant):
        fit, data = variant.fit, variant.problem.data
        sites = variant.family.sites(fit._estimate)
        draws = [
            Predictive(handlers.substitute(program, sites), num_samples=100)(jax.random.key(0))
            for program in map(partial(_program, fit), (True, False))
        ]
        rows = draws[0]["responses"].mean(1)
        present = np.arange(3) < data.sizes[:, None]
        cells = draws[1]["responses"][:, present].mean(1)
        error = np.hypot(rows.std(0), cells.std(0)) / 10
        assert (np.abs(rows.mean(0) - cells.mean(0)) < 4 * error).all()


def _program(fit, marginal):
    return fit.model.numpyro_model(fit.responses, marginal=marginal)


@pytest.mark.usefixtures("float64")
def test_groups_are_not_padded_to_the_largest_and_long_ones_do_not_underflow():
    rng, sizes = np.random.default_rng(0), [20_000, *[2] * 2000]
    frame = pd.DataFrame(rng.random((sum(sizes), 3)) < 0.3)
    responses = lz.Responses(frame.assign(g=np.repeat(range(len(sizes)), sizes)), case="g")
    family = lz.HierarchicalMixture(2, 2)._checked(responses)
    panel = Panel.of(family, family.layout.nest(responses))
    assert panel.chunks.cases.size < 2 * len(frame)
    params = tuning_for(family).from_free(np.append(np.ones(6), np.zeros(6)))
    total = CaseLikelihood.of(Quadrature.of(family).rule(0), panel)(family, params)
    assert total == pytest.approx(frame.size * np.log(0.5))
