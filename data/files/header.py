"""Find the row that names the columns, below any title."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from latentzoo.data.files.options import FileOptions
from latentzoo.data.messages import listing, warn

Rows = Sequence[Sequence[str]]


def find_header(rows: Rows, lines: Sequence[int], path: Path, options: FileOptions) -> int:
    """Its position among the first `rows`, which start on these `lines`; -1 if there is none."""
    filled = [place for place, row in enumerate(rows) if any(row)]
    if not filled:
        raise ValueError(f"{path} is empty: it has no header and no rows.")
    if options.header_row == 0:
        return -1
    if options.header_row is not None:
        if not (named := [place for place in filled if lines[place] == options.header_row]):
            raise ValueError(f"header_row={options.header_row}, but {path} has no names there.")
        return named[0]
    uses = Counter(column for place in filled for column, cell in enumerate(rows[place]) if cell)
    width = sum(count > 1 or len(filled) < 3 for count in uses.values())
    length = Counter(len(rows[place]) for place in filled[1:] or filled).most_common(1)[0][0]
    header = next(
        (place for place in filled if not _is_title(rows[place], width, length, min(uses))),
        filled[0],
    )
    if header == filled[0]:
        return header
    if _looks_like_answers(rows[header], rows[header + 1 :]):
        raise ValueError(
            f"Line {lines[filled[0]]} of {path} does not name every column, and line "
            f"{lines[header]} looks like answers. Name the columns, or give their line in "
            "header_row= (0 if there is none)."
        )
    title = [cell for row in rows[:header] for cell in row if cell]
    warn(
        f"Took line {lines[header]} of {path} for the header, and passed over {listing(title, 3)} "
        "above it. header_row= names another."
    )
    return header


def _is_title(row: Sequence[str], width: int, length: int, first: int) -> bool:
    count = sum(map(bool, row))
    if count == 1 and width > 1:
        return bool(row[first:][:1] != [""] or width > 2)
    return 2 * count < width or (len(row) < length and count < width - 1)


def _looks_like_answers(row: Sequence[str], below: Rows) -> bool:
    repeated = [
        any(other[column : column + 1] == [cell] for other in below)
        for column, cell in enumerate(row)
        if cell
    ]
    return not below or 2 * sum(repeated) > len(repeated)
