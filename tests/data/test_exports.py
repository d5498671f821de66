"""Each rule for the shapes of exported files, with the ordinary tables that it must leave alone."""

import csv
import gzip
import lzma
import os
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import latentzoo as lz
from latentzoo.data.files import containers, parsing, records
from tests.data.exports import (
    SHAPES,
    as_csv,
    as_page,
    as_workbook,
    assert_holds,
    cells,
    questions,
    read,
    table,
    warned,
    zipped,
)
from tests.data.test_properties import assert_table_or_clear_error

CODES = pd.DataFrame({"a": [1, 2, 3, 1, 2, 3] * 2, "b": [0, 1] * 6, "c": [2, 2, 1, 1] * 3})
TEXT = CODES.to_csv(index=False)
BODY = TEXT.removeprefix("a,b,c\n")
WITH_IDS = CODES.set_axis([f"P{at}" for at in range(12)]).to_csv(index_label="id")


def levels(responses):
    return [item.levels for item in responses.items]


# Header rows


@pytest.mark.parametrize("shape", ["qualtrics", "questions"])
def test_question_texts_become_labels_and_the_printed_data_say_so(tmp_path, shape):
    frame = table(0)
    responses = read(tmp_path, as_csv(SHAPES[shape][1](frame)), item_labels={"Q1": "<Mine>"})[0]
    assert [*responses.item_labels.values()] == ["<Mine>", *questions(frame)[1:]]
    assert "What do you say to Q2" in repr(responses)
    assert "Took line" in repr(responses).splitlines()[-1]
    assert "&lt;Mine&gt;" in responses._repr_html_()


def test_a_qualtrics_workbook_is_known_by_its_own_columns(tmp_path):
    rows = [["ResponseId", "Q1"], ["Response ID", "Tea"]]
    rows += [[f"R_{at}", ["no", "yes"][at % 2]] for at in range(8)]
    responses, warnings = read(tmp_path, as_workbook(rows), "a.xlsx", items="Q1")
    assert (len(responses), responses.item_labels, warnings) == (8, {"Q1": "Tea"}, "")


def test_surveymonkeys_parts_are_named_with_their_questions(tmp_path):
    head = "Respondent ID,Collector ID,Tea?,Rate it,,,Rate us,,\n,,Response,hot,iced,weak,hot,b,c\n"
    body = "".join(f"{100 + at},7,yes,{at % 2},1,2,{at % 3},1,1\n" for at in range(9))
    responses, warnings = read(tmp_path, head + body, index="Respondent ID")
    names = [item.name for item in responses.items]
    assert names[1:6] == [
        "Tea?",
        "Rate it - hot",
        "Rate it - iced",
        "Rate it - weak",
        "Rate us - hot",
    ]
    assert (len(responses), warnings) == (9, "")


@pytest.mark.parametrize(
    ("top", "labels"),
    [
        ("a,b,c\nOwns one,Rides,Helmet\n", ["Owns one", "Rides", "Helmet"]),
        ("Like it?,,\na,b,c\n", ["Like it? - a", "Like it? - b", "Like it? - c"]),
    ],
)
def test_short_texts_above_words_are_labels(tmp_path, top, labels):
    responses = read(tmp_path, top + "yes,no,no\nno,yes,yes\n" * 6)[0]
    assert (len(responses), responses.item_labels) == (12, dict(zip("abc", labels, strict=True)))


def test_decimal_commas_without_a_header_are_no_separators(tmp_path):
    responses = read(tmp_path, "1,5;1,5\n2,25;0,5\n1,5;0,5\n0,5;1,5\n")[0]
    assert responses.to_frame().iloc[1].tolist() == [2.25, 0.5]


def test_label_rows_settles_a_doubtful_second_row(tmp_path):
    text = f"a,b,c\nAge,Sex,Town\n{BODY}"
    assert "line 2 ('Age', 'Sex' and 1 more)" in read(tmp_path, text)[1]
    assert len(read(tmp_path, text, label_rows=0)[0]) == 13
    responses, warnings = read(tmp_path, f"a,b,c\nAge,1,Town\nx,y,z\n{BODY}", label_rows=2)
    assert_holds(responses, CODES)
    assert (responses.item_labels["a"], warnings) == ("Age", "")


