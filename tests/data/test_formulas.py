import json

import formulaic
import h5netcdf
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import latentzoo as lz
from latentzoo.data.new_data import encoded_like

ITEMS = [*"abcde"]
RICH = "~ party * center(age) + C(region, contr.sum) + bs(`net pay`, df=3)"


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(0), 400
    age, party = rng.integers(20, 70, n), rng.choice(["left", "none", "right"], n)
    high = rng.random(n) < expit((age - 45) / 20 + (party == "left"))
    answers = rng.random((n, 5)) < np.where(high, 0.85, 0.2)[:, None]
    others = {"region": rng.integers(1, 4, n), "net pay": rng.gamma(5, size=n)}
    return pd.DataFrame(answers.astype(int), columns=ITEMS).assign(age=age, party=party, **others)


@pytest.fixture(scope="module")
def fit(people):
    return lz.fit(lz.LCA(2), lz.Responses(people, covariates=RICH), starts=2)


@pytest.mark.parametrize(
    "formula",
    [
        RICH,
        "~ poly(age, 3) + scale(region):party",
        "~ C(party, Treatment('none')) + C(region, levels=[3, 1, 2])",
        "~ np.log(age) + I(age > 40) + {age ** 2 / -100} + center(center(region) ** 2)",
        "~ cr(age, df=3, constraints='center') + bs(region, knots=[2], degree=1)",
    ],
)
def test_the_columns_are_formulaics_and_new_rows_are_coded_alike(people, formula):
    data = lz.Responses(people, items=ITEMS, covariates=formula)
    expected = pd.DataFrame(formulaic.model_matrix(formula, people), dtype=float).iloc[:, 1:]
    pd.testing.assert_frame_equal(data._roles["covariates"], expected)
    pd.testing.assert_frame_equal(
        encoded_like(data, people[7:8])._roles["covariates"], expected[7:8]
    )


def test_an_interaction_matches_glca(field):
    fit = lz.fit(lz.LCA(3), lz.Responses(field("gss08"), covariates="~ sex * degree"))
    assert (fit.log_likelihood, fit.n_parameters) == (pytest.approx(-662.04, abs=0.01), 34)


def test_the_coding_survives_new_data_and_a_file(people, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    expected, few = fit.predict_proba()[:30], people[:30]
    for one in (fit, lz.load(tmp_path / "fit.nc")):
        for new in (few, lz.Responses(few, covariates=RICH)):
            pd.testing.assert_frame_equal(one.predict_proba(new), expected)
        assert sorted(simulated := one.simulate(20)) == sorted(people)
        assert np.isfinite(one.score_samples(simulated)).all()


def test_a_fit_to_resampled_rows_saves_the_first_coding(people, fit, tmp_path):
    rows = fit.responses._repeated(np.arange(200), np.ones(200))
    (refit := lz.fit(lz.LCA(2), rows, starts=1)).save(tmp_path / "fit.nc")
    back = lz.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(back.predict_proba(people), refit.predict_proba(people))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"party": "new"}, "'new', which is not among the levels seen in training"),
        ({"region": 9}, r"C\(region, contr.sum\).*9, which is not among the levels"),
        ({"net pay": 1e6}, "beyond upper and/or lower bounds"),
        ({"age": np.nan}, "'age' is missing in row"),
    ],
)
def test_new_values_that_cannot_be_coded_are_refused(people, fit, change, message):
    with pytest.raises(ValueError, match=message):
        fit.predict(people[:3].assign(**change))


