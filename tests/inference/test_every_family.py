"""What must hold for every family, on one small table."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer.util import log_density

import latentzoo as lz
from latentzoo.backend.reading import validation
from latentzoo.backend.reading.densities import log_prior
from latentzoo.inference.estimation import pose
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.problems.counting import derived_counts, stated_counts
from latentzoo.inference.registry import FAMILIES
from latentzoo.inference.running.threads import in_float64
from latentzoo.inference.sampling.diagnostics import mixing
from latentzoo.inference.tuning.base import Tuning
from tests.marks import first_in_ci
from tests.oracles_programs import brute_force
from tests.small import EXTENDED, FRAME, MODELS, brief, name, responses, with_more_columns


@pytest.fixture(scope="module", params=[*MODELS, *EXTENDED], ids=name)
def fit(request):
    return lz.fit(request.param, responses(request.param, FRAME), "ml", starts=12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", first_in_ci(range(2), 1))
def test_order_and_recoding_leave_the_likelihood_alone(fit, seed):
    rng = np.random.default_rng(seed)
    frame = FRAME.iloc[rng.permutation(400), rng.permutation(6)].copy()
    for item in "abcde":
        labels = [["no", "yes"], [3, 8], [1, 0], ["b", "a"]][rng.integers(4)]
        frame[item] = frame[item].map(dict(enumerate(labels)))
    other = lz.fit(fit.model, responses(fit.model, frame), "ml", starts=12)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.1)


@pytest.mark.slow
def test_a_row_of_weight_three_is_three_rows(fit):
    heavy = FRAME[FRAME["who"] < 30]
    copies = [heavy.assign(who=heavy["who"] + shift) for shift in (100, 200)]
    tables = [
        responses(fit.model, FRAME.assign(n=1 + 2 * (FRAME["who"] < 30)), weights="n"),
        responses(fit.model, pd.concat([FRAME, *copies])),
    ]
    weighted, repeated = (lz.fit(fit.model, table, "ml", starts=12) for table in tables)
    assert (weighted.bic, weighted.icl) == pytest.approx((repeated.bic, repeated.icl), abs=0.05)
    xr.testing.assert_allclose(weighted.params, repeated.params, atol=0.01)


@pytest.mark.exhaustive
def test_the_checks_and_the_report_take_any_family(fit, tmp_path):
    assert len(fit.responses.items) == 1 or not (lz.bivariate_residuals(fit) >= 10).any(axis=None)
    assert lz.predictive_check(fit, "means", n=40)["p_value"].between(0.1, 0.9).all()
    assert lz.bootstrap(fit, 4).table["std_error"].max() > 0
    lz.write_report(fit, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<img") >= min(
        3, 1 + len(fit.responses.items)
    )


@pytest.mark.exhaustive
def test_every_method_survives_saving(fit, tmp_path):
    for method in FAMILIES[type(fit.model)].methods:
        is_conjugate = not {"associations", "correlations"} & set(fit.params)
        if not {"vem": fit._program.is_logistic, "gibbs": is_conjugate}.get(method, True):
            continue
        ours = fit if method == "ml" else lz.fit(fit.model, fit.responses, method, **brief(method))
        ours.save(tmp_path / "fit.nc")
        back = lz.load(tmp_path / "fit.nc")
        assert (back.model, back.method, back.bic) == (ours.model, method, ours.bic)
        frame = with_more_columns(FRAME)
        pd.testing.assert_frame_equal(back.predict_proba(frame), ours.predict_proba(frame))
        assert back._repr_html_() == ours._repr_html_()


def reversed_order(fit):
    """For each axis whose members can change places: their numbers, from the last."""
    sets = dict(fit._alignment.symmetries.exchangeable)
    return {axes[0]: own[0][::-1] for axes, own in sets.items() if len(own) == 1}


def test_relabelling_changes_nothing_but_the_labels(fit):
    other = fit.relabel(reversed_order(fit))
    pd.testing.assert_series_equal(other.score_samples(), fit.score_samples(), atol=1e-3)
    if len(order := reversed_order(fit).get(fit._class_axis, ())) > 1:
        np.testing.assert_allclose(other.class_sizes, fit.class_sizes.iloc[[*order]], atol=1e-4)
    xr.testing.assert_allclose(other.relabel(like=fit).params, fit.params, atol=1e-5)


def test_a_fit_at_given_values_is_the_fit_that_they_came_from(fit):
    given = lz.with_params(fit.model, fit.params, fit.responses)
    assert given.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.05)
    xr.testing.assert_allclose(given.params, fit.params, atol=1e-6)


@pytest.mark.exhaustive
def test_names_reach_the_report_and_the_file(fit, tmp_path):
    sizes = {axis: fit.params.sizes.get(axis) for axis in ("class", "type", "state", "trait")}
    names = {axis: [f"{axis}-name{k}" for k in range(n)] for axis, n in sizes.items() if n}
    named = lz.with_params(fit.model, fit.relabel(names=names), fit.responses)
    named.save(tmp_path / "fit.nc")
    back = lz.load(tmp_path / "fit.nc")
    assert {axis: list(back.params.indexes[axis]) for axis in names} == names
    lz.write_report(back, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(own[-1] in page for own in names.values())
    assert "could not" not in page


def _density_and_prior(model, sites):
    density, trace = log_density(model, (), {}, sites)
    return density, sum(trace[name]["fn"].log_prob(value).sum() for name, value in sites.items())


@pytest.fixture
def no_tuning(monkeypatch):
    def switch_off():
        for kind, entry in FAMILIES.items():
            monkeypatch.setitem(FAMILIES, kind, entry._replace(tuning=Tuning, general=Tuning))

    return switch_off


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_objective_is_the_programs_density_with_or_without_tuning(fit, no_tuning):
    """Beside a brute-force sum over the latent variables, from each site's own `log_prob`."""
    program, problem = fit._program, fit._problem()
    params = problem.tuning.from_free(problem.tuning.to_free(fit._estimate, 0.05))
    sites, model = program.sites(params), fit.model.numpyro_model(fit.responses)
    density, prior = jax.jit(lambda: _density_and_prior(model, sites))()
    jacobian = fit.responses._weights @ program.layout.log_jacobian(fit.responses._codes)
    expected = brute_force(problem, params) + jacobian + float(prior)
    assert float(density) == pytest.approx(expected, abs=0.1)
    no_tuning()
    for own in (problem, fit._problem()):
        level = own.adequate_level([params], 1e9)
        objective = Objective(own.tuning, own.likelihood(level), "constrained")
        found = objective(own.tuning.to_free(params)).value + own.offset
        assert found == pytest.approx(float(density), abs=0.02)
    assert own.tuning.is_generic


