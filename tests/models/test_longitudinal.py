"""Growth mixtures and latent transitions, beside sums over every path and SciPy's normal
density."""

from itertools import product

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.primitives import Messenger
from scipy import stats
from scipy.special import softmax

import latentzoo as lz
from benchmarks.r_tables import curves, panel
from latentzoo.backend.reading.sites import unwrapped
from latentzoo.data.new_data import encoded_like
from latentzoo.inference.problems.nested import NestedProblem
from latentzoo.inference.tuning.base import Tuning
from tests.oracles_programs import brute_force

BRIEF = {"starts": 1, "max_iter": 8}
WAVES = panel(40, 3).drop(columns=["q3", "q4"])
WAVES = WAVES.assign(group=WAVES["case"] % 2, n=1 + WAVES["case"] % 3).drop([1, 5, 6, 13, 14])
WAVES = WAVES.sample(frac=1, random_state=0)
ROLES = {"case": "case", "time": "time"}


def paths(fit, rows):
    """(state, state, state): the joint probability of each path and one case's answers."""
    params, first = fit.params.sel(group=rows["group"].iloc[0]), rows["x"].iloc[0]
    x = first - np.average(WAVES["x"], weights=fit.responses._weights)
    cases = WAVES[fit.responses._weights > 0].groupby("case")[["x", "n"]].first()
    of_first = (first - np.average(cases["x"], weights=cases["n"])) * params[
        "class_covariate_effects"
    ][0]
    start = softmax(np.log(params["weights"].values) + of_first.values)
    effects = x * params["transition_covariate_effects"].values[:, 0]
    moves, densities = softmax(np.log(params["transitions"].values) + effects, -1), np.ones((3, 2))
    for row in rows.dropna().to_dict("records"):
        own = params.sel(time=row["time"])
        for item in ("q0", "q1", "q2"):
            densities[row["time"]] *= own["probs"].sel(response=f"{item}={row[item]:.0f}").values
        densities[row["time"]] *= stats.norm.pdf(
            row["score"], own["means"], own["variances"] ** 0.5
        )[:, 0]
    joint = np.zeros((2, 2, 2))
    for a, b, c in product(range(2), repeat=3):
        joint[a, b, c] = (
            start[a] * moves[0, a, b] * moves[1, b, c] * densities[range(3), [a, b, c]].prod()
        )
    return joint


@pytest.fixture(scope="module")
def chain():
    data = lz.Responses(WAVES, covariates=["x"], group="group", weights="n", **ROLES)
    model = lz.LatentTransition(2, "free").constrain(lz.ByTime("probs", item="q0"))
    return lz.fit(model, data, **BRIEF)


def test_the_chain_is_a_sum_over_every_path(chain):
    joint = {case: paths(chain, rows) for case, rows in WAVES.groupby("case", sort=False)}
    totals = pd.Series({case: own.sum() for case, own in joint.items()})
    np.testing.assert_allclose(chain.score_samples(), np.log(totals), atol=1e-8)
    weights = pd.Series(chain._units.weights, totals.index)
    assert chain.log_likelihood == pytest.approx(weights @ np.log(totals))
    assert chain.n_parameters == 2 + 4 + 1 + 2 + 2 * (3 + 2) + 4
    states = [
        joint[case].sum(tuple({0, 1, 2} - {time})) / totals[case]
        for case, time in zip(WAVES["case"], WAVES["time"], strict=True)
    ]
    np.testing.assert_allclose(chain.predict_state_proba(), states, atol=1e-8)
    counts = sum(weights[case] * own / own.sum() for case, own in joint.items())
    np.testing.assert_allclose(lz.transition_counts(chain), [counts.sum(2), counts.sum(0)])


@pytest.mark.slow
def test_a_cases_states_are_drawn_together(chain):
    problem, rng = chain._problem(), np.random.default_rng(0)
    rows = problem.by_row.of_row[np.flatnonzero(WAVES["case"] == 7)]
    with jax.enable_x64(True):
        draws = [
            next(problem.joint_posterior(chain._estimate, np.sort(rows), rng)) for _ in range(2000)
        ]
    seen = (
        np.bincount([own.latents["state"][:, 0] @ [4, 2, 1] for own in draws], minlength=8) / 2000
    )
    expected = (joint := paths(chain, WAVES[WAVES["case"] == 7]).ravel()) / joint.sum()
    assert (np.abs(seen - expected) < 4 * np.sqrt(expected / 2000) + 1 / 2000).all()


