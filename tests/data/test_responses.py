import numpy as np
import pandas as pd
import polars as pl
import pytest

import latentzoo as lz
from latentzoo.data.patterns import collapse


@pytest.mark.parametrize(
    ("zero", "one"),
    [(0, 1), (1, 2), (-1, 1), (0.0, 1.0), (2, 10), ("2", "10"), ("n", "y"), ("No", "Yes"),
     (False, True), ("false", "TRUE"), ("no", "maybe"), ("agree", "disagree")],
)  # fmt: skip
def test_the_larger_number_true_or_yes_counts_as_one(zero, one):
    (item,) = lz.Responses(pd.DataFrame({"a": [one, zero, one]})).items
    assert (item.kind, item.levels) == ("binary", (zero, one))


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "category", object, float])
def test_gaps_of_every_dtype_stay_gaps(dtype):
    responses = lz.Responses(pd.DataFrame({"a": pd.Series([1, None, 5, 9, 1], dtype=dtype)}))
    assert responses.items[0].levels == (1, 5, 9)
    assert responses.to_frame()["a"].fillna(-1).tolist() == [1, -1, 5, 9, 1]


def test_types_are_inferred_and_shown():
    frame = pd.DataFrame(
        {
            "flag": [True, False, True, None],
            "pet": ["cat", " dog", "None", "dog "],
            "code": [1, 3, 7, 3],
            "size": pd.Categorical(list("smlm"), list("sml"), ordered=True),
            "height": [1.5, 1.7, 1.62, np.nan],
        }
    )
    responses = lz.Responses(frame)
    table = responses.describe()
    assert table["type"].tolist() == ["binary", "nominal", "coded", "ordinal", "continuous"]
    assert table["gaps"].tolist() == [1, 0, 0, 0, 1]
    assert "cat, dog, None" in repr(responses)
    assert "s, m, l" in responses._repr_html_()


def test_missing_codes_apply_to_all_columns_or_to_those_named():
    frame = pd.DataFrame({"a": [1, 2, 9, 1], "b": ["1", "9", "2", "2"]})
    assert lz.Responses(frame, missing=9).describe()["gaps"].tolist() == [1, 1]
    assert lz.Responses(frame, missing={"b": [9]}).describe()["gaps"].tolist() == [0, 1]


def test_polars_and_arrays_read_like_pandas():
    columns = {"a": ["y", None, "n", "y"], "b": [1, 2, None, 1], "c": [True, None, False, True]}
    expected = lz.Responses(pd.DataFrame(columns))
    pd.testing.assert_frame_equal(
        lz.Responses(pl.DataFrame(columns)).to_frame(), expected.to_frame()
    )
    array = lz.Responses(np.array([[0, 1], [1, np.nan], [1, 0]]))
    assert array.describe()["gaps"].to_dict() == {0: 0, 1: 1}


def test_later_changes_to_the_frame_do_not_reach_the_responses():
    frame = pd.DataFrame({"a": [0, 1, 1], "w": [1.0, 2.0, 3.0]})
    responses = lz.Responses(frame, weights="w")
    frame.loc[:, :] = 0
    assert responses.to_frame()["a"].tolist() == [0, 1, 1]
    assert responses.sample_size == 6


def test_frequencies_count_rows_and_survey_weights_rebalance_them():
    frame = pd.DataFrame({"a": [0, 1, 1, 0], "whole": [10, 30, 0, 20], "real": [0.5, 1.5, 0, 4]})
    assert lz.Responses(frame, items="a", weights="whole").sample_size == 60
    assert lz.Responses(frame, items="a", weights="real").weights.tolist() == [0.25, 0.75, 0, 2]
    declared = lz.Responses(frame, items="a", weights="whole", weight_kind="survey")
    assert declared.weights.tolist() == pytest.approx([0.5, 1.5, 0, 1])


def test_an_item_that_nobody_answered_is_left_out_with_a_warning():
    with pytest.warns(lz.LatentZooWarning, match="nobody answered: 'b'") as caught:
        responses = lz.Responses(pd.DataFrame({"a": [0, 1], "b": [None, None]}))
    assert [item.name for item in responses.items] == ["a"]
    assert caught[0].filename == __file__


def test_levels_that_differ_only_in_case_are_pointed_out():
    with pytest.warns(lz.LatentZooWarning, match="'Yes', 'yes' of 'a' differ only in case"):
        lz.Responses(pd.DataFrame({"a": ["yes", "Yes", "no"]}))


