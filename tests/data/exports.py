"""Random tables of answers, and the shapes in which programs write them."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
from html import escape

import numpy as np
import pandas as pd
import pyreadstat
import rdata

import latentzoo as lz

WORDS = [["no", "yes"], ["never", "now and then", "often, or more"], ["bébé", 'say "hi"', "don't"]]


def table(seed, n_rows=None, kinds="cwm", gaps=0.08):
    """Columns of codes (c), words (w) and measurements (m). The first has no gap."""
    rng = np.random.default_rng(seed)
    n_rows, columns = n_rows or int(rng.integers(25, 60)), {}
    for number, kind in enumerate(rng.choice(list(kinds), rng.integers(4, 8))):
        if kind == "c":
            column = pd.Series(rng.integers(rng.integers(2, 6), size=n_rows) + rng.integers(2))
        elif kind == "w":
            column = pd.Series(rng.choice(WORDS[rng.integers(3)], n_rows), dtype=object)
        else:
            column = pd.Series(rng.normal(40, 8, n_rows).round(2))
        columns[f"Q{number + 1}"] = column.mask(rng.random(n_rows) < gaps * bool(number))
    return pd.DataFrame(columns)


def cells(frame, gap=""):
    def text(value):
        return gap if pd.isna(value) else value if isinstance(value, str) else f"{value:g}"

    return [[*map(text, row)] for row in frame.to_numpy(object)]


def as_csv(rows, sep=","):
    return pd.DataFrame(rows).to_csv(index=False, header=False, sep=sep).encode()


def as_workbook(rows):
    def typed(cell):
        return float(cell) if cell.replace(".", "", 1).isdigit() else cell or None

    pd.DataFrame([[*map(typed, row)] for row in rows]).to_excel(
        buffer := io.BytesIO(), header=False, index=False, engine="openpyxl"
    )
    return buffer.getvalue()


def as_page(rows):
    lines = ("".join(f"<td>{escape(cell) or '&nbsp;'}</td>" for cell in row) for row in rows)
    return f"<html><body><table><tr>{'</tr><tr>'.join(lines)}</tr></table></body></html>".encode()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


GRIDS = {
    "a.csv": as_csv,
    "a.tsv": lambda rows: as_csv(rows, "\t").decode().encode("utf-16"),
    "a.xlsx": as_workbook,
    "page.xls": as_page,
    "text.xls": lambda rows: as_csv(rows, "\t"),
    "a.csv.gz": lambda rows: gzip.compress(as_csv(rows, ";"), mtime=0),
    "a.csv.bz2": lambda rows: bz2.compress(as_csv(rows)),
    "a.csv.xz": lambda rows: lzma.compress(as_csv(rows)),
    "a.zip": lambda rows: zipped({"d/": "", "d/a.csv": as_csv(rows), "__MACOSX/._a.csv": "x"}),
}


def questions(frame):
    return [f"What do you say to {name}, on the whole?" for name in frame]


def _summary(frame, statistic):
    found = frame.select_dtypes("number").agg(statistic).round(2)
    return cells(found.reindex(frame.columns).to_frame().T)[0]


def _blank(frame, first=""):
    return [first, *[""] * (frame.shape[1] - 1)]


def _qualtrics(frame):
    return [[*frame], questions(frame), [f'{{"ImportId":"QID{name}"}}' for name in frame]]


# Each shape's kinds of column, and its rows.
SHAPES = {
    "plain": ("cwm", lambda f: [[*f], *cells(f)]),
    "title": ("cwm", lambda f: [_blank(f, "Our survey"), _blank(f), [*f], *cells(f)]),
    "qualtrics": ("cwm", lambda f: [*_qualtrics(f), *cells(f)]),
    "questions": ("cwm", lambda f: [[*f], questions(f), *cells(f)]),
    "surveymonkey": ("cwm", lambda f: [[*f], ["Response"] * f.shape[1], *cells(f)]),
    "groups": ("cwm", lambda f: [["Rest", "", "Drinks", *_blank(f)[3:]], [*f], *cells(f)]),
    "pasted": ("cwm", lambda f: [[*f], *cells(f[:9]), [*f], *cells(f[9:])]),
    "pasted qualtrics": (
        "cwm",
        lambda f: [*_qualtrics(f), *cells(f[:9]), *_qualtrics(f), *cells(f[9:])],
    ),
    "sums": ("cm", lambda f: [[*f], *cells(f), _summary(f, "sum")]),
    "means": ("c", lambda f: [[*f], *cells(f), _summary(f, "mean")]),
    "footnote": ("cwm", lambda f: [[*f], *cells(f), _blank(f), _blank(f, "Collected in May")]),
    "spelt gaps": ("cwm", lambda f: [[*f], *cells(f[:9], "n.a."), *cells(f[9:], "#DIV/0!")]),
    "dashes": ("cm", lambda f: [[*f], *cells(f, "-")]),
}


def _r_table(frame, path):
    def quoted(cell):
        plain = cell == "NA" or cell.replace(".", "").isdigit()
        return cell if plain else '"' + cell.replace('"', '\\"') + '"'

    rows = [[f'"{at}"', *map(quoted, row)] for at, row in enumerate(cells(frame, "NA"), 1)]
    lines = map(" ".join, [[*map(quoted, frame)], *rows])
    path.write_text("\n".join(lines), encoding="utf-8")


def _for_r(frame):
    return frame.astype(dict.fromkeys(frame.select_dtypes(object), "category"))


WRITERS = {
    "a.parquet": pd.DataFrame.to_parquet,
    "a.feather": pd.DataFrame.to_feather,
    "a.sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "a.dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "a.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "a.rds": lambda frame, path: rdata.write_rds(path, _for_r(frame)),
    "a.rda": lambda frame, path: rdata.write_rda(path, {"n": np.ones(2), "d": _for_r(frame)}),
    "r.txt": _r_table,
}


def read(folder, content, name="a.csv", **options):
    """The responses, and the warnings as one text."""
    (path := folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return warned(lz.read, path, **options)


def warned(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lz.LatentZooWarning)
        result = function(*arguments, **options)
    return result, "\n".join(str(w.message) for w in caught if w.category is lz.LatentZooWarning)


def assert_holds(responses, frame):
    """Cell by cell against the table that was written."""
    assert cells(responses.to_frame()) == cells(frame)
    assert [item.kind for item in responses.items] == [i.kind for i in lz.Responses(frame).items]
