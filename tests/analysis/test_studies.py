"""Simulation studies, simulation-based calibration, and realised discrepancies."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import latentzoo as lz
from latentzoo.inference.sampling import latent_classes
from tests import small
from tests.marks import first_in_ci

COINS = pd.DataFrame(np.random.default_rng(0).integers(2, size=(30, 3)), columns=[*"abc"])


@pytest.fixture(scope="module")
def truth():
    probs = np.array([[0.9, 0.1] * 6, [0.2, 0.8] * 6])
    table = pd.DataFrame(np.eye(6, dtype=int)).add_prefix("q")
    return lz.with_params(lz.LCA(2), {"weights": [0.45, 0.55], "probs": probs}, table)


def test_a_proportion_has_the_bias_and_the_error_of_the_binomial():
    coin = lz.with_params(lz.LCA(1), {"probs": [[0.7, 0.3]]}, COINS[["a"]])
    study = lz.simulation_study(coin, [40, 160], 60, "gibbs", chains=2, warmup=1, draws=500)
    for n in (40, 160):
        heads, line = np.arange(n + 1), study.table.loc[n, "probs[0, a=1]"]
        chances, errors = stats.binom(n, 0.3).pmf(heads), (heads + 1) / (n + 2) - 0.3
        low, high = stats.beta(heads + 1, n - heads + 1).interval(0.95)
        expected = {"bias": chances @ errors, "rmse": (chances @ errors**2) ** 0.5}
        for name, value in (expected | {"width": chances @ (high - low)}).items():
            assert abs(line[name] - value) < 4 * line[f"{name}_error"]
        assert line["bias_error"] == pytest.approx(expected["rmse"] / 60**0.5, rel=4 / 120**0.5)
        assert abs(line["coverage"] - chances @ ((low < 0.3) & (high > 0.3))) < 4 * 0.028
    assert "weights[0]" not in study.table.loc[40].index


@pytest.mark.slow
def test_labels_are_matched_to_the_truth_and_the_criteria_are_counted(truth):
    study = lz.simulation_study(truth, 200, 20, models=[lz.LCA(1), lz.LCA(2)], starts=4)
    assert (study.table["bias"].abs() < 4.5 * study.table["bias_error"]).all()
    assert study.table["rmse"].max() < 0.07
    assert study.choices.loc[(200, "bic")].tolist() == [1, 0, 1, 0]
    assert len(lz.plot_study(study).figure.axes) == 5
    assert "40 fits: 0 failed" in repr(study)


def test_a_study_resumes_and_runs_on_an_executor(truth, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        first = lz.simulation_study(truth, 100, 3, starts=2, checkpoint=tmp_path, executor=pool)
    again = lz.simulation_study(truth, 100, 3, starts=2, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(first.table, again.table)
    with pytest.raises(ValueError, match="other data or settings"):
        lz.simulation_study(truth, 101, 3, starts=2, checkpoint=tmp_path)


def test_failed_fits_are_counted():
    rare = lz.with_params(lz.LCA(2), {"weights": [0.5, 0.5], "probs": [0.97, 0.03] * 3}, COINS)
    with pytest.warns(lz.LatentZooWarning, match=r"Of 12 fits, [1-9]\d* failed"):
        study = lz.simulation_study(rare, 5, 12, starts=1)
    kept = study.estimates.index.get_level_values("replication").nunique()
    assert kept == 12 - study.fits["failed"].sum()
    assert study.fits["warnings"][study.fits["failed"]].str.contains("distinct rows").all()


def test_the_true_weights_are_those_at_each_tables_own_covariates(truth):
    data = lz.Responses(truth.simulate(200).assign(x=np.linspace(-3, 3, 200)), covariates=["x"])
    values = {**truth.params, "class_covariate_effects": [[-1.0, 1.0]]}
    study = lz.simulation_study(lz.with_params(lz.LCA(2), values, data), 100, 3, starts=2)
    weights = study.estimates.xs("weights[0]", level="parameter")["truth"]
    assert weights.nunique() == 3


def test_the_true_weights_sum_to_one_in_each_group_beside_covariates(truth):
    table = truth.simulate(200).assign(x=np.linspace(-3, 3, 200), g=["u", "v"] * 100)
    fit = lz.fit(lz.LCA(2), lz.Responses(table, covariates="x", group="g"), starts=2)
    found = lz.simulation_study(fit, 200, 2, starts=2).table["truth"]
    assert found.filter(like="weights").sum() == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::latentzoo.LatentZooWarning")
@pytest.mark.parametrize(
    "model", first_in_ci([*[*small.EXTENDED][::-1], *small.MODELS], 1), ids=small.name
)
def test_any_family_can_be_the_truth(model):
    truth = lz.fit(model, small.responses(model), "ml", starts=2)
    study = lz.simulation_study(truth, 300, 2, "ml", starts=2)
    assert not study.fits["failed"].any()
    assert study.table["bias"].notna().all()
    assert set(study.table.loc[300].index) <= set(truth.summary().index)


SHORT = {"chains": 1, "warmup": 20, "draws": 100, "starts": 1}


@pytest.mark.filterwarnings("ignore:Of 100 fits")
@pytest.mark.parametrize("broken", [False, True])
def test_calibration_catches_a_sampler_that_counts_every_row_thrice(monkeypatch, broken):
    def sweep(priors, data, *rest, sound=latent_classes.sweep):
        return sound(priors, data._replace(counts=data.counts * (1 + 2 * broken)), *rest)

    monkeypatch.setattr(latent_classes, "sweep", sweep)
    study = lz.calibration_study(lz.LCA(1), COINS.mask(np.eye(30, 3) > 0), 100, "gibbs", **SHORT)
    assert (study.p_values.min() < 1e-4) == broken
    assert study.ranks.stack().between(0, 39).all()
    assert len(lz.plot_study(study).figure.axes) == len(study.p_values) == 3


def counts(answers):
    rate = numpyro.sample("rate", dist.Gamma(4, 2))
    with numpyro.plate("row", len(answers)):
        numpyro.sample("visits", dist.Poisson(rate), obs=answers[:, 0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Of 40 fits")
def test_a_users_program_is_calibrated():
    data = lz.Responses(pd.DataFrame({"visits": np.arange(12) % 5}), counts=["visits"])
    study = lz.calibration_study(lz.Program(counts), data, 40, chains=2, warmup=50, draws=100)
    assert "rate" in study.ranks
    assert study.p_values.min() > 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((COINS, 25, "ml"), "gives none"),
        ((lz.Responses(COINS, known_class="c"), 25), "no known classes"),
        ((COINS, 3), "at least 25"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        lz.calibration_study(lz.LCA(2), *arguments)


def test_a_discrepancy_gets_the_draw_that_made_each_copy():
    def distance(table, params):
        return table["a"].mean() - params["probs"].sel(response="a=1").item()

    fit = lz.fit(lz.LCA(1), COINS, "gibbs", draws=200, chains=1)
    line = lz.predictive_check(fit, distance, n=200).iloc[0]
    chances = fit.to_arviz(log_likelihood=False).posterior["probs"].sel(response="a=1")
    assert line["observed"] == pytest.approx(COINS["a"].mean() - chances.mean().item())
    # A copy's distance is binomial about 0; the interval also has the spread of the posterior.
    assert abs(line["mean"]) < 4 * (0.5 / 30 / 200) ** 0.5
    plain = lz.predictive_check(fit, lambda table, unused=None: table["a"].mean(), n=200).iloc[0]
    assert line["p_value"] == plain["p_value"]
