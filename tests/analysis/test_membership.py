import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit

import latentzoo as lz

ITEMS = [*"abcdef"]


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(1), 500
    age, sex = rng.uniform(20, 70, n), rng.choice(["f", "m$"], n, p=[0.4, 0.6])
    high = rng.random(n) < expit((age - 40) / 15 - (sex == "f"))
    answers = rng.random((n, 6)) < np.where(high, 0.85, 0.2)[:, None]
    frame = pd.DataFrame(answers.astype(int), columns=ITEMS)
    return frame.assign(age=age, sex=sex, kind=np.where(high, "high", "low"))


@pytest.fixture(scope="module")
def fit(people):
    data = lz.Responses(people, items=ITEMS, covariates="~ sex * center(age)")
    return lz.fit(lz.LCA(2), data, starts=2).relabel(names=["many", "few"])


def without_answers(fit, table, **columns):
    """Predict for rows that have the table's covariates and nothing else."""
    rows = table.index.droplevel("class").unique().to_frame(index=False)
    rows = rows.assign(**{item.name: np.nan for item in fit.responses.items}, **columns)
    return fit.predict_proba(rows).to_numpy().ravel()


def test_with_known_classes_the_intervals_are_those_of_logistic_regression(people):
    data = lz.Responses(people, items=ITEMS, covariates="age", known_class="kind")
    fit = lz.fit(lz.LCA(2), data, starts=1)
    x, y, beta = np.c_[np.ones(500), people["age"]], people["kind"] == "low", np.zeros(2)
    for _ in range(20):
        covariance = np.linalg.inv(x.T * (expit(x @ beta) * expit(-x @ beta)) @ x)
        beta += covariance @ x.T @ (y - expit(x @ beta))
    scores = x * (y - expit(x @ beta)).to_numpy()[:, None]
    sandwich = covariance @ scores.T @ scores @ covariance
    at = np.array([[1, 25], [1, 60]])
    for errors, variance in [(None, covariance), ("sandwich", sandwich)]:
        table = lz.membership_probabilities(fit, {"age": [25, 60]}, errors=errors, coverage=0.9)
        error, mean = np.sqrt((at @ variance * at).sum(1)), expit(at @ beta)
        ends = expit(at @ beta + 1.644854 * np.outer([-1, 1], error))
        expected = np.c_[mean, mean * (1 - mean) * error, ends.T]
        np.testing.assert_allclose(table.xs("low", level="class"), expected, rtol=1e-3)


def test_other_covariates_are_stated_and_typical(people, fit):
    table = lz.membership_probabilities(fit)
    median = people["age"].sort_values().iloc[249]
    assert table.index.tolist() == [("m$", median, "many"), ("m$", median, "few")]
    np.testing.assert_allclose(table["probability"], without_answers(fit, table))


def test_a_mapping_gives_all_combinations_and_a_frame_its_lines(fit):
    grid = lz.membership_probabilities(fit, {"age": [30, 50], "sex": ["f", "m$"]})
    np.testing.assert_allclose(grid["probability"], without_answers(fit, grid))
    lines = lz.membership_probabilities(fit, pd.DataFrame({"age": [30, 50], "sex": ["f", "m$"]}))
    pd.testing.assert_frame_equal(lines, grid.iloc[[0, 1, 6, 7]])


def test_every_group_is_shown(people):
    fit = lz.fit(
        lz.LCA(2), lz.Responses(people, items=ITEMS, covariates="age", group="sex"), starts=2
    )
    table = lz.membership_probabilities(fit, {"age": 30})
    assert table.index.unique("sex").tolist() == ["f", "m$"]
    np.testing.assert_allclose(table["probability"], without_answers(fit, table))


def test_only_undetermined_probabilities_lose_their_intervals(field):
    data = lz.Responses(field("gss08"), covariates="~ sex * degree")
    at = {"sex": ["MALE", "FEMALE"], "degree": ["GRADUATE", "COLLEGE"]}
    with pytest.warns(lz.LatentZooWarning, match="do not determine"):
        table = lz.membership_probabilities(lz.fit(lz.LCA(3), data), at)
    assert table.index[table["upper"] - table["lower"] == 1].tolist() == [("MALE", "GRADUATE", 2)]


def test_given_parameters_have_no_intervals(fit):
    given = lz.with_params(fit.model, fit.params.assign_coords({"class": [0, 1]}), fit.responses)
    table = lz.membership_probabilities(given)
    np.testing.assert_allclose(
        table["probability"], lz.membership_probabilities(fit)["probability"]
    )
    assert table.drop(columns="probability").isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"agee": 3}}, "Did you mean 'age'"),
        ({"at": {"sex": "x"}}, "levels seen in training"),
        ({"at": {"age": []}}, "no rows"),
        ({"draws": True}, "needs a posterior"),
        ({"coverage": 95}, "between 0 and 1"),
    ],
)
def test_faulty_arguments_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        lz.membership_probabilities(fit, **options)


def test_a_fit_without_covariates_is_refused(lca_fit):
    with pytest.raises(ValueError, match="depend on covariates or groups"):
        lz.membership_probabilities(lca_fit)


