import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import latentzoo as lz
from latentzoo.data.files import delimited, parsing
from latentzoo.data.files.writing import write_csv

CLEAN = (
    "pet,âge,agree,size\ncat,1,yes,1.5\nNone,,no,2.25\nbébé,2,yes,0.5\ncat,1,yes,\ncat,2,no,3.5\n"
)
FRAME = pd.DataFrame(
    {
        "pet": ["cat", "None", "bébé", "cat", "cat"],
        "âge": [1, None, 2, 1, 2],
        "agree": ["yes", "no", "yes", "yes", "no"],
        "size": [1.5, 2.25, 0.5, None, 3.5],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **roles):
    path = tmp_path / "answers.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return lz.read(path, **roles)


def assert_clean(responses):
    assert responses.items == lz.Responses(FRAME).items
    pd.testing.assert_frame_equal(responses.to_frame(), lz.Responses(FRAME).to_frame())


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n", "\n,,,\n")),
        *(CLEAN.replace(",", sep) for sep in (" , ", "\t", ";", "|", "\xa0,")),
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        f"sep=;\n{EUROPEAN}",
        f"Our survey, 2024\n\n{CLEAN}",
        f"Our survey;;;\nWave 2;;;\n;;;\n{EUROPEAN}".encode("utf-16"),
        "".join(f",{line.replace(',', ',,')}\n" for line in CLEAN.splitlines()),
        *(CLEAN.replace(",,", f",{gap},") for gap in ("NA", ".", " ? ", '""')),
        CLEAN.replace("1,yes,1", "1.0,YES ,1").replace("2,no", '"2",No'),
    ],
    ids=lambda _: "",
)
def test_ways_of_saving_a_file_give_the_same_answers(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_a_long_file_is_read_alike_past_the_rows_that_were_sampled(tmp_path):
    responses = read(
        tmp_path,
        "a;b;c\n" + "1;yes;1\n2;no;2\n" * 400 + " NA ;YES;0,5\n1.0;?;2\n".replace("1.0", "1"),
    )
    assert [item.levels for item in responses.items] == [(1, 2), ("no", "yes"), ()]
    assert responses.to_frame().iloc[800].tolist()[1:] == ["yes", 0.5]


def test_a_file_in_many_pieces_is_read_as_a_whole(tmp_path, monkeypatch):
    rng, rows = np.random.default_rng(0), np.arange(12_000)
    frame = pd.DataFrame(
        {
            "code": rng.choice([-3, -2, -1, np.nan], 12_000),
            "late low": np.where(rows > 9000, rows % 3, 1 + rows % 2),
            "late large": np.where(rows == 11_000, 300, rows % 2),
            "late text": np.where(rows == 11_000, "x", (rows % 2).astype(str)),
            "late start": pd.Series(rng.choice(["a", "b"], 12_000)).where(rows > 7000),
            "quoted": rng.choice(["one,\ntwo", 'say "no"'], 12_000),
            "size": np.where(rows > 5000, rng.random(12_000).round(5), 1),
        }
    )
    monkeypatch.setattr(parsing, "_PIECE_BYTES", 0)
    monkeypatch.setattr(delimited, "parse_by_line", None)
    ours, theirs = read(tmp_path, frame.to_csv(index=False)), lz.Responses(frame)
    assert ours.items == theirs.items
    np.testing.assert_array_equal(ours._codes, theirs._codes)


def test_what_is_passed_over_or_guessed_is_said(tmp_path):
    for content, message in [
        (CLEAN + ",,,\n", "1 empty row.*keep_empty_rows"),
        (CLEAN + "Total,6,,7.75\n", "last row .* 'Total'"),
        ("Title\n" + CLEAN, "line 2.*'Title'.*header_row"),
        (CLEAN.encode("cp1252"), "'âge' is misspelt.*encoding="),
        (CLEAN.replace("cat,2", "CAT,2"), "'cat', 'CAT'.*fold_case"),
        ('a,b\n"1,5",x\n"2,5",y\n', "'1,5', which was left as text.*decimal="),
    ]:
        with pytest.warns(lz.LatentZooWarning, match=message):
            read(tmp_path, content)


def test_the_options_settle_what_is_ambiguous(tmp_path):
    def levels(content, **options):
        return read(tmp_path, content, **options).items[0].levels

    assert len(read(tmp_path, CLEAN + ",,,\n", keep_empty_rows=True)) == 6
    assert len(read(tmp_path, CLEAN + "NA,NA,NA,NA\n")) == 6
    assert levels("a\tb\n1,234\t1\n2,000\t2\n", decimal=",") == (1.234, 2)
    assert levels("a\tb\n1,234\t1\n2,000\t2\n", decimal=".") == (1234, 2000)
    assert levels("a;b\n1.234;0,5\n2.000,5;1\n") == (1234, 2000.5)
    assert levels("a\nč\nř\n".encode("cp1250"), encoding="cp1250") == ("č", "ř")
    assert levels("country\nNA\nZA\n", na_values=()) == ("NA", "ZA")
    assert levels("gene\nAA\nAa\naa\n") == ("AA", "Aa", "aa")
    assert levels("a\nred\nRED\n", fold_case=False) == ("RED", "red")
    assert levels("0,1\n1,1\n", header_row=0) == (0, 1)
    assert levels("x,y\na,b\n1,2\n", header_row=2) == (1,)
    assert read(tmp_path, ",a\np,1\nq,0\n").index.tolist() == ["p", "q"]
    assert read(tmp_path, "a,id\n1,p\n0,q\n", index="id").index.tolist() == ["p", "q"]


def test_roles_pass_through(tmp_path):
    responses = read(tmp_path, "a,n\n1,5\n2,7\n99,1\n", weights="n", missing=[99])
    assert (responses.sample_size, responses.items[0].levels) == (12, (1, 2))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,a\n1,2\n", "Duplicate column names: 'a'"),
        ("a,b\n1,2\n1\n2,1\n", "Line 3 .* has 1 cell"),
        ('a,b\n"x,y",2\n1\n2,1\n', "Line 3 .* has 1 cell"),
        ("a,b\n1,2\n1,2,3\n", "Line 3 .* has 3 cell"),
        ('a,b\n1,"2\n1,2\n2,1\n', "never closes"),
        ("a,,c\n0,1,1\n1,0,1\n", "Column 2 .* has no name"),
        ("Title\n0,1,1\n1,1,0\n0,1,1\n", "looks like answers.*header_row="),
        ("a\tb\n1,234\t1\n2,000\t2\n", "'1,234'.*decimal="),
        ("a;b\n1,5;2.5\n", "'1,5', beside '2.5'.*decimal="),
        (b"a,b\n\x81,1\n", "encoding="),
        (CLEAN.encode() + b"\xe9,1,no,1\n", "Line 7 .* is not utf-8"),
        (CLEAN.replace("None", "No\0ne"), "zero bytes"),
        (b"PK\x03\x04", r"\.xlsx"),
    ],
)
def test_files_that_would_be_misread_are_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_workbooks(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        FRAME.fillna({"size": 9}).astype(object).replace(9, "NA").to_excel(
            book, sheet_name="data", index=False, startrow=2, startcol=1
        )
        book.sheets["data"]["A1"] = "Our survey"
        FRAME.head(1).to_excel(book, sheet_name="notes")
    with pytest.raises(ValueError, match=r"'data', 'notes'.*sheet="):
        lz.read(path)
    assert_clean(lz.read(path, sheet="data"))
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        lz.read(path)


def test_parquet_keeps_its_index_and_its_orders(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    assert_clean(lz.read(tmp_path / "a.parquet"))
    grades = pd.Categorical(["low", "top", "mid"], ["low", "mid", "top"], ordered=True)
    pd.DataFrame({"grade": grades}, list("xyz")).to_parquet(tmp_path / "b.parquet")
    responses = lz.read(tmp_path / "b.parquet")
    assert (responses.items[0].levels, list(responses.index)) == (("low", "mid", "top"), [*"xyz"])


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels_and_declared_gaps(tmp_path, suffix):
    path, refused = str(tmp_path / f"a.{suffix}"), 9 if suffix == "sav" else "a"
    frame = pd.DataFrame({"health": [3, 1, refused, 2, 8], "income": [0.5, 2.5, 0, 1.5, 4]})
    labels = {"health": {1: "poor", 2: "None", 3: "good", 8: "unsure"}, "income": {0: "nothing"}}
    if suffix == "sav":
        pyreadstat.write_sav(
            frame, path, variable_value_labels=labels, missing_ranges={"health": [9]}
        )
    else:
        gaps = {"health": ["a"]}
        pyreadstat.write_dta(frame, path, variable_value_labels=labels, missing_user_values=gaps)
    responses = lz.read(path, missing=[8])
    health, income = responses.items
    assert (health.kind, health.levels) == ("ordinal", ("poor", "None", "good"))
    assert responses.to_frame()["health"].fillna("").tolist() == ["good", "poor", "", "None", ""]
    assert income.kind == "continuous"
    assert lz.read(path, value_labels=False).items[0].levels == (1, 2, 3, 8)


def test_limits_are_refused_before_anything_is_allocated(votes):
    with pytest.raises(ValueError, match=r"6,000 levels.*5,000"):
        lz.Responses(pd.DataFrame({"a": range(6000)}), nominal="a")
    with pytest.raises(ValueError, match=r"100,001 items.*transpose"):
        lz.Responses(np.zeros((1, 100_001), np.int8))
    for model in (lz.LTA(2), lz.LTA(5), lz.LLS(10)):
        with pytest.raises(ValueError, match=r"nodes.*Lower refine="):
            model.numpyro_model(votes, refine=10**6)


def test_exported_names_cannot_become_formulas(tmp_path):
    write_csv(
        pd.DataFrame({"=a": ["@b", " +c", "-1", "é"], "n": [-1, 2, 3, 4]}), tmp_path / "t.csv"
    )
    lines = (tmp_path / "t.csv").read_text("utf-8").splitlines()
    assert lines == ["\ufeff'=a,n", "'@b,-1", "' +c,2", "-1,3", "é,4"]


def test_far_codes_are_named_when_a_nominal_variable_is_declared_ordinal(tmp_path):
    labels = {-98: "Not reached", -96: "Form B", 1: "Never", 2: "Rarely", 3: "Often"}
    given = {"variable_value_labels": {"a": labels}, "variable_measure": {"a": "nominal"}}
    pyreadstat.write_sav(
        pd.DataFrame({"a": [*labels] * 9}), path := str(tmp_path / "a.sav"), **given
    )
    assert "end of the scale" not in repr(lz.read(path))
    with pytest.warns(lz.LatentZooWarning, match=r"-9[68] \((Form B|Not reached)\) for an end"):
        lz.read(path, ordinal="a")
    assert len(lz.read(path, ordinal="a", missing=[-98, -96]).items[0].levels) == 3


@pytest.mark.parametrize("suffix", ["parquet", "dta"])
def test_a_covariate_that_a_file_stores_as_text_is_coded_as_in_a_frame(suffix, tmp_path):
    frame = pd.DataFrame({"a": [0, 1] * 6, "b": [0, 1, 1] * 4, "r": [*"1234"] * 3})
    path = tmp_path / f"regions.{suffix}"
    frame.to_parquet(path) if suffix == "parquet" else frame.to_stata(path, write_index=False)
    with pytest.warns(lz.LatentZooWarning, match="looks like numbers. It is dummy-coded, in 4"):
        assert "dummy" in repr(lz.read(path, covariates="r"))
