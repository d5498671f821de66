import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import latentzoo as lz

LINES = pd.DataFrame(
    {
        "id": ["zoe", "zoe", "al", "al", "bo", "bo", "zoe"],
        "item": ["q2", "q10", "q10", "q1", "q2", "q1", "q1"],
        "resp": [1, 0, 1, 0, 0, None, 1],
        "age": [30, 30, 41, 41, 52, 52, 30],
        "seconds": range(7),
    }
)


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda f: pl.DataFrame(f.to_dict("list"))])
def test_rows_and_items_come_in_the_order_of_their_first_lines(kind):
    frame = lz.Responses.from_long(kind(LINES)).to_frame()
    assert (frame.index.name, list(frame.index)) == ("id", ["zoe", "al", "bo"])
    assert frame.fillna(-1).to_dict("list") == {
        "q2": [1, -1, 0],
        "q10": [0, 1, -1],
        "q1": [1, 0, -1],
    }
    assert list(frame) == ["q2", "q10", "q1"]


@pytest.mark.parametrize(
    "values",
    [[0, 1], [3, 1, 2, 99], ["b", "C", "a", ""], ["yes", "no"], [True, False], [0.5, 1.25, 3.0],
     ["1", "10", "2"], pd.Categorical(["lo", "hi", "mid"], ["lo", "mid", "hi"], ordered=True)],
    ids=str,
)  # fmt: skip
def test_a_long_table_is_read_as_its_wide_form_is(values):
    rng = np.random.default_rng(0)
    answers = pd.Series(values).sample(120, replace=True, random_state=0).array
    long = pd.DataFrame({"id": np.arange(120) // 3, "item": [*"abc"] * 40, "resp": answers})
    long = long[(rng.random(120) < 0.8) | (long["id"] == 0)]
    wide = lz.Responses(long.pivot(index="id", columns="item", values="resp"), missing=99)
    found = lz.Responses.from_long(long, missing=99)
    assert found.items == wide.items
    pd.testing.assert_frame_equal(found.to_frame(), wide.to_frame())


def test_ordered_items_keep_their_order():
    items = pd.Categorical(LINES["item"], ["q1", "q2", "q3", "q10"], ordered=True)
    assert list(lz.Responses.from_long(LINES.assign(item=items)).to_frame()) == ["q1", "q2", "q10"]


def test_the_column_of_answers_stands_for_every_item():
    data = lz.Responses.from_long(LINES, ordinal={"resp": [1, 0, 2], "q1": [0, 1]})
    assert [item.levels for item in data.items] == [(1, 0, 2), (1, 0, 2), (0, 1)]
    data = lz.Responses.from_long(LINES, counts="resp", missing={"resp": 0})
    assert data.describe()[["type", "gaps"]].to_numpy().tolist() == [["count", 2]] * 3


def test_other_roles_are_taken_once_for_each_row():
    long = pd.concat([LINES.assign(wave=1), LINES.assign(wave=2)]).eval("n = age + 1")
    roles = {"case": "id", "time": "wave", "weights": "n", "covariates": "~ log(age)"}
    data = lz.Responses.from_long(long, row=["id", "wave"], items=["q1", "q2"], **roles)
    assert list(data.index) == [(who, wave) for wave in (1, 2) for who in ("zoe", "al", "bo")]
    assert data.weights.tolist() == [31, 42, 53] * 2
    np.testing.assert_allclose(data._roles["covariates"]["log(age)"], np.log([30, 41, 52] * 2))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (pd.concat([LINES, LINES[2:3]]), {}, r"more than one answer.*\('al', 'q10'\)"),
        (LINES, {"covariates": "seconds"}, "'seconds' must be the same.*'zoe', 'al', 'bo'"),
        (LINES.assign(age=[30, None, 41, 41, 52, 52, 30]), {"weights": "age"}, "within 'id' 'zoe'"),
        (LINES.replace("al", None), {}, r"'id' is empty in line\(s\) 2, 3"),
        (LINES.replace("q2", " "), {}, r"'item' is empty in line\(s\) 0, 4"),
        (LINES, {"response": "answer"}, "response= takes column names"),
        (LINES, {"item": "id"}, "different columns"),
        (LINES.replace("q2", "age"), {"covariates": "age"}, "Duplicate column names: 'age'"),
    ],
)
def test_a_faulty_table_is_refused(frame, options, message):
    with pytest.raises(ValueError, match=message):
        lz.Responses.from_long(frame, **options)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_a_sparse_matrix_points_to_from_long(kind):
    with pytest.raises(TypeError, match="from_long"):
        lz.fit(lz.LCA(2), kind(np.eye(4)))


def test_verbal_aggression_matches_tam_and_scores_a_few_new_lines(field):
    long = field("verbagg")
    fit = lz.fit(lz.LTA(1, "rasch"), lz.Responses.from_long(long, response="r2"))
    assert (fit.log_likelihood, fit.n_parameters) == (pytest.approx(-4036.905, abs=0.01), 25)
    wide = fit.responses.to_frame()[:1].astype(float)
    wide.iloc[:, 3:] = np.nan
    new = lz.Responses.from_long(long[:4].replace(long["item"][3], "novel"), response="r2")
    with pytest.warns(lz.LatentZooWarning, match="no item 'novel'"):
        pd.testing.assert_frame_equal(fit.trait_scores(new), fit.trait_scores(wide))


SCORES = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "item": [7, 8] * 3, "resp": [0, 0, 1, 2, 2, 2]})


def test_an_item_that_skips_a_score_is_warned_of():
    with pytest.warns(lz.LatentZooWarning, match=r"^8 never got .* \[0, 1, 2\]"):
        lz.Responses.from_long(SCORES.set_index("id", drop=False), ordinal=("resp",))
    declared = lz.Responses.from_long(SCORES, ordinal={"resp": [0, 1, 2]})
    assert [item.levels for item in declared.items] == [(0, 1, 2)] * 2


@pytest.mark.parametrize("column", ["id", "item"])
def test_a_label_with_two_spellings_is_refused(column):
    with pytest.raises(ValueError, match=f"'{column}' spells one label as ., '.'"):
        lz.Responses.from_long(pd.concat([SCORES, SCORES.astype({column: str})]))


def test_new_lines_without_any_fitted_item_are_refused():
    scale = {"resp": [0, 1, 2]}
    fit = lz.fit(lz.LCA(1), lz.Responses.from_long(SCORES, ordinal=scale))
    with pytest.raises(ValueError, match="None of '7', '8' is among the fit's items, 7, 8"):
        fit.predict(lz.Responses.from_long(SCORES.astype({"item": str}), ordinal=scale))