@pytest.mark.slow
def test_simulated_cases_move_as_the_chain_says_through_missed_waves():
    fit = lz.fit(
        lz.LatentTransition(2),
        lz.Responses(WAVES.query("time != 1 or case < 2"), items=["q0", "q1", "q2"], **ROLES),
    )
    ends = fit.simulate(20_000).pivot(index="case", columns="time", values="q1")[[0, 2]].dropna()
    ones, weights, moves = (fit.params[name].values for name in ("probs", "weights", "transitions"))
    expected = weights * ones[:, 3] @ moves @ moves @ ones[:, 3]
    assert ends.prod(axis=1).mean() == pytest.approx(
        expected, abs=4 * np.sqrt(expected / len(ends))
    )


def test_growth_is_a_mixture_of_normals_at_each_cases_own_times():
    frame, rng = curves(40, 5, 2), np.random.default_rng(0)
    frame = frame.assign(age=12 + frame["time"] + rng.uniform(-0.4, 0.4, len(frame)))
    frame = frame.assign(y=frame["y"].mask(frame.index % 11 == 0)).sample(frac=1, random_state=0)
    data = lz.Responses(frame, case="case", time="age", situation="time")
    fit = lz.fit(lz.GrowthMixture(2, 2, "free", "free"), data, **BRIEF)
    weights, means, covariances, noise = (own.values for own in fit.params.values())
    scores, coefficients = [], []
    for _, rows in frame.groupby("case", sort=False):
        rows = rows.dropna()
        powers = rows["age"].to_numpy()[:, None] ** np.arange(3)
        spreads = [
            powers @ c @ powers.T + np.diag(n[rows["time"]])
            for c, n in zip(covariances, noise, strict=True)
        ]
        errors = rows["y"].to_numpy() - means @ powers.T
        joint = weights * [
            stats.multivariate_normal.pdf(e, cov=s) for e, s in zip(errors, spreads, strict=True)
        ]
        own = means + (covariances @ powers.T @ np.linalg.solve(spreads, errors[..., None]))[..., 0]
        scores.append(np.log(joint.sum()))
        coefficients.append(joint @ own / joint.sum())
    np.testing.assert_allclose(fit.score_samples(), scores, atol=1e-5)
    np.testing.assert_allclose(lz.growth_coefficients(fit), coefficients, rtol=1e-4, atol=1e-4)
    assert fit.n_parameters == 1 + 2 * (3 + 6 + 5)


@pytest.mark.slow
def test_wide_and_long_tables_and_any_origin_of_time_give_one_fit(tmp_path):
    long, model = curves(100), lz.GrowthMixture(1, 2)
    wide = long.pivot(index="case", columns="time", values="y").add_prefix("y")
    expected = lz.fit(model, lz.Responses(long, **ROLES))
    for data in (
        wide,
        lz.Responses(wide, time=[0, 2, 4, 6, 8]),
        lz.Responses(wide, time=dict(enumerate(wide, 7))),
    ):
        fit = lz.fit(model, data)
        assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)
        fit.save(tmp_path / "fit.nc")
        scores = lz.load(tmp_path / "fit.nc").score_samples(wide.iloc[3:8])
        pd.testing.assert_series_equal(scores, expected.score_samples().iloc[3:8], atol=0.01)
    with pytest.warns(lz.LatentZooWarning, match="time since 2001"):
        years = lz.fit(model, lz.Responses(long.assign(time=long["time"] + 2001), **ROLES))
    np.testing.assert_allclose(years.params["means"], expected.params["means"], atol=1e-3)