def test_two_encodings_of_an_accent_are_one_level():
    (item,) = lz.Responses(pd.DataFrame({"a": ["caf\u00e9", "cafe\u0301", "tea"]})).items
    assert item.levels == ("caf\u00e9", "tea")


@pytest.mark.parametrize("n_items", [3, 200])
def test_collapsing_keeps_every_row_and_all_the_weight(n_items):
    rng = np.random.default_rng(0)
    codes = rng.integers(-1, 3, (40, n_items)).astype(np.int8)[rng.integers(40, size=500)]
    weights = rng.random(500)
    patterns = collapse(codes, weights)
    distinct, of_row = np.unique(codes, axis=0, return_inverse=True)
    np.testing.assert_array_equal(patterns.codes, distinct)
    np.testing.assert_array_equal(patterns.codes[patterns.of_row], codes)
    np.testing.assert_allclose(patterns.weights, np.bincount(of_row, weights))


GOOD = pd.DataFrame({"age": [0, 1] * 10, "pet": ["cat", "dog", "fish", "cat"] * 5})


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (GOOD.iloc[:0], {}, "no rows"),
        (GOOD.set_axis(["a", "a"], axis=1), {}, "Duplicate column names: 'a'. Rename"),
        (GOOD.assign(id=range(20)), {}, r"'id' has 20 different values.*an ID.*items=\["),
        (GOOD.assign(why=[f"so {k}" for k in range(20)]), {}, "'why'.*'so 0'.*free text"),
        (GOOD.assign(w=[1] * 19 + [-2]), {"weights": "w"}, "'w' are negative in row 19: -2"),
        (GOOD.assign(w=[np.nan] + [1] * 19), {"weights": "w"}, "'w' are missing.*row 0"),
        (GOOD.assign(w=0), {"weights": "w"}, "all 0"),
        (GOOD, {"weights": np.ones(20)}, "weights= takes column names"),
        (GOOD, {"items": ["agee"]}, "Did you mean 'age'"),
        (GOOD, {"ordinal": "pet"}, "'pet'.*no order of their own"),
        (GOOD, {"ordinal": {"pet": ["cat", "dog"]}}, "'pet' holds 'fish'"),
        (GOOD, {"continuous": "pet"}, "'pet' must hold numbers"),
        (GOOD, {"nominal": "age", "counts": "age"}, "'age' is listed twice"),
        (GOOD.assign(age=[*range(19), "#DIV/0!"]), {}, "'age' must hold numbers.*'#DIV/0!'"),
        (GOOD.assign(id=[f"{k}e25" for k in range(1, 21)]), {}, "'id' has 20 different values"),
        (GOOD.assign(age=np.inf), {}, "'age' holds inf"),
        (GOOD.assign(age=[[1]] * 20), {}, "'age' holds lists"),
        (GOOD.assign(age=None, pet=""), {}, "No item has any answer"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(frame, options, message):
    with pytest.raises(ValueError, match=message):
        lz.Responses(frame, **options)


@pytest.mark.parametrize(("data", "message"), [("a.csv", "lz.read"), (np.ones(3), "2-D array")])
def test_what_is_not_a_table_is_refused(data, message):
    with pytest.raises(TypeError, match=message):
        lz.Responses(data)


@pytest.mark.parametrize(
    ("values", "warning", "printed"),
    [
        (np.arange(200) % 45 + 1, "dummy-coded, in 45 levels", "dummy-coded: '2', '3', "),
        (np.arange(200) / 8, "taken for a number", "is a number"),
    ],
)
def test_a_covariate_of_numbers_in_text_is_warned_of_and_its_coding_printed(
    values, warning, printed
):
    table = pd.DataFrame({"a": np.arange(200) % 2, "x": values.astype(str)})
    with pytest.warns(lz.LatentZooWarning, match=f"looks like numbers. It is {warning}"):
        assert printed in repr(lz.Responses(table, covariates="x"))
    assert "'x' is a number" in repr(lz.Responses(table.assign(x=values), covariates="x"))


def test_scores_that_pass_for_levels_are_warned_of():
    table = pd.DataFrame({"score": np.arange(200) % 26, "rating": np.arange(200) % 11})
    with pytest.warns(lz.LatentZooWarning, match="in 'score' is taken for a level.*continuous="):
        lz.Responses(table)
    assert "continuous=" not in repr(lz.Responses(table, ordinal="score"))