@pytest.mark.parametrize(
    ("first", "n_rows", "warning"),
    [
        ("1,1,2", 13, ""),
        (".,.,.", 13, ""),
        ("3,0,1", 13, "read without a header"),
        ("2019,2020,2021", 12, ""),
        ("1,2,3", 12, ""),
    ],
)
def test_a_first_line_of_numbers_is_judged_by_those_under_it(tmp_path, first, n_rows, warning):
    responses, warnings = read(tmp_path, f"{first}\n{BODY}")
    assert (len(responses), bool(warnings), warning in warnings) == (n_rows, bool(warning), True)
    assert read(tmp_path, f"{first}\n{BODY}", header_row=0)[1] == ""


def test_a_first_line_that_could_be_either_is_pointed_out(tmp_path):
    responses, warnings = read(tmp_path, "1,2,3\n" + "3,2,1\n1,3,3\n2,2,2\n" * 3)
    assert (len(responses), "header_row=0" in warnings) == (9, True)
    assert len(read(tmp_path, "no,yes,no\n" + "yes,yes,no\nno,no,yes\n" * 3)[0]) == 7


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("  a   b  c\n" + BODY.replace(",", " \t "), {}),
        (TEXT.replace(",", "  "), {"sep": " "}),
        ("# made by our own program\n" + TEXT.replace(",", " "), {}),
        (TEXT.replace(",", "\t "), {"sep": "whitespace"}),
        (TEXT.replace(",", " ") + "Note: two forms were lost\n", {}),
        ("a\tb\tc\n" + CODES.to_csv(sep="\t", header=False), {}),
    ],
    ids=range(6),
)
def test_white_space_and_row_names(tmp_path, text, options):
    assert_holds(read(tmp_path, text, **options)[0], CODES)


# Rows that are no respondents


@pytest.mark.parametrize(
    ("footer", "count"),
    [
        ("Total,24,6,18\n", 1),
        (",,,\nMean,2,0.5,1.5\nSD,0.85,0.52,0.52\nN,12,12,12\n", 3),
        ("N,12,12,12\n", 1),
        ("Total (%),50%,50%,50%\n", 1),
        ("Sum,24,6,18\nSource: our survey, wave 2\n", 2),
        ("\nConfidential\n", 1),
        ("Yhteensä,24,61,18\n", 1),
        (",45%,50%,52%\n", 1),
        ("Total: 12 forms,,,\n", 1),
        ("Source:,our survey,,\n", 1),
        ("* Two forms, both late, were lost, alas, in May\n", 1),
    ],
)
def test_footers_are_passed_over_with_a_warning(tmp_path, footer, count):
    responses, warnings = read(tmp_path, WITH_IDS + footer, index="id")
    assert_holds(responses, CODES)
    assert f"footer_rows={count} confirms" in warnings
    assert "Passed over the last" in repr(responses)
    responses, warnings = read(tmp_path, WITH_IDS + footer, index="id", footer_rows=count)
    assert (len(responses), warnings) == (12, "")


def test_a_row_of_means_may_hold_whole_numbers(tmp_path):
    assert_holds(read(tmp_path, TEXT + "2,0.5,1.5\n")[0], CODES)


