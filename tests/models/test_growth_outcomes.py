"""Growth mixtures with covariates on the outcome, discrete outcomes and several outcomes."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import latentzoo as lz
from tests.oracles_waves import KINDS, NOISE, ROLES, Growth, outcomes

slow = pytest.mark.slow
INTERCEPT_ONLY = lz.Fixed("covariances", 0, power=1)


@pytest.fixture
def paquid(field):
    def fit(n_classes, degree, random_effects, items, *constraints, covariates=("cep",), **kinds):
        model = lz.GrowthMixture(n_classes, degree, random_effects, outcome_covariates=covariates)
        rows = table.dropna(subset=items)
        data = lz.Responses(rows, items=items, case="id", time="t", covariates=covariates, **kinds)
        return lz.fit(model.constrain(*constraints), data)

    table = field("paquid")
    table = table.assign(
        t=(table["age"] - 65) / 10,
        errors=30 - table["mmse"],
        dependent=(table["hier"] > 1).astype(float).where(table["hier"].notna()),
    )
    return fit


def test_a_covariate_on_the_outcome_matches_lme4(paquid):
    fit = paquid(1, 1, "shared", ["ist"], continuous=["ist"])
    assert (fit.log_likelihood, fit.n_parameters) == pytest.approx((-5999.170, 7), abs=0.002)
    (effect,), ((level, slope),) = fit.params["outcome_covariate_effects"], fit.params["means"]
    intercept = level - effect * fit.responses._roles["covariates"]["cep"].mean()
    found = intercept, slope, effect, fit.params["noise_variances"].item()
    np.testing.assert_allclose(found, [30.815, -4.819, 3.278, 11.765], atol=0.002)


@slow
@pytest.mark.parametrize(("n_classes", "figures"), [(2, (-8899.228, 15)), (3, (-8890.148, 19))])
def test_classes_reach_lcmms_maxima_and_the_one_that_its_vignette_misses(
    paquid, n_classes, figures
):
    fit = paquid(n_classes, 2, "shared", ["normmmse"])
    assert (fit.log_likelihood, fit.n_parameters) == pytest.approx(figures, abs=0.002)
    assert not fit.warnings


@slow
@pytest.mark.parametrize(
    ("arguments", "settings", "figures"),
    [
        # glmer with 25 nodes; to its figure for counts, the saturated model's is added.
        ((1, 1, "shared", ["dependent"], INTERCEPT_ONLY), {}, (-891.472, 4)),
        ((1, 1, "shared", ["errors"], INTERCEPT_ONLY), {"counts": ["errors"]}, (-4836.029, 4)),
        (
            (2, 1, "none", ["errors", "dependent"]),
            {"counts": ["errors"], "covariates": ()},
            (-6182.053, 9),
        ),
    ],
    ids=["glmer binary", "glmer counts", "flexmix"],
)
def test_discrete_outcomes_match_their_peers(paquid, arguments, settings, figures):
    fit = paquid(*arguments, **settings)
    assert (fit.log_likelihood, fit.n_parameters) == pytest.approx(figures, abs=0.005)
    assert not fit.warnings


@pytest.mark.parametrize(
    ("items", "degree", "count", "n_parameters"),
    [
        (["ill"], 1, 61, 9),
        pytest.param(["grade"], 1, 61, 11, marks=slow),
        (["visits"], 1, 161, 9),
        pytest.param(["y", "grade", "visits"], 0, 61, 19, marks=slow),
    ],
    ids=str,
)
def test_the_integral_over_the_coefficients_is_that_of_a_dense_grid(
    items, degree, count, n_parameters
):
    truth = Growth(items, degree)
    fit, grid = truth.fit, truth.grid(count)
    joint = np.array([truth.joint(case, grid) for case in fit.predict().index])
    totals = joint.sum((1, 2))
    assert fit.n_parameters == n_parameters
    assert (
        abs(fit.log_likelihood - np.log(totals).sum()) < max(fit.log_likelihood_error, 1e-6) < 0.03
    )
    np.testing.assert_allclose(fit.predict_proba(), joint.sum(2) / totals[:, None], atol=2e-3)
    means = np.einsum("ckn,kn...->c...", joint, grid[0]).reshape(len(totals), -1) / totals[:, None]
    np.testing.assert_allclose(lz.growth_coefficients(fit), means, atol=5e-3)


def test_several_continuous_outcomes_are_jointly_normal():
    truth = Growth(["y", "z"])
    for case, score in truth.fit.score_samples().items():
        rows = truth.frame[truth.frame["case"] == case]
        values = rows[["y", "z"]].to_numpy().T.ravel()
        seen, design = ~np.isnan(values), np.kron(np.eye(2), np.vander(rows["time"], 2, True))
        spread = design @ truth.covariance @ design.T + np.diag(
            np.repeat([*NOISE.values()], len(rows))
        )
        shifts = np.outer(truth.effects, rows["dose"] - truth.mean_dose).ravel()
        errors = values - shifts - truth.means.reshape(2, -1) @ design.T
        densities = stats.multivariate_normal.pdf(errors[:, seen], cov=spread[seen][:, seen])
        assert score == pytest.approx(np.log(truth.weights @ densities))
    assert list(lz.growth_coefficients(truth.fit)) == ["y:0", "y:1", "z:0", "z:1"]


@slow
@pytest.mark.usefixtures("float64")
def test_the_gradient_follows_nodes_that_move_with_the_parameters():
    fit = Growth(["grade"]).fit
    problem, params = fit._problem(), fit._estimate
    likelihood, rng = problem.likelihood(0), np.random.default_rng(0)
    function = jax.jit(jax.value_and_grad(lambda at: likelihood(problem.program, at)))
    move = {name: rng.normal(size=values.shape) for name, values in params.items()}
    move["covariances"] = move["covariances"] + move["covariances"].mT
    ends = [function({n: params[n] + h * move[n] for n in params})[0] for h in (1e-6, -1e-6)]
    slope = sum((part * move[name]).sum() for name, part in function(params)[1].items())
    np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, rtol=1e-4)


@slow
def test_gaps_are_filled_with_draws_from_the_cases_posterior():
    truth = Growth(["visits"])
    row = truth.frame[truth.frame["visits"].isna()].iloc[0]
    joint = truth.joint(row["case"], grid := truth.grid(161))
    rates = np.exp(truth.curves(grid[0], row["time"], row["dose"])["visits"])
    mean, square = (np.average(rates**power, weights=joint) for power in (1, 2))
    drawn = lz.multiple_imputations(truth.fit, n=400)["visits"].xs(row.name, level=1)
    assert drawn.mean() == pytest.approx(mean, abs=4 * np.sqrt((mean + square - mean**2) / 400))
    assert truth.fit.impute().loc[row.name, "visits"] == round(mean)


def test_a_curve_that_becomes_a_step_is_held_with_a_warning():
    frame = outcomes(30).assign(ill=lambda rows: 1 * (rows["time"] > 4.1))
    with pytest.warns(lz.LatentZooWarning, match="as good as a step"):
        fit = lz.fit(lz.GrowthMixture(1, 1, "none"), lz.Responses(frame, items=["ill"], **ROLES))
    assert fit.converged


@slow
def test_every_kind_of_outcome_fits_with_groups_weights_and_known_classes():
    frame = outcomes(120)
    case = frame["case"]
    frame = frame.assign(time=frame["time"].round(), g=case % 2, w=1 + case % 3 * 0.7)
    roles = {"covariates": ["dose", "age"], "group": "g", "weights": "w", "known_class": "k"}
    frame, items = frame.assign(k=frame["g"].where(case < 10)), ["y", "z", "grade", "visits"]
    data = lz.Responses(frame, items=items, **KINDS, **ROLES, **roles)
    shared, free = (
        lz.fit(lz.GrowthMixture(2, 1, "none", noise, outcome_covariates="dose"), data)
        for noise in ("shared", "free")
    )
    assert free.params["noise_variances"].dims == ("class", "time", "continuous")
    assert free.n_parameters == shared.n_parameters + 14 == 2 + 1 + 16 + 16 + 2 + 4
    assert free.log_likelihood > shared.log_likelihood


def test_a_covariate_may_act_on_the_class_and_the_outcome():
    data = lz.Responses(outcomes(), items=["y"], covariates=["age", "dose"], **ROLES)
    model = lz.GrowthMixture(2, outcome_covariates=["dose", "age"], class_covariates="age")
    fit = lz.fit(model, data, starts=1, max_iter=3)
    assert fit.params["class_covariate"].values.tolist() == ["age"]
    assert fit.params["outcome_covariate"].values.tolist() == ["dose", "age"]
    assert fit.n_parameters == 1 + 4 + 3 + 1 + 1 + 2


@pytest.mark.parametrize(
    ("settings", "roles", "message"),
    [
        ({"outcome_covariates": "dose"}, {}, "Declare it in"),
        ({}, {"covariates": ["dose"]}, "varies in the model's outcome_covariates="),
        ({"outcome_covariates": "year"}, {"covariates": ["year"]}, "follows from the time"),
        ({}, {"items": ["y", "pet"]}, "'pet' is nominal"),
        ({}, {"items": ["y", "same"]}, "'same' never varies"),
        ({}, {"items": ["visits"]}, "continuous= or counts="),
        ({"degree": 2}, {"items": ["y", "z", "ill"]}, "9 random coefficients"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsuitable_outcomes_and_covariates_are_refused(settings, roles, message):
    frame = outcomes(40)
    frame = frame.assign(year=2000 + frame["time"], same=1, pet=np.resize(list("abc"), len(frame)))
    with pytest.raises(ValueError, match=message):
        lz.fit(
            lz.GrowthMixture(2, **settings),
            lz.Responses(frame, **{"items": ["y"]} | roles, **ROLES),
        )


@slow
def test_several_outcomes_give_one_fit_alone_in_a_batch_in_other_units_and_from_a_file(tmp_path):
    frame, model = outcomes(80), lz.GrowthMixture(1, outcome_covariates="dose")
    other = frame.assign(y=frame["y"] * 10, time=frame["time"] + 20, dose=frame["dose"] / 5)
    tables = [lz.Responses(t, items=["y", "z"], covariates="dose", **ROLES) for t in (frame, other)]
    alone, (first, second) = lz.fit(model, tables[0]), lz.fit_many(model, tables)
    np.testing.assert_allclose(first.params["covariances"], alone.params["covariances"], atol=0.05)
    assert not alone.warnings
    shift = frame["y"].count() * np.log(10)
    assert second.log_likelihood + shift == pytest.approx(alone.log_likelihood, abs=0.01)
    effects = [fit.params["outcome_covariate_effects"] for fit in (second, alone)]
    np.testing.assert_allclose(effects[0], effects[1] * [50, 5], rtol=0.01)
    second.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(
        lz.load(tmp_path / "fit.nc").score_samples(), second.score_samples()
    )


def test_a_wide_table_without_times_says_that_its_counts_are_taken_for_measurements():
    wide = pd.DataFrame(np.random.default_rng(0).poisson(3, (30, 3)))
    with pytest.warns(lz.LatentZooWarning, match="0, 1, 2 are taken for continuous"):
        lz.fit(lz.GrowthMixture(1, 1, "none"), lz.Responses(wide, counts=[0, 1, 2]), starts=1)


@slow
def test_a_treatment_has_its_own_curve_as_a_group():
    frame = outcomes(40).assign(arm=lambda table: table["case"] % 2).dropna(subset="y")
    with pytest.raises(ValueError, match="use group= and ByGroup"):
        lz.Responses(frame, items=["y"], covariates="~ arm * time", **ROLES)
    model = lz.GrowthMixture(1, 1, "none").constrain(lz.ByGroup("means"))
    fit = lz.fit(model, lz.Responses(frame, items=["y"], group="arm", **ROLES))
    lines = [np.polyfit(rows["time"], rows["y"], 1) for _, rows in frame.groupby("arm")]
    expected = np.array(lines)[frame["arm"].groupby(frame["case"], sort=False).first()] @ [9, 1]
    np.testing.assert_allclose(fit.forecast(9)["expected"].squeeze(), expected, rtol=1e-4)
