"""The hierarchical mixture under each method, on the paper's data and on awkward data."""

from itertools import permutations, product

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import latentzoo as lz
from benchmarks import published, vermunt
from latentzoo.inference.draws import stack
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.registry import tuning_for
from latentzoo.inference.symmetries import Symmetries
from latentzoo.inference.variational import svi

Model = lz.HierarchicalMixture


@pytest.fixture(scope="module")
def cube():
    return vermunt.binary_cube(0, 200, 4, 5)


@pytest.fixture(scope="module")
def cube_fit(cube):
    return lz.fit(Model(2, 2), cube)


@pytest.fixture(scope="module")
def long(cube):
    frame = pd.DataFrame(cube.reshape(800, 5))
    return frame.assign(who=np.repeat(range(200), 4), when=np.tile(range(4), 200))


def nested(frame, **roles):
    return lz.Responses(frame, case="who", situation="when", **roles)


@pytest.mark.slow
def test_arrays_and_shuffled_tables_give_one_fit(cube, cube_fit, long):
    shuffled = lz.fit(cube_fit.model, nested(long.sample(frac=1, random_state=0)))
    xr.testing.assert_identical(shuffled.params, cube_fit.params)
    names = [f"p{number}" for number in range(200)]
    labelled = xr.DataArray(cube, {"person": names}, ["person", "wave", "item"])
    turned = lz.Responses(labelled.T, case="person", situation="wave")
    for data in (labelled, turned, labelled.to_dataset("item")):
        fit = lz.fit(cube_fit.model, data)
        assert fit.log_likelihood == pytest.approx(cube_fit.log_likelihood, abs=1e-3)
        assert list(fit.predict().index) == names
    np.testing.assert_allclose(fit.predict_proba(cube[:9]), fit.predict_proba()[:9], atol=1e-12)
    assert fit.predict_state().index.names == ["person", "wave"]


def test_a_case_of_weight_three_is_three_cases(cube, cube_fit, long):
    weighted = lz.fit(
        cube_fit.model, nested(long.assign(w=1 + 2 * (long["who"] < 50)), weights="w")
    )
    repeated = lz.fit(cube_fit.model, np.concatenate([cube, cube[:50], cube[:50]]))
    assert weighted.bic == pytest.approx(repeated.bic, abs=1e-3)
    xr.testing.assert_allclose(weighted.params, repeated.params, atol=2e-3)
    assert weighted.to_arviz().log_likelihood["responses"].shape == (1, 1, 300)


def test_one_class_without_effects_is_lca_of_the_rows(long):
    fit, lca = lz.fit(Model(1, 2, "none"), nested(long)), lz.fit(lz.LCA(2), long.iloc[:, :5])
    assert fit.log_likelihood == pytest.approx(lca.log_likelihood, abs=1e-3)
    assert fit.n_parameters == lca.n_parameters
    np.testing.assert_allclose(lz.response_probabilities(fit), lca.params["probs"], atol=1e-3)
    errors = lz.standard_errors(fit)["probs"]
    np.testing.assert_allclose(errors, lz.standard_errors(lca)["probs"], rtol=0.01)


def test_draws_are_relabelled_at_both_levels(cube_fit):
    alignment, truth = cube_fit._alignment, cube_fit._estimate
    swap = np.array([1, 0])
    sets = [(), ("class",), ("state",), ("class", "state")]
    draws = stack([alignment.symmetries.permute(truth, axes, swap) for axes in sets])
    for name, values in alignment.align(draws, truth).items():
        np.testing.assert_array_equal(values, [truth[name]] * 4)


@pytest.mark.usefixtures("float64")
def test_the_samplers_preference_for_labels_leaves_the_posterior_alone(cube):
    family, rng = tuning_for(Model(3, 3)._checked(lz.Responses(cube))), np.random.default_rng(0)
    mode, *points = map(family.from_free, rng.uniform(0.2, 1, (3, family.n_coordinates)))
    weight, permute = (
        jax.jit(family.log_labelling_weight),
        Symmetries.assumed(family.program).permute,
    )
    for point in points:
        total = 0
        for classes, states in product(np.array([*permutations(range(3))]), repeat=2):
            relabelled = permute(permute(point, ("class",), classes), ("state",), states)
            total += np.exp(weight(relabelled, mode))
        assert total == pytest.approx(1)


