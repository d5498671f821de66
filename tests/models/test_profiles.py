"""LCA of ordered, continuous and count items, and covariates on the classes, against SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

import latentzoo as lz
from benchmarks.simulations import profiles

ROLES = {"ordinal": {"mood": [0, 1, 2, 3]}, "counts": "visits", "covariates": ["age", "area"]}


@pytest.fixture(scope="module")
def frame():
    frame, _ = profiles(0, 1500)
    holes = np.random.default_rng(1).random((1500, 5)) < 0.08
    return frame.mask(np.pad(holes, [(0, 0), (0, 2)]))


@pytest.fixture(scope="module")
def fit(frame):
    return lz.fit(lz.LCA(2, ordered=True), lz.Responses(frame, **ROLES), starts=6)


def design(frame):
    return np.column_stack([frame["age"], frame["area"] == "south", frame["area"] == "west"])


def log_joint(frame, weights, effects, smokes, pet, levels, shifts, means, deviations, rates):
    """(row, class). The covariates are centred."""

    def at(table, codes):
        return np.where(codes.notna(), table[:, codes.fillna(0).astype(int)], 0)

    mood = log_softmax(levels + np.outer(shifts, range(4)), axis=1)
    terms = at(np.log([1 - smokes, smokes]).T, frame["smokes"]) + at(np.log(pet), frame["pet"])
    terms += at(mood, frame["mood"])
    terms += np.nan_to_num(stats.norm.logpdf(frame["weight"], means[:, None], deviations[:, None]))
    terms += np.nan_to_num(stats.poisson.logpmf(frame["visits"], rates[:, None]))
    x = design(frame)
    return terms.T + log_softmax(np.log(weights) + (x - x.mean(0)) @ effects, axis=1)


def arguments(params):
    p = {name: values.to_numpy() for name, values in params.items()}
    probs, effects = params["probs"].to_pandas(), p["class_covariate_effects"]
    return [
        *(p["weights"], effects, probs["smokes=1"].to_numpy(), probs.filter(like="pet").to_numpy()),
        *(p["level_logits"], p["shifts"][:, 0], p["means"][:, 0], p["variances"][:, 0] ** 0.5),
        p["rates"][:, 0],
    ]


def test_the_fit_is_the_maximum_of_the_plain_likelihood(fit, frame):
    given = arguments(fit.params)
    joint = log_joint(frame, *given)
    assert fit.log_likelihood == pytest.approx(logsumexp(joint, 1).sum(), abs=1e-6)
    np.testing.assert_allclose(fit.predict_proba(), softmax(joint, 1), atol=1e-9)
    np.testing.assert_allclose(fit.class_sizes, softmax(joint, 1).mean(0), atol=1e-9)
    assert fit.n_parameters == 1 + 3 + 2 + 4 + (3 + 1) + 4 + 2 == lz.identifiability(fit).rank

    def loss(by):
        moved = [given[0] * np.exp([by[0], 0]), given[1] + np.outer(by[1:4] / [15, 1, 1], [1, 0])]
        rest = [value * np.exp(0.1 * by[4 + 2 * k :][:2]) for k, value in enumerate(given[5:])]
        return -logsumexp(log_joint(frame, *moved, *given[2:5], *rest), 1).sum()

    assert minimize(loss, np.zeros(12)).fun > -fit.log_likelihood - 1e-3


def test_the_truth_lies_within_the_errors(fit):
    errors = lz.standard_errors(fit)
    truth = {"means": [70, 82], "variances": [64, 144], "rates": [1, 4], "shifts": [-0.6, 0.6]}
    for name, values in truth.items():
        assert (np.abs(fit.params[name][:, 0] - values) < 3.5 * errors[name][:, 0]).all()
    odds = lz.odds_ratios(fit).loc[1]
    assert (np.abs(odds["coefficient"] - [0.04, 0.8, 0]) < 3.5 * odds["std_error"]).all()


def test_new_rows_simulation_and_storage(fit, frame, tmp_path):
    pd.testing.assert_frame_equal(fit.predict_proba(frame[9:0:-1]), fit.predict_proba()[9:0:-1])
    with pytest.raises(ValueError, match=r"lack the fitted covariate.*'age'"):
        fit.predict(frame.drop(columns="age"))
    drawn = fit.simulate(20_000)
    for one, other in [("age", "visits"), ("weight", "mood")]:
        assert drawn[one].corr(drawn[other]) == pytest.approx(
            frame[one].corr(frame[other]), abs=0.08
        )
    assert (fit.impute()["visits"] % 1 == 0).all()
    assert lz.item_counts(fit)["residual"].abs().max() < 1
    fit.save(tmp_path / "fit.nc")
    back = lz.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(back.params, fit.params)
    pd.testing.assert_frame_equal(back.predict_proba(), fit.predict_proba())


def test_hellinger_distances_of_counts(fit):
    roots = np.sqrt(stats.poisson.pmf(np.arange(60), fit.params["rates"].to_numpy()))
    expected = np.sqrt(1 - roots[0] @ roots[1])
    assert lz.hellinger_distances(fit).sel(item="visits")[0, 1] == pytest.approx(expected)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_both_programs_have_the_same_rows(fit, frame):
    from numpyro.contrib import funsor

    sites, family = fit._program.sites(fit._estimate), fit._program
    prior = jax.jit(lambda: log_density(family.sample_parameters, (), {}, sites)[0])()
    marginal, joint = (fit.model.numpyro_model(fit.responses, marginal=m) for m in (True, False))
    for density in (
        lambda: log_density(marginal, (), {}, sites)[0],
        lambda: funsor.log_density(funsor.enum(joint, -2), (), {}, sites)[0],
    ):
        assert jax.jit(density)() - prior == pytest.approx(fit.log_likelihood, abs=1e-6)
    given = {name: np.array([values] * 20) for name, values in sites.items()}
    visits = Predictive(marginal, given)(jax.random.key(0))["responses"][..., 4].mean(0)
    assert np.corrcoef(visits, frame["age"])[0, 1] > 0.4


@pytest.mark.slow
def test_a_collapsed_class_is_never_the_best_fit():
    rng = np.random.default_rng(0)
    tied = pd.DataFrame({"x": np.append(rng.normal([0, 4], 1, (150, 2)), [9.5] * 3), "y": 0})
    with pytest.raises(FloatingPointError, match=r"collapsed.*on tied values"):
        lz.fit(lz.LCA(2), tied.assign(x=np.where(tied["x"] > 2, 7.5, tied["x"])), starts=6)
    fit = lz.fit(lz.LCA(3), tied)
    assert fit.params["variances"].min() > 1e-3
    shared = lz.fit(lz.LCA(3, variances="shared"), tied)
    assert shared.n_parameters == 2 + 3 + 1
    np.testing.assert_allclose(np.sort(shared.params["means"][:, 0]), [0, 4, 9.5], atol=0.3)


def test_missing_covariates_are_reported(frame):
    holed = frame.assign(age=frame["age"].mask(frame.index.isin([3, 7]), 999))
    with pytest.raises(ValueError, match=r"'age' is missing in row\(s\) 3, 7.*missing_covariates"):
        lz.fit(lz.LCA(2), lz.Responses(holed, missing={"age": 999}, **ROLES))
    with pytest.warns(lz.LatentZooWarning, match=r"2 row\(s\) that lack a covariate: 3, 7"):
        kept = lz.Responses(holed, missing={"age": 999}, missing_covariates="drop", **ROLES)
    assert kept.index.equals(frame.index.drop([3, 7]))


@pytest.mark.slow
@pytest.mark.parametrize("model", [lz.MLTA(2, 1), lz.MCLT(2, 1), lz.MFAMD(2, 1)], ids=repr)
def test_covariates_reweight_the_classes_of_any_family(model, votes):
    party = lz.load_dataset("house_votes")["party"].to_numpy()
    noisy = np.where(np.arange(435) % 4, party == "republican", np.arange(435) % 8 == 0)
    data = votes.iloc[:, :8].assign(x=noisy.astype(int))
    fit = lz.fit(model, lz.Responses(data, covariates="x"), starts=6)
    assert fit.log_likelihood > lz.fit(model, data.drop(columns="x"), starts=6).log_likelihood
    odds = [
        np.log(fit.predict_proba(data[:20].assign(x=x)) + 1e-300).diff(axis=1)[1] for x in (0, 1)
    ]
    effect = fit.params["class_covariate_effects"].diff("class").item()
    np.testing.assert_allclose(odds[1] - odds[0], effect, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hmc", "svi"])
def test_the_other_methods_agree(frame, method):
    roles = ROLES if method == "hmc" else ROLES | {"covariates": (), "items": frame.columns[:5]}
    responses, model = lz.Responses(frame, **roles), lz.LCA(2, ordered=True)
    options = {"chains": 2, "warmup": 200, "draws": 400} if method == "hmc" else {}
    ours, best = lz.fit(model, responses, method, starts=4, **options), lz.fit(model, responses)
    assert ours.converged
    gaps = abs(ours.params - best.params) / lz.standard_errors(best)
    assert max(values.max() for values in gaps.values()) < 0.6
