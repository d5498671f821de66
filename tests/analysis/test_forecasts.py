"""Forecasts, beside closed forms and sums over every path or node."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import latentzoo as lz
from latentzoo.data.waves import continued
from tests.oracles_waves import ROLES, Chains, Growth, density, outcomes, panel

HELD = "held at each case's latest values"
TAIL_ERROR = 4 * np.sqrt(0.025 * 0.975 / 10_000)  # of the probability beyond a simulated quantile


@pytest.fixture(scope="module")
def chains():
    return Chains()


def check_ends(forecast, below, is_count):
    """`below` gives the probability of a value or less."""
    for end, tail in ("lower", 0.025), ("upper", 0.975):
        value = forecast[end].item()
        assert below(value - is_count) - TAIL_ERROR < tail < below(value) + TAIL_ERROR


@pytest.mark.parametrize(
    ("item", "count"),
    [
        ("y", 121),
        *(pytest.param(*one, marks=pytest.mark.slow) for one in [("visits", 161), ("grade", 61)]),
    ],
)
def test_growth_forecasts_are_those_of_a_dense_grid(item, count):
    truth = Growth([item])
    planned = pd.DataFrame({"case": [0, 5], "time": 9.0, "dose": [2.0, 16.0]})
    data = pd.concat([truth.frame[truth.frame["case"].isin([0, 5])], planned], ignore_index=True)
    with pytest.warns(lz.LatentZooWarning, match=HELD):
        found = truth.fit.forecast([9, 7.5], data)
    grid = truth.grid(count)
    for case, time in [(0, 9), (5, 9), (5, 7.5)]:
        rows = data[(data["case"] == case) & (data["time"] <= time)].sort_values("time")
        curve = truth.curves(grid[0], time, rows["dose"].iloc[-1])[item]
        joint, own = truth.joint(case, grid), found.sel(case=case, time=time)
        if item == "grade":
            means = [density(item, curve, level) for level in range(4)]
        else:
            fn = stats.norm(curve, 2) if item == "y" else stats.poisson(np.exp(curve))
            means = [fn.mean()]
            check_ends(own, lambda v, fn=fn, w=joint: np.average(fn.cdf(v), weights=w), item != "y")
        expected = [np.average(mean, weights=joint) for mean in means]
        np.testing.assert_allclose(own["expected"], expected, rtol=0.01, atol=1e-3)


def test_chain_forecasts_are_a_sum_over_every_path(chains):
    planned = pd.DataFrame({"case": [3], "time": [12], "dose": [25.0]})
    data = pd.concat([chains.frame, planned], ignore_index=True)
    with pytest.warns(lz.LatentZooWarning, match=HELD):
        found = chains.fit.forecast([14, 10], data)
    ill, grade, means, rates = chains.items()
    assert found["case"].values.tolist() == data["case"].unique().tolist()
    for case in 0, 3:
        joint = chains.joint(case, range(6, 15, 2), data).sum(0)
        joint /= joint.sum()
        own, last = found.sel(case=case, time=14), joint.sum((1, 2, 3, 4))
        states = [last.sum(0), joint.sum((0, 1, 2, 4, 5))]
        np.testing.assert_allclose(found["state_probs"].sel(case=case), states, atol=1e-4)
        expected = np.tensordot(last, np.dstack([ill, grade, means, rates]))
        np.testing.assert_allclose(own["expected"], expected, atol=2e-3)
        for name, fn in [
            ("z", stats.norm(means, chains.params["variances"].T ** 0.5)),
            ("visits", stats.poisson(rates)),
        ]:
            check_ends(
                own.sel(response=name), lambda v, fn=fn, w=last: (w * fn.cdf(v)).sum(), name != "z"
            )
    np.testing.assert_allclose(found["state_lower"], found["state_probs"], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "hmc"])
def test_a_probabilitys_interval_is_that_of_a_binomial_share(method):
    frame = outcomes(150)
    fit = lz.fit(
        lz.GrowthMixture(1, 0, "none"), lz.Responses(frame, items=["ill"], **ROLES), method
    )
    found = fit.forecast(9, prob=0.8).sel(response="ill=1").isel(case=0, time=0)
    share, error = frame["ill"].mean(), frame["ill"].sem()
    expected = share + error * stats.norm.ppf([0.5, 0.1, 0.9])
    # A quantile at 0.1 of 400 draws has a standard error of 0.085 standard deviations.
    np.testing.assert_allclose(
        found.to_dataarray(), expected, atol=error * (0.01 if method == "ml" else 0.34)
    )


@pytest.mark.slow
def test_a_posteriors_prediction_interval_covers_the_parameters_too():
    frame = outcomes(3).dropna(subset="z")
    fit = lz.fit(lz.GrowthMixture(1, 1, "none"), lz.Responses(frame, items=["z"], **ROLES), "hmc")
    draws = fit._program.report(fit._ensemble)
    fn = stats.norm(draws["means"][:, 0] @ [1, 12], draws["noise_variances"][:, 0] ** 0.5)
    found = fit.forecast(12).isel(case=0)
    tails = [fn.cdf(found[end].item()).mean() for end in ("lower", "upper")]
    np.testing.assert_allclose(tails, [0.025, 0.975], atol=4 * np.sqrt(0.025 * 0.975 / 400))
    assert found["upper"] - found["lower"] > 2 * 3.92 * fn.std().mean()


def test_a_rare_state_reaches_the_tails_of_a_posteriors_interval():
    data = lz.Responses(panel(), items=["z"], **ROLES)
    params = {"weights": [0.99, 0.01], "transitions": [[0.985, 0.015]] * 2, "variances": 1}
    fit = lz.with_params(lz.LatentTransition(2), params | {"means": [[0], [50]]}, data)
    draws = {name: np.repeat(values, 400, 0) for name, values in fit._ensemble.items()}
    assert (fit._with_draws(draws).forecast(12, prob=0.995)["upper"] > 45).all()


def test_later_waves_take_the_last_waves_parameters_with_a_warning():
    data = lz.Responses(panel(), items=["ill"], **ROLES)
    moves = np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.5, 0.5], [0.1, 0.9]]])
    params = {"weights": [0.6, 0.4], "transitions": moves, "probs": [[0.8, 0.2], [0.1, 0.9]]}
    fit = lz.with_params(lz.LatentTransition(2, "free"), params, data)
    with pytest.warns(lz.LatentZooWarning, match="from the last one, 10"):
        states = fit.forecast([10, 14])["state_probs"].to_numpy()
    np.testing.assert_allclose(states[:, 1], states[:, 0] @ moves[1] @ moves[1])


def test_waves_go_on_by_their_spacing_or_one_step_at_a_time():
    def later(waves, times):
        return continued(pd.Index(waves), pd.Index(times)).tolist()[len(waves) :]

    assert later([7, 10], [16, 7]) == [13, 16]
    assert later([0.1, 0.2], [0.4])[1] == 0.4
    assert later(["pre", "post"], ["later", "last"]) == ["later", "last"]
    months = pd.date_range("2020", periods=6, freq="MS")
    assert later(months[:3], months[5:])[2] == months[5]
    with pytest.warns(lz.LatentZooWarning, match="one more step"):
        assert later([0, 1, 6], [24, 12]) == [12, 24]
    for times in [11], [8], [1e9], ["soon"]:
        with pytest.raises(ValueError, match="the waves"):
            later([7, 10], times)


def test_bad_requests_are_refused(chains):
    growth = Growth(["y"]).fit
    for fit, times in [(growth, []), (growth, [8, 8]), (growth, "soon"), (chains.fit, [np.nan])]:
        with pytest.raises(ValueError, match="times must be"):
            fit.forecast(times)
    with pytest.raises(ValueError, match="prob must"):
        growth.forecast(8, prob=95)
    data = lz.Responses(panel(), items=["ill", "z"], case="case", situation="time")
    with pytest.raises(TypeError, match="Forecasts are for"):
        lz.fit(lz.HierarchicalMixture(1, 1), data, max_iter=2).forecast(12)


def test_the_plots_show_the_forecasts(chains):
    truth = Growth(["y", "z"])
    ax = lz.plot_trajectories(truth.fit, cases=1, item="z", forecast=[9, 8], intervals=False)
    _, ahead, *classes = ax.lines
    expected = truth.fit.forecast([8, 9])["expected"].sel(case=0, response="z")
    np.testing.assert_allclose(ahead.get_xydata()[1:], np.c_[[8, 9], expected])
    np.testing.assert_allclose(
        [line.get_ydata()[-1] for line in classes], truth.means[:, 1] @ [1, 9]
    )
    ax = lz.plot_flows(chains.fit, forecast=14)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["6", "8", "10", "12", "14"]
    shares = (
        sum(
            own.sum((0, 1, 2, 3, 4, 5)) / own.sum()
            for own in (chains.joint(case, range(6, 15, 2)) for case in range(10))
        )
        / 10
    )
    np.testing.assert_allclose([bars[-1].get_height() for bars in ax.containers], shares, atol=1e-3)


@pytest.mark.parametrize("kind", [lambda year: date(year, 1, 1), lambda year: pd.Period(str(year))])
def test_dates_and_periods_go_on_in_whole_steps(kind):
    waves = pd.Index([kind(year) for year in (2000, 2002, 2004)])
    times = pd.Index([kind(2012), kind(2006)])
    assert continued(waves, times).get_indexer(times).tolist() == [6, 3]
    with pytest.raises(ValueError, match="whole steps"):
        continued(waves, pd.Index([kind(1998)]))


def test_texts_go_on_in_their_own_order():
    waves = pd.Index(["w1", "w2"])
    with pytest.warns(lz.LatentZooWarning, match="one more step"):
        assert list(continued(waves, pd.Index(["w10", "w9"]))) == ["w1", "w2", "w9", "w10"]
    with pytest.raises(ValueError, match="'w0' is not one of the waves"):
        continued(waves, pd.Index(["w0"]))
    with pytest.raises(ValueError, match="must be like the waves"):
        continued(waves, pd.Index([2]))


def test_rows_may_lie_beyond_the_times_and_a_step_without_one_is_warned_of(chains):
    planned = pd.DataFrame({"case": 0, "time": [12, 14], "dose": [2.0, 16.0]})
    data = pd.concat([chains.frame.query("case == 0"), planned], ignore_index=True)
    joint = chains.joint(0, range(6, 13, 2), data)
    found = chains.fit.forecast(12, data)["state_probs"].squeeze()
    np.testing.assert_allclose(found, joint.sum((0, 1, 2, 3, 4)) / joint.sum(), atol=1e-3)
    for rows in data.query("time != 12"), data.query("time == 6"):
        with pytest.warns(lz.LatentZooWarning, match=HELD):
            chains.fit.forecast(14, rows)


def test_a_forecast_has_the_noise_of_its_rows_wave():
    frame = outcomes().assign(wave=lambda table: table["time"].round())
    data = lz.Responses(frame, items=["y"], situation="wave", **ROLES)
    params = {"weights": [1], "means": [[0, 0]], "noise_variances": [[1, 4, 9, 100]]}
    fit = lz.with_params(lz.GrowthMixture(1, 1, "none", "time"), params, data)
    rows = pd.DataFrame({"case": 0, "time": [3, 4.2, 7], "wave": [3, 4, 7], "y": [1, None, None]})
    with pytest.warns(lz.LatentZooWarning, match="taken from the last one"):
        upper = fit.forecast([4.2, 7], rows)["upper"].squeeze()
    np.testing.assert_allclose(stats.norm.cdf(upper / [2, 10]), 0.975, atol=TAIL_ERROR)
