"""Any table in any shape reads back as itself, and any bytes give a table or a clear error."""

import re

import numpy as np
import pytest

import latentzoo as lz
from tests.data.exports import GRIDS, SHAPES, WRITERS, assert_holds, cells, read, table, warned

GUESSED = {"title", "questions", "groups", "sums", "means", "footnote"}


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("shape", SHAPES)
def test_a_grid_reads_back_as_its_table(tmp_path, shape, name):
    kinds, rows = SHAPES[shape]
    frame = table([[*SHAPES].index(shape), [*GRIDS].index(name)], kinds=kinds)
    responses, warnings = read(tmp_path, GRIDS[name](rows(frame)), name)
    assert_holds(responses, frame)
    assert [item.name for item in responses.items] == [*frame]
    assert bool(warnings) == (shape in GUESSED)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", WRITERS)
def test_a_programs_own_file_reads_back_as_its_table(tmp_path, name, seed):
    WRITERS[name](frame := table(seed), tmp_path / name)
    responses, warnings = warned(lz.read, tmp_path / name)
    assert_holds(responses, frame)
    assert ([item.name for item in responses.items], warnings) == ([*frame], "")


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("sep", "gap", "width"), [(" ", "*", 9), ("\t", ".", 0), (",", "NA", 0)])
def test_numbers_without_a_header_read_back(tmp_path, sep, gap, width, seed):
    frame = table(seed, kinds="ccm")
    text = "\n".join(sep.join(cell.rjust(width) for cell in row) for row in cells(frame, gap))
    responses, warnings = read(tmp_path, text, "a.dat")
    if "taken for the header" in warnings:  # the first row happens to count from 0 or 1
        responses = read(tmp_path, text, "a.dat", header_row=0)[0]
    assert_holds(responses, frame)


PIECES = [
    *(bytes([byte]) for byte in b',;\t|" \n\r\0\\*.-#\xff\xc3'),
    *(b"\n\n", b"NA", b"1e999", b"inf", b"9" * 400, b"Total", b"Response", b"sep=", b"Note: x"),
    *(b"<table>", b"</table>", b"<tr>", b'<td colspan="3" rowspan="2">', b"<![", "²٣".encode()),
]


def damaged(seed):
    """The name and bytes of a file for our own parsers, with pieces put in, cut out or repeated."""
    rng = np.random.default_rng(seed)
    kinds, rows = [*SHAPES.values()][rng.integers(len(SHAPES))]
    rows = rows(table(seed, int(rng.integers(1, 16)), kinds))[rng.integers(2) :]
    name = rng.choice(["a.csv", "a.csv", "a.tsv", "page.xls", "a.dat", "a.zip", "a.csv.xz"])
    data = GRIDS[name](rows) if name in GRIDS else "\n".join(map(" ".join, rows)).encode()
    for _ in range(rng.integers(1, 6)):
        at, length = rng.integers(len(data) + 1), rng.geometric(0.2)
        piece = [PIECES[rng.integers(len(PIECES))], b"", data[at : at + length] * 2, rng.bytes(1)]
        data = data[:at] + piece[rng.choice(4, p=[0.6, 0.2, 0.1, 0.1])] + data[at + length - 1 :]
    return name, data[: rng.integers(len(data) + 1) if rng.random() < 0.2 else None]


def assert_table_or_clear_error(folder, name, data):
    try:
        outcome = repr(read(folder, data, name)[0])
    except ValueError as error:
        outcome = str(error)
    # Our own messages name the file or a column.
    assert re.search(rf"^Responses: |{name}|[Cc]olumn|No item has", outcome), outcome


def test_damaged_files_give_a_table_or_a_clear_error(tmp_path):
    for seed in range(300):
        assert_table_or_clear_error(tmp_path, *damaged(seed))


@pytest.mark.parametrize("name", [*GRIDS, *WRITERS, "a.sas7bdat", "a.por", "a.html"])
def test_random_bytes_give_a_table_or_a_clear_error(tmp_path, name):
    for size in (0, 3, 500):
        assert_table_or_clear_error(tmp_path, name, np.random.default_rng(size).bytes(size))