def test_new_data_need_the_variables(people, fit):
    with pytest.raises(ValueError, match=r"lack the fitted covariate\(s\) 'age'"):
        fit.predict(people.drop(columns="age"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a ~ age", "nothing before"),
        ("~ age - 1", "keep its intercept"),
        ("~ age | party", "no '|'"),
        ("~ age +", "Cannot read the formula"),
        ("~ agee", "Did you mean 'age'"),
        ("~ age.abs()", "not a column, or a function of one"),
        ("~ log(age, 2)", "log takes 1 argument"),
        ("~ I(party > 'a')", "only == and != can compare"),
        ("~ lag(age)", "lag is not allowed"),
        ("~ log(age - 20)", "not finite in row"),
        ("~ age + center(age)", "collinear"),
    ],
)
def test_a_faulty_formula_is_refused(people, formula, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(lz.LCA(2), lz.Responses(people, items=ITEMS, covariates=formula))


def test_truth_values_count_as_numbers_in_arithmetic(people):
    frame = people.assign(old=people["age"] > 50)
    formula = "~ I((age > 30) + (age > 50)) + I(old * age) + I((age > 30) - old)"
    found = lz.Responses(frame, items=ITEMS, covariates=formula)._roles["covariates"]
    adult, old = 1 * (frame["age"] > 30), 1 * frame["old"]
    np.testing.assert_allclose(found, np.c_[adult + old, old * frame["age"], adult - old])


def test_a_columns_name_is_no_formula(people):
    data = lz.Responses(people[ITEMS].assign(**{"~ a": people["age"]}), covariates="~ a")
    assert [item.name for item in data.items] == ITEMS


def test_gaps_are_refused_at_the_fit_or_dropped_before_the_coding(people):
    frame = people.assign(age=people["age"].mask(people.index == 3, 99))
    options = {"items": ITEMS, "covariates": "~ party * center(age)", "missing": {"age": 99}}
    data = lz.Responses(frame, **options)
    with pytest.raises(ValueError, match=r"'age' is missing in row\(s\) 3"):
        lz.fit(lz.LCA(2), data)
    with pytest.warns(lz.LatentZooWarning, match="Left out 1 row"):
        data = lz.Responses(frame, missing_covariates="drop", **options)
    kept = people["age"].drop(3)
    np.testing.assert_allclose(data._roles["covariates"]["center(age)"], kept - kept.mean())


def test_a_file_is_read_with_a_formula(people, tmp_path):
    people.to_csv(tmp_path / "people.csv", index=False)
    found, given = (
        lz.read(tmp_path / "people.csv", covariates=RICH),
        lz.Responses(people, covariates=RICH),
    )
    pd.testing.assert_frame_equal(found._roles["covariates"], given._roles["covariates"])


def test_direct_effects_name_terms(people):
    data = lz.Responses(people, items=ITEMS, covariates="~ party + poly(age, 2)")
    model = lz.LCA(2, direct_effects={"poly(age, 2)": "a", "party[T.none]": "b"})
    assert lz.fit(model, data, starts=1).params["effect"].to_numpy().tolist() == [
        "party[T.none] on b",
        "poly(age, 2)[1] on a",
        "poly(age, 2)[2] on a",
    ]
    with pytest.raises(ValueError, match=r"names 'age'.*terms are 'party', 'poly\(age, 2\)'"):
        lz.fit(lz.LCA(2, direct_effects={"age": "a"}), data)


@pytest.mark.slow
def test_transitions_name_terms_of_a_wide_table(people):
    model = lz.LatentTransition(2, initial_covariates=["party"])
    options = {"items": [*"abcd"], "time": {1: ["a", "b"], 2: ["c", "d"]}}
    listed, by_formula = (
        lz.fit(model, lz.Responses(people, covariates=given, **options), starts=2)
        for given in (["party", "age"], "~ party + center(age)")
    )
    assert by_formula.log_likelihood == pytest.approx(listed.log_likelihood, abs=1e-3)
    assert by_formula.n_parameters == listed.n_parameters
    np.testing.assert_allclose(
        by_formula.predict_proba(people[:5]), listed.predict_proba()[:5], atol=0.01
    )
    assert len(by_formula.predict(by_formula.simulate(7))) == 7


@pytest.mark.parametrize(
    "factor",
    [
        "I(open({path!r}, 'w').close() or age)",
        "I(age + open({path!r}, 'w').write('x'))",
        "{{age.to_csv({path!r})}}",
        "np.savetxt({path!r}, age)",
        "I(__import__('pathlib').Path({path!r}).touch())",
        "center([open({path!r}, 'w') for _ in age])",
        "C(age, contrasts=(lambda: open({path!r}, 'w'))())",
        "I(f'{{age.to_csv(\"{path}\")}}')",
    ],
)
def test_a_formula_in_a_file_is_never_run(fit, tmp_path, factor):
    fit.save(saved := tmp_path / "fit.nc")
    with h5netcdf.File(saved, "a") as file:
        description = json.loads(file.attrs["description"])
        description["formula"]["text"] += " + " + factor.format(path=str(tmp_path / "made"))
        file.attrs["description"] = json.dumps(description)
    with pytest.raises(ValueError, match="never run as code"):
        lz.load(saved)
    assert list(tmp_path.iterdir()) == [saved]


def test_formulaic_is_never_asked_to_evaluate(people, monkeypatch):
    monkeypatch.delattr("formulaic.materializers.base.stateful_eval")
    assert lz.Responses(people, covariates=RICH)._roles["covariates"].shape == (400, 10)
