"""Write files so that a failure leaves no partial file, and CSV cannot run spreadsheet formulas."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

import pandas as pd

from latentzoo.data.items import as_number

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def write_csv(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write the columns, with an apostrophe before any text that would start a formula.

    A byte-order mark tells Excel that it is UTF-8, and is left out where all is ASCII.
    """
    columns = [
        column if column.dtype.kind in "biuf" else column.astype(object).map(_as_text)
        for _, column in frame.items()
    ]
    text = pd.concat(columns, axis=1).to_csv(index=False, header=[*map(_as_text, frame.columns)])
    with open(path, "w", encoding="utf-8" if text.isascii() else "utf-8-sig", newline="") as file:
        file.write(text)


def _as_text(value: Any) -> Any:
    risky = isinstance(as_number(value), str) and value.lstrip(" ").startswith(_FORMULA)
    return f"'{value}" if risky else value


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path and then rename it to `path`, so no failure leaves half a file."""
    scratch = path.with_name(f".{uuid4().hex}.partial")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