def test_a_wide_table_becomes_a_long_one():
    wide = pd.DataFrame(
        {"a_1": [0, 1], "b_1": [1, 1], "a_2": [1, 0], "b_2": [0, None], "sex": list("fm")}
    )
    data = lz.Responses(wide, time={"pre": ["a_1", "b_1"], "post": ["a_2", "b_2"]}, group="sex")
    frame = data.to_frame()
    assert frame.index.tolist() == [(0, "pre"), (0, "post"), (1, "pre"), (1, "post")]
    np.testing.assert_array_equal(
        frame[["a", "b"]].astype(float), [[0, 1], [1, 0], [1, 1], [0, np.nan]]
    )
    assert lz.LatentTransition(1)._layout(data).nesting.situations.tolist() == ["pre", "post"]
    with pytest.raises(ValueError, match="'sex' is neither in time="):
        lz.Responses(wide, time={1: ["a_1", "b_1"], 2: ["a_2", "b_2"]})
    with pytest.raises(ValueError, match="unequal numbers of columns"):
        lz.Responses(wide, time={1: ["a_1", "b_1"], 2: ["a_2"]})


def test_a_wide_columns_codes_and_times_hold_for_new_data():
    wide = pd.DataFrame({"y0": [9, 1, 2], "y6": [3, 9, -1], "k": [0, 1, 99]})
    missing = {"y0": [9], "y6": [-1], "k": [99]}
    data = lz.Responses(
        wide, time=[0, 6], continuous=wide.columns[:2], missing=missing, known_class="k"
    )
    for own in (
        data,
        encoded_like(data, wide),
        encoded_like(data, lz.Responses(wide[["y6", "y0", "k"]], known_class="k")),
    ):
        np.testing.assert_array_equal(own.to_frame()["y"], [np.nan, 3, 1, 9, 2, np.nan])
        assert own._roles["time"].iloc[:2, 0].tolist() == [0, 6]
        assert own._roles["known_class"].iloc[:, 0].count() == 4
    with pytest.warns(lz.LatentZooWarning, match="'k' holds a code of missing="):
        assert (
            lz.Responses(wide, known_class="k", missing=0)._roles["known_class"]["k"].count() == 3
        )


def test_text_times_are_ordered_by_their_numbers_or_refused():
    frame = WAVES[["q0", "q1", "case", "time"]]
    numbered = lz.Responses(
        frame.assign(time=frame["time"].map({0: "w-2", 1: "w-9", 2: "w-10"})), **ROLES
    )
    assert lz.LatentTransition(1)._layout(numbered).nesting.situations.tolist() == [
        "w-2",
        "w-9",
        "w-10",
    ]
    named = lz.Responses(
        frame.assign(time=frame["time"].map({0: "pre", 1: "mid", 2: "post"})), **ROLES
    )
    with pytest.raises(ValueError, match="no order of their own"):
        lz.fit(lz.LatentTransition(2), named)