@pytest.mark.slow
def test_analyses_count_cases_or_say_that_they_do_not_apply(cube_fit):
    assert lz.adjusted_rand_index(cube_fit, cube_fit.predict()) == 1
    information = lz.standard_errors(cube_fit)["intercepts"]
    jackknife = lz.standard_errors(cube_fit, "jackknife")["intercepts"]
    np.testing.assert_allclose(jackknife, information, rtol=0.3)
    validation = lz.cross_validate_cells(cube_fit, 2)
    assert validation.accuracy > validation.table["baseline"].mean()
    for analysis in (lz.lift, lz.chi_square, lz.Fit.trait_scores):
        with pytest.raises(TypeError, match="HierarchicalMixture is not one"):
            analysis(cube_fit)


def test_too_few_situations_are_warned_of_and_show_in_the_rank(cube):
    with pytest.warns(lz.LatentZooWarning, match="fewer than three situations"):
        fit = lz.fit(Model(2, 2), cube[:, :2], starts=2)
    # Two exchangeable binary states have two free probabilities, and the classes ask for three.
    assert lz.identifiability(fit).rank == fit.n_parameters - 1


@pytest.mark.slow
def test_a_collapsed_state_is_never_the_best_fit():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((40, 4, 2)) + 4 * (rng.random((40, 4, 1)) < 0.5)
    x[:4, 0] = [7, -3]
    fit = lz.fit(Model(1, 3, "none"), x)
    assert np.isinf(fit.starts["objective"]).any()
    assert np.linalg.eigvalsh(fit.params["covariances"]).min() > 0.005

    x[..., 1] = 2 * x[..., 0]
    with pytest.raises(ValueError, match=r"In all 32 starts.*collapsed"):
        lz.fit(Model(1, 3, "none"), x, starts=32)

    x = rng.standard_normal((40, 4, 2))
    x[:10] = 5 + 1e-3 * x[:10]  # narrow, but well supported
    assert np.linalg.eigvalsh(lz.fit(Model(1, 3, "none"), x).params["covariances"]).min() < 1e-5


def test_a_grid_keeps_lists_whole_and_leaves_out_what_is_no_model():
    pairs = [(0, 1), (2, 3)]
    with pytest.warns(lz.LatentZooWarning, match="n_states=1 allows only"):
        models = lz.grid(Model, n_classes=[1, 2], n_states=[1, 2], dependent_pairs=pairs)
    assert models == [Model(*size, dependent_pairs=pairs) for size in [(1, 1), (1, 2), (2, 2)]]
    assert len(lz.grid(Model, n_classes=2, n_states=2, dependent_pairs=[[], pairs])) == 2