@pytest.mark.exhaustive
def test_without_tuning_ml_finds_the_same_maximum(fit, no_tuning):
    no_tuning()
    plain = lz.fit(fit.model, fit.responses, "ml", starts=12)
    assert plain.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.1)
    assert plain.n_parameters == fit.n_parameters


@pytest.mark.exhaustive
def test_without_tuning_hmc_draws_from_the_same_posterior(fit, no_tuning):
    def log_likelihoods():
        options = {"chains": 2, "warmup": 150, "draws": 200, "starts": 4}
        terms = lz.fit(fit.model, fit.responses, "hmc", **options)._pointwise()
        totals = (terms @ np.bincount(fit._units.places)).reshape(2, -1, 1)
        return totals.mean(), totals.var() / mixing(totals)["ess_bulk"].item()

    if fit._problem().tuning.is_generic:
        pytest.skip("it has no tuning of its own")
    tuned = log_likelihoods()
    no_tuning()
    plain = log_likelihoods()
    assert abs(tuned[0] - plain[0]) < 4 * np.sqrt(tuned[1] + plain[1])


@pytest.mark.exhaustive
def test_the_mode_is_no_lower_than_the_maximum_likelihood_estimate(fit):
    mode = lz.fit(fit.model, fit.responses, "map", starts=12)
    assert mode.log_likelihood < fit.log_likelihood + 0.05
    problem, height = mode._problem(), mode.optima["objective"][0]
    for point in (fit._estimate, mode._estimate):
        prior = float(in_float64(log_prior)(problem.program, problem.program.sites(point), False))
        assert in_float64(problem.log_likelihood)(point)[0] + problem.offset + prior < height + 0.05


MIXED = pd.DataFrame(np.random.default_rng(0).integers(3, size=(60, 4)), columns=list("abcd"))
MIXED = MIXED.assign(e=MIXED["a"] + np.linspace(0, 1, 60), f=list("xyz") * 20, g=np.arange(60) % 7)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (
            lz.LCA(3, ordered=True, variances="shared"),
            lz.Responses(MIXED, ordinal=["b"], counts=["g"]),
        ),
        (lz.MLTA(2, 2), FRAME.drop(columns="who")),
        (lz.MLTA(3, 2, "shared"), lz.Responses(FRAME, covariates=["who"])),
        (lz.MCLT(3, 2, "VEV"), FRAME.drop(columns="who")),
        (lz.MFAMD(2, 2), MIXED),
    ],
    ids=name,
)
def test_a_family_passes_the_checks_of_a_users_program(model, data, no_tuning):
    data = data if isinstance(data, lz.Responses) else lz.Responses(data)
    program = model._checked(data)
    outline = validation.checked(program)[1]
    assert outline.parameters == program.outline.parameters
    no_tuning()
    assert derived_counts(pose(program, data))[0] == stated_counts(program)[0]