def test_footer_rows_keeps_a_last_row_and_totals_further_up_are_pointed_out(tmp_path):
    assert len(read(tmp_path, TEXT + "24,6,18\n", footer_rows=0)[0]) == 13
    warnings = read(tmp_path, WITH_IDS.replace("P6,", "Subtotal,12,3,10\nP6,"), index="id")[1]
    assert "row(s) 7 under the header, starting with 'Subtotal'" in warnings


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("dog,cat\ndog,cat\n,cat\ndog,\ndog,cat\ndog,\n", {}),
        ("a,b,c\nRefused,Refused,Refused\n" + BODY, {"nominal": [*"abc"]}),
        ("a,b\nonly now and then,red\n" + "often,red\nnever,blue\n" * 5, {}),
        ("first choice\n" + "red wine\nstill water\n" * 4, {}),
        ("a,b\n" + "Slight,1\nNone,2\n" * 4 + "Total,2\n", {}),
        ("a,b\n" + "Good,1.5\nPoor,2.5\nGood,3.1\nPoor,0.2\n" + "Average,2.2\n", {}),
        ("a,b\n" + "yes,no\nno,yes\n" * 4 + "I prefer not to,\n", {}),
        (WITH_IDS + "Max,1,0,2\n", {"index": "id"}),
        (WITH_IDS + "P12,,,\n", {"index": "id"}),
        ("a,b,c\n" + "0,0,0\n" * 5 + "1,1,1\n1,1,1\n", {}),
        ("a,b\n" + "+,-\n-,0\n0,+\n" * 2, {}),
        ("0,1,2,4\n" + "0.5,1.2,2.1,3.9\n0.1,0.9,1.7,4.2\n-0.2,1.1,2.2,4.4\n", {}),
        ("a,note\n" + '1,"1,5"\n2,-\n1,"2,5"\n', {"items": ["a"]}),
    ],
    ids=range(13),
)
def test_ordinary_tables_keep_every_row_and_bring_no_warning(tmp_path, text, options):
    responses, warnings = read(tmp_path, text, **options)
    assert (len(responses), warnings) == (text.count("\n") - 1, "")
    assert repr(responses).count("\n") == 2 + len(responses.items)  # and no note


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TEXT + "a,c,b\n" + BODY, {}, "Row 13 .* another header"),
        (TEXT + "Note: lost forms\n" + BODY, {}, "Line 14 .* has 1 cell"),
        (TEXT + "3,1", {}, "Line 14 .* has 2 cell.*footer_rows="),
        (TEXT, {"footer_rows": 12}, "leaves none"),
        (TEXT, {"label_rows": 99}, "no such rows"),
        (BODY, {"label_rows": 1}, "has none"),
        (TEXT, {"footer_rows": -1}, "at least 0"),
        (TEXT, {"item_labels": {"d": "?"}}, "item_labels= takes column names"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), {}, "'a.csv', 'b.csv'.*member="),
        (zipped({}), {}, "holds no file"),
        (lzma.compress(TEXT.encode())[:-9], {}, "cut short"),
        (as_page([["a"]]) * 2, {}, "HTML tables.*sheet="),
        ("<html><p>Please log in</p></html>", {}, "web page.*no table"),
        (b"%PDF-1.4", {}, "a PDF document"),
    ],
    ids=range(14),
)
def test_what_cannot_be_settled_is_refused(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


# Gaps and spellings


@pytest.mark.parametrize("gap", ["NA", "--", "\u2013", "*", "na", ".b", "<NA>", "#NV", "#WERT!"])
def test_a_gap_is_named_when_the_data_are_printed(tmp_path, gap):
    text = f"a;b\n1;0,5\n{gap};1,5\n2;{gap}\n3;2,5\n"
    responses, warnings = read(tmp_path, text)
    assert (responses.describe()["gaps"].tolist(), warnings) == ([1, 1], "")
    assert f"Took {gap!r} for" in repr(responses)
    assert gap in read(tmp_path, text, na_values=[])[0].items[0].levels


def test_a_gap_that_first_occurs_late_in_a_long_file_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(parsing, "_PIECE_BYTES", 0)
    responses = read(tmp_path, TEXT + BODY * 999 + "NULL,1,1\n" + BODY)[0]
    assert responses.describe()["gaps"].tolist() == [1, 0, 0]
    assert repr(responses).endswith("Took 'NULL' for gaps.")


def test_a_workbooks_error_cells_are_named(tmp_path):
    responses = read(tmp_path, as_workbook([["a", "b"], ["1", "#REF!"], ["2", "1"]]), "a.xlsx")[0]
    assert (responses.describe()["gaps"].tolist(), "#REF!" in repr(responses)) == ([0, 1], True)


@pytest.mark.parametrize(
    ("answers", "codes"),
    [
        ([1, 2, 3, 4, 5, -99], [-99]),
        ([0, 1, 99, 98], [98, 99]),
        ([1, 2, 3, 4, 5, 8, 8, 9, -1, -1], [-1, 8, 9]),
        ([161.5, 170.2, 183, 9999], [9999]),
        ([*np.linspace(1000.5, 90_000, 6000), -9], [-9]),
        ([1, 2, 3, "n.a.", "Refused"], ["n.a.", "Refused"]),
        (["yes", "no", "missing"], ["missing"]),
        ([*range(11), 9], []),
        ([-2, -2, -1, -1, 1, 2], []),
        ([-1, -1, 1], []),
        ([0, 1, 2, 3, 9], []),
        ([12.5, 40, 71, 99], []),
        ([0.1, 0.3, 0.2, 512.7], []),
        (["-", "+", "++"], []),
        (["None", "1", "2", "3 or more"], []),
        (["yes", "no", "Don't know"], []),
    ],
    ids=range(16),
)
def test_answers_that_look_like_missing_values_bring_a_warning(answers, codes):
    frame = pd.DataFrame({"q": [*answers, *answers[1:3] * 5]})
    warnings = warned(lz.Responses, frame)[1]
    assert (f"missing={codes}" in warnings, bool(warnings)) == (bool(codes), bool(codes))
    for missing in (codes, {"q": []}):
        assert warned(lz.Responses, frame, missing=missing)[1] == ""


def test_one_answer_typed_in_two_ways_is_one_level(tmp_path):
    rows = [["a", "b", "c", "d"], ["don't", "don\u2019t", "TRUE", "WAHR"]]
    rows += [["don\u2019t", "a\xa0bit", "FALSCH", "FALSCH"], ["don't", "a  bit", "WAHR", "WAHR"]]
    rows += [["don't", "a bit", "FALSE", "WAHR"]]
    responses = read(tmp_path, as_workbook(rows), "a.xlsx")[0]
    assert levels(responses) == [("don't",), ("a bit", "don't"), (False, True), ("FALSCH", "WAHR")]
    assert responses.to_frame()["c"].tolist() == [True, False, True, False]
    assert "differ only in case or form" in warned(lz.Responses, pd.DataFrame(rows[1:]))[1]


def test_padded_copies_of_a_spelling_count_towards_the_commonest(tmp_path):
    text = "colour,n\n" + "Red,1\nRed ,2\n" * 2 + "red,1\nblue,2\n" * 3
    responses, warnings = read(tmp_path, text)
    assert levels(responses)[0] == ("blue", "Red")
    assert "Took 'Red', 'red' for the same answers" in warnings


# Labelled files and containers

SCALE = {1: "low", 2: "fair", 3: "good", 4: "top"}


def labelled(tmp_path, codes, labels, measure="unknown", **options):
    pyreadstat.write_sav(
        pd.DataFrame({"q": codes * 2}),
        str(path := tmp_path / "a.sav"),
        column_labels={"q": "How is it?"},
        variable_value_labels={"q": labels},
        variable_measure={"q": measure},
    )
    return warned(lz.read, path, **options)


@pytest.mark.parametrize(
    ("codes", "labels", "expected", "warning"),
    [
        ([1, 2, 3], {1: "low", 3: "top"}, (1, 2, 3), ""),
        ([1, 2, 3, 4, 5], {1: "low", 3: "fair", 5: "top"}, (1, 2, 3, 4, 5), ""),
        ([-9, 0, 1, 2], {-9: "Refused"}, (0, 1, 2), "-9 (Refused) for a gap"),
        ([-1, 1, 2, 3], SCALE | {-1: "No answer"}, ("low", "fair", "good"), "missing=[-1]"),
        ([1, 2, 99], SCALE | {99: "vet ej"}, ("low", "fair", "vet ej"), "missing=[99]"),
        ([1, 2, 3], {1: "yes", 2: "no", 3: "Don't know"}, ("yes", "no", "Don't know"), ""),
    ],
)
def test_value_labels_make_levels_only_of_categories(tmp_path, codes, labels, expected, warning):
    responses, warnings = labelled(tmp_path, codes, labels)
    assert (levels(responses), responses.item_labels) == ([expected], {"q": "How is it?"})
    assert (warning in warnings, bool(warnings)) == (True, bool(warning))


def test_a_labelled_refusal_is_kept_on_request(tmp_path):
    responses, warnings = labelled(tmp_path, [1, 2, 9], SCALE | {9: "Refused"}, missing={"q": []})
    assert (levels(responses), warnings) == ([("low", "fair", "Refused")], "")


@pytest.mark.parametrize("ordinal", ["q", {"q": None}])
def test_a_nominal_variable_is_declared_ordinal_by_name(tmp_path, ordinal):
    (item,) = labelled(tmp_path, [3, 1, 2], SCALE, "nominal", ordinal=ordinal)[0].items
    assert (item.kind, item.levels) == ("ordinal", ("low", "fair", "good"))


def test_a_declared_range_of_missing_values_is_named(tmp_path):
    frame, ranges = pd.DataFrame({"q": [1, 2, 96, 97]}), {"q": [{"lo": 95, "hi": 99}]}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), missing_ranges=ranges)
    responses = read(tmp_path, gzip.compress((tmp_path / "a.sav").read_bytes()), "a.sav.gz")[0]
    assert (levels(responses), "missing value 97" in repr(responses)) == ([(1, 2)], True)