def cell(frame, column, value, dtype=float):
    return frame.assign(**{column: frame[column].astype(dtype).mask(frame.index == 6, value)})


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({}, lambda f: nested(cell(f, "when", 1)), "Case 1 has the situation 1.0 .* rows 5, 6"),
        ({}, lambda f: nested(cell(f, "who", np.nan)), r"'who' is empty in row\(s\) 6"),
        ({}, lambda f: nested(cell(f, "when", " ", object)), r"'when' is empty in row\(s\) 6"),
        ({}, lambda f: f.iloc[:, :5], "case='column'"),
        ({}, lambda f: nested(cell(f.assign(n=2), "n", -1), counts="n"), r"-1.0 in row\(s\) 6"),
        ({}, lambda f: nested(cell(f.assign(n=2), "n", 0.5), counts="n"), r"0.5 in row\(s\) 6"),
        ({}, lambda f: nested(cell(f.assign(w=1), "w", 2), weights="w"), "differ within case 1"),
        ({}, lambda f: nested(f.assign(u=f.index), covariates="u"), "state_covariates="),
        ({}, lambda f: nested(f.assign(u=1), covariates="u"), "'u' never varies"),
        (
            {},
            lambda f: nested(
                cell(f.assign(u=f["who"]), "u", 99), covariates="u", missing={"u": 99}
            ),
            r"'u' is missing in row\(s\) 6",
        ),
        (
            {"mean_covariates": "u"},
            lambda f: nested(f.assign(u=f["when"] > 1), covariates="u"),
            "'u=True' follows from .* the situation",
        ),
        ({"mean_covariates": "u"}, nested, "mean_covariates names 'u'"),
        ({"dependent_pairs": [(0, "u")]}, nested, "'u', which is not an item"),
        ({"dependent_pairs": [(0, "u")]}, lambda f: nested(f.assign(u=f.index % 3)), "3 level"),
        ({"dependent_pairs": [(0, 1, 2)]}, nested, "pairs of two different"),
        ({"dependent_pairs": [(0, 1), (1, 2)]}, nested, "1 is in more than one"),
        ({"n_states": 1}, nested, "n_states=1 allows only n_classes=1"),
        ({"n_states": 3, "fixed_membership": True}, nested, "must equal n_classes"),
        ({"situation_effects": "aditive"}, nested, "Did you mean 'additive'"),
        ({"covariance": "factor"}, nested, "at most 0 factor"),
        ({"n_classes": 201}, nested, "more than the 200 cases"),
    ],
)
def test_bad_input_is_refused_with_its_cause(long, settings, data, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(Model(**{"n_classes": 2, "n_states": 2} | settings), data(long))


def test_new_data_need_known_situations(long):
    fit = lz.fit(Model(2, 2), nested(long), starts=1)
    with pytest.raises(ValueError, match="holds 9, which is not among the situations"):
        fit.predict(long.replace({"when": {3: 9}}))
    with pytest.raises(ValueError, match="lack the column of situations"):
        fit.predict(long.drop(columns="when"))


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_svi_gets_there_in_minibatches_without_help_from_the_search(cube_fit):
    problem = cube_fit._problem()
    objective = Objective(problem.tuning, problem.bound())
    run = svi.ascend(problem, objective, problem.starts().fresh(0), 32, 10_000, 0.01)
    assert run.value == pytest.approx(cube_fit.log_likelihood, abs=0.05)


@pytest.mark.slow
def test_svi_draws_spread_about_as_far_as_the_information_says(cube, cube_fit):
    fit = lz.fit(cube_fit.model, cube, "svi", draws=500)
    errors = lz.standard_errors(cube_fit)["intercepts"]
    assert (abs(fit.params["intercepts"] - cube_fit.params["intercepts"]) < errors).all()
    np.testing.assert_allclose(lz.standard_errors(fit)["intercepts"], errors, rtol=0.35)


@pytest.mark.slow
@pytest.mark.usefixtures("upstream")
@pytest.mark.parametrize(("name", "size"), published.VERMUNT_REFITTED)
@pytest.mark.optimized
def test_the_papers_cells_with_default_settings(name, size):
    """`benchmarks.vermunt` runs every cell."""
    log_likelihood, n_parameters = published.VERMUNT_REFITTED[name, size]
    fit = vermunt.fit_cell(name, *size)
    assert fit.n_parameters == n_parameters
    assert fit.log_likelihood > log_likelihood - 0.01
    assert fit.bic <= published.VERMUNT_BIC[name][size] + 0.6


@pytest.mark.slow
@pytest.mark.usefixtures("upstream")
@pytest.mark.optimized
def test_nuts_mixes_on_the_anger_data_and_loo_leaves_out_cases():
    fit = vermunt.fit_cell("anger", 2, 2, method="hmc")
    assert fit.converged
    assert fit.summary()["r_hat"].max() <= 1.01
    draws = fit.to_arviz(posterior_predictive=True)
    assert draws.log_likelihood["responses"].shape == (4, 1000, 101)
    assert draws.posterior_predictive["responses"].shape == (4, 1000, 606, 8)
    loo = az.loo(draws)
    effective = loo.p if hasattr(loo, "p") else loo.p_loo
    assert 0.8 * fit.n_parameters < effective < 1.3 * fit.n_parameters