def test_the_plot_draws_the_table_and_states_what_is_held(fit):
    ax = lz.plot_membership(fit, "age", {"sex": ["f", "m$"]}, ax=Figure().subplots())
    lines = {line.get_label(): line for line in ax.lines}
    x, y = lines[r"few, sex = m\$"].get_data()
    table = lz.membership_probabilities(fit, {"age": x, "sex": "m$"})
    np.testing.assert_allclose(y, table.xs("few", level="class")["probability"])
    assert len(lines) == len(ax.collections) == 4
    ax = lz.plot_membership(fit, "sex", {"age": 30}, ax=Figure().subplots())
    assert ax.get_title() == "age = 30"
    assert [label.get_text() for label in ax.get_xticklabels()] == ["f", r"m\$"]


@pytest.mark.slow
def test_a_posterior_is_summarised_from_its_draws(fit):
    post = lz.fit(fit.model, fit.responses, "hmc", chains=2, draws=200)
    at = {"age": [30, 60]}
    table, draws = (lz.membership_probabilities(post, at, draws=flag) for flag in (False, True))
    assert draws.dims == ("chain", "draw", "row", "class")
    empty = pd.DataFrame(at).assign(sex="m$", **dict.fromkeys(ITEMS, np.nan))
    expected = post.predict_proba(empty, draws=True).to_numpy()
    np.testing.assert_allclose(draws, expected)
    ends = np.quantile(expected.reshape(400, 4), [0.025, 0.975], axis=0)
    np.testing.assert_allclose(table[["lower", "upper"]], ends.T)


def regression(answers, covariates):
    effects = numpyro.sample("effects", dist.Normal(0, 3).expand([2]).to_event(1))
    probs = numpyro.sample("probs", dist.Beta(1, 1).expand([2, 6]).to_event(2))
    with numpyro.plate("row", len(answers)):
        logits = effects[0] + effects[1] * covariates[:, 0]
        member = numpyro.sample("class", dist.Categorical(logits=jnp.outer(logits, np.arange(2))))
        numpyro.sample("responses", dist.Bernoulli(probs[member]).to_event(1), obs=answers)


WAVES = {"time": {1: ["a", "b"], 2: ["c", "d"], 3: ["e", "f"]}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "roles"),
    [
        (lz.Program(regression), {}),
        (lz.MLTA(2, 1), {}),
        (lz.LatentTransition(2), WAVES),
        (lz.GrowthMixture(2), {"time": range(6), "continuous": ITEMS}),
        (lz.HierarchicalMixture(2, 2), {"case": "who", "items": ["a", "b"]}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_models_agree_with_their_predictions_without_answers(people, model, roles):
    frame = people[[*ITEMS, "age"]].copy()
    if "continuous" in roles:
        frame[ITEMS] += np.random.default_rng(0).normal(0, 0.3, (500, 6))
    if "case" in roles:
        parts = [
            frame[[*pair, "age"]].set_axis(["a", "b", "age"], axis=1)
            for pair in WAVES["time"].values()
        ]
        frame = pd.concat(parts).reset_index(names="who")
    fit = lz.fit(model, lz.Responses(frame, covariates="~ scale(age)", **roles), starts=2)
    table = lz.membership_probabilities(fit, {"age": [30, 60]})
    expected = without_answers(
        fit,
        table,
        who=[0, 1],
        **dict.fromkeys(set(ITEMS) - {i.name for i in fit.responses.items}, np.nan),
    )
    np.testing.assert_allclose(table["probability"], expected, atol=1e-6)
    assert (table["probability"].between(table["lower"], table["upper"])).all()


@pytest.fixture(scope="module")
def born(votes):
    rng = np.random.default_rng(0)
    year = (1950 + 8 * (votes["crime"] == "y") + rng.normal(0, 12, len(votes))).round()
    return votes.iloc[:, :6].assign(year=year, dose=rng.choice([0.5, 1, 1.5], len(votes)))


def test_few_values_are_drawn_as_points_and_close_values_keep_their_lines(born):
    fit = lz.fit(lz.LCA(2), lz.Responses(born, covariates="~ C(dose) + year"))
    ax = lz.plot_membership(fit, "dose", {"year": [1950.1, 1950.2]}, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.5", "1.0", "1.5"]
    assert [line.get_label()[-6:] for line in ax.lines] == ["1950.1", "1950.2"] * 2


def test_correlated_columns_are_not_taken_for_separation(born):
    raw, orthogonal = (
        lz.fit(lz.LCA(2), lz.Responses(born.drop(columns="dose"), covariates=formula))
        for formula in ("~ year + I(year ** 2)", "~ poly(year, 2)")
    )
    assert raw.log_likelihood == pytest.approx(orthogonal.log_likelihood, abs=0.01)
    assert not [note for note in raw.warnings if "in or out" in note]


@pytest.mark.parametrize("covariates", ["year", "~ center(year)"])
def test_a_covariates_code_for_a_gap_is_one_in_new_data_too(born, covariates, tmp_path):
    frame = born.drop(columns="dose")
    data = lz.Responses(frame, covariates=covariates, missing={"year": [-99]})
    lz.fit(lz.LCA(2), data, starts=1).save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="'year' is missing"):
        lz.load(tmp_path / "fit.nc").predict(frame.head(2).assign(year=[1950, -99]))