def test_decimal_columns_are_numbers(tmp_path):
    frame = pd.DataFrame({"code": [1, 2, 3] * 4, "price": np.arange(12) + 0.25})
    decimals = frame.map(lambda number: Decimal(str(number)))
    decimals.to_parquet(tmp_path / "a.parquet")
    assert_holds(lz.read(tmp_path / "a.parquet"), frame)
    assert_holds(lz.Responses(decimals), frame)


def test_a_member_of_an_archive_and_merged_cells_in_a_page(tmp_path):
    archive = zipped({"notes.txt": "x", "b.xlsx": as_workbook([[*CODES], *cells(CODES)])})
    assert_holds(read(tmp_path, archive, "a.zip", member="b.xlsx")[0], CODES)
    assert_holds(read(tmp_path, zipped({"README": "x", "a.csv": TEXT}), "a.zip")[0], CODES)
    head = '<tr><th rowspan="2">a<th colspan="2">Rate<br>us<tr><th>b<th>c'
    page = as_page(cells(CODES)).replace(b"<table>", f"<table>{head}".encode())
    responses = read(tmp_path, page, "a.html")[0]
    assert_holds(responses, CODES)
    assert [item.name for item in responses.items] == ["a", "Rate us - b", "Rate us - c"]


def test_a_pipe_is_read_once():
    reading, writing = os.pipe()
    os.write(writing, gzip.compress(TEXT.encode()))
    os.close(writing)
    assert_holds(lz.read(f"/dev/fd/{reading}"), CODES)
    os.close(reading)