@pytest.mark.parametrize(
    ("model", "frame", "roles", "message"),
    [
        (lz.LatentTransition(2), WAVES[["q0", "q1"]], {}, "needs the waves"),
        (lz.LatentTransition(2), pd.concat([WAVES[:2], WAVES]), ROLES, "more than once"),
        (
            lz.LatentTransition(2),
            WAVES.assign(g=WAVES["time"]),
            ROLES | {"group": "g"},
            "one group",
        ),
        (lz.GrowthMixture(2), WAVES[["case", "x", "score"]], {"case": "case"}, "'case' repeats"),
        (lz.GrowthMixture(2), WAVES, ROLES, "random coefficients"),
        (lz.GrowthMixture(2, 3), WAVES, ROLES | {"items": ["score"]}, "at least 4 different"),
        (lz.LCA(2), WAVES, {"time": "time", "items": ["q0"]}, "makes no use of time="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsuitable_data_are_refused(model, frame, roles, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(model, lz.Responses(frame, **roles))


@pytest.mark.parametrize(("items", "n_warnings"), [(["q0", "q1"], 1), (["q0", "score"], 0)])
def test_shared_variances_with_one_continuous_item_or_none(items, n_warnings):
    data = lz.Responses(WAVES, items=items, **ROLES)
    fit = lz.fit(lz.LatentTransition(1, variances="shared"), data, **BRIEF)
    assert sum("variances='shared' has no effect" in text for text in fit.warnings) == n_warnings


@pytest.mark.parametrize(
    ("case", "figures"), [("one", (-88.731, 220.053)), ("series", (-84.342, 211.275))]
)
def test_long_series_match_depmixs4(field, case, figures):
    table = field("speed").assign(one=0)
    table["trial"] = table.groupby(case).cumcount()
    data = lz.Responses(table, items=["rt"], case=case, time="trial")
    fit = lz.fit(lz.LatentTransition(2), data, starts=4)
    assert (fit.log_likelihood, fit.bic) == pytest.approx(figures, abs=0.01)
    assert not fit.warnings


class HeavyTails(lz.LatentTransition):
    def program(self, *arguments, **side):
        def swap(site):
            if site["name"] == "continuous":
                normal = unwrapped(site["fn"])
                site["fn"] = dist.StudentT(3, normal.loc, normal.scale).to_event(1)

        with type("Swap", (Messenger,), {"process_message": staticmethod(swap)})():
            super().program(*arguments, **side)


@pytest.mark.usefixtures("float64")
def test_a_chain_counts_answers_that_no_table_holds():
    table = panel(30, 3)[["case", "time", "q0"]].assign(y=np.sin(np.arange(90)))
    data = lz.Responses(table.assign(y=table["y"].mask(table.index % 7 == 0)), **ROLES)
    params = lz.fit(lz.LatentTransition(2), data, **BRIEF)._estimate
    program = HeavyTails(2)._sized(data)
    problem = NestedProblem(Tuning(program), program.layout.nest(data))
    found = problem.log_likelihood(params)[0] - program.layout.log_jacobian(data._codes).sum()
    assert [site.kind for site in program.outline.observed] == ["levels", "other"]
    assert found == pytest.approx(brute_force(problem, params))


def two_slopes(origin):
    rng, times = np.random.default_rng(1), np.arange(5)
    member = np.arange(300)[:, None] % 2 == 0
    slopes = np.where(member, 0.75, -0.75) + rng.normal(0, 0.1, (300, 1))
    outcome = np.where(member, 10, 13) + rng.normal(0, 0.5, (300, 1)) + slopes * times
    outcome = (outcome + rng.normal(size=outcome.shape)).ravel()
    return pd.DataFrame(
        {"case": np.arange(1500) // 5, "time": np.tile(times + origin, 300), "y": outcome}
    )


@pytest.mark.slow
@pytest.mark.parametrize("origin", [70, pytest.param(0, marks=pytest.mark.exhaustive)])
def test_classes_keep_their_labels_wherever_time_begins(origin):
    model, data = lz.GrowthMixture(2, noise="class"), lz.Responses(two_slopes(origin), **ROLES)
    fit = lz.fit(model, data)
    error = lz.standard_errors(fit)["means"][0, 1].item()
    drawn = lz.bootstrap(fit, 60).table.loc["means[0, 1]", "std_error"]
    posterior = lz.fit(model, data, "hmc", draws=200).summary().loc["means[0, 1]", "sd"]
    assert (drawn, posterior) == pytest.approx((error, error), rel=0.35)


def test_growth_refuses_dates_and_states_with_advice():
    table = two_slopes(0)
    dated = table.assign(time=pd.Timestamp("2020") + pd.to_timedelta(table["time"], "D"))
    with pytest.raises(ValueError, match="Make dates or durations days"):
        lz.fit(lz.GrowthMixture(2), lz.Responses(dated, **ROLES))
    fit = lz.fit(lz.GrowthMixture(2), lz.Responses(table, **ROLES), **BRIEF)
    for call in (fit.predict_state, lambda: lz.three_step_outcomes(fit, table["y"], level="state")):
        with pytest.raises(TypeError, match="has no states"):
            call()
    with pytest.raises(ValueError, match="would take about"):
        fit.simulate(10**12)


def test_a_single_series_of_growth_counts_by_rows_and_its_dates_get_advice():
    table = pd.DataFrame({"id": 0, "t": range(50), "y": np.random.default_rng(0).normal(size=50)})
    model = lz.GrowthMixture(1, 1, "none")
    fit = lz.fit(model, lz.Responses(table, case="id", time="t"))
    assert fit.bic == pytest.approx(3 * np.log(50) - 2 * fit.log_likelihood)
    dated = table.assign(t=pd.date_range("2020", periods=50).astype(str))
    with pytest.raises(ValueError, match="to_datetime"):
        lz.fit(model, lz.Responses(dated, case="id", time="t"))