def test_the_items_of_a_wide_file_are_declared_by_their_own_names(tmp_path):
    responses = read(tmp_path, "a1,a2,a3\n" + BODY, time=[1, 2, 3], ordinal=iter(["a"]))[0]
    assert [(item.name, item.kind) for item in responses.items] == [("a", "ordinal")]


def test_a_feather_file_with_a_wild_offset_is_refused(tmp_path):
    pd.DataFrame({"a": ["no", "yes", "no"]}).to_feather(
        path := tmp_path / "a", compression="uncompressed"
    )
    data = path.read_bytes()
    for kind in ("<i4", "<i8"):
        data = data.replace(*(np.array([0, at, 5, 7], kind).tobytes() for at in (2, 2**30)))
    with pytest.raises(ValueError, match="damaged"):
        read(tmp_path, data, "a.feather")


# Size and limits


def test_a_header_may_be_longer_than_the_csv_modules_limit(tmp_path):
    names, before = [f"{'question ' * 30}{at}" for at in range(600)], csv.field_size_limit()
    responses = read(tmp_path, as_csv([names, ["0"] * 600, ["1"] * 600]))[0]
    assert ([item.name for item in responses.items], csv.field_size_limit()) == (names, before)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.csv": data})])
def test_a_compressed_file_expands_only_up_to_the_limit(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(containers, "_SMALL_BYTES", 50)
    assert_holds(read(tmp_path, pack(TEXT.encode()))[0], CODES)
    with pytest.raises(ValueError, match="expands to more than"):
        read(tmp_path, pack((TEXT + BODY * 50_000).encode()))


def test_too_many_cells_are_refused_before_they_are_read(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "a", 1
    book.save(tmp_path / "a.xlsx")
    CODES.to_parquet(tmp_path / "a.parquet")
    pyreadstat.write_dta(CODES, str(tmp_path / "a.dta"))
    monkeypatch.setattr(records, "MOST_CELLS", 35)
    for name, shape in [
        ("a.xlsx", "1,048,576 rows and 16,384"),
        ("a.parquet", "12"),
        ("a.dta", "12"),
    ]:
        with pytest.raises(ValueError, match=f"spans {shape}"):
            lz.read(tmp_path / name)
    with pytest.raises(ValueError, match="300,001 columns"):
        read(tmp_path, "a," * 300_000)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", f"a,b\n1,1\n2,{'9' * 400}\n1,2\n"),
        ("a.xls", "<table><tr><td>a<td>b<tr><td>1<tr><td>2<td>3"),
    ],
    ids=["a number beyond floats", "uneven rows in a page"],
)
@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_what_fuzzing_found(tmp_path, name, content):
    assert_table_or_clear_error(tmp_path, name, content)
