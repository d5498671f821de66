"""A file that is being read: its options, the table found in it, and notes on what was done."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cached_property
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from latentzoo.data.files.sample import Rows
from latentzoo.data.gaps import GAPS, SPELT_GAP
from latentzoo.data.items import as_number
from latentzoo.data.messages import choice, listing, warn, whole_number

WHITESPACE = "whitespace"


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The arguments of `read` that say how a file is read, and the codes in `missing=`."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    label_rows: int | None = None
    footer_rows: int | None = None
    sheet: str | int | None = None
    member: str | int | None = None
    index: Hashable | None = None
    na_values: Collection[str] = GAPS
    keep_empty_rows: bool = False
    fold_case: bool = True
    value_labels: bool = True
    missing: Any = ()

    def __post_init__(self) -> None:
        for names, sep in [(("tab", r"\t"), "\t"), (("space",), " "), ((r"\s+",), WHITESPACE)]:
            if self.sep in names:
                object.__setattr__(self, "sep", sep)
        plain = isinstance(self.sep, str) and len(self.sep.encode()) == 1
        if self.sep not in (None, WHITESPACE) and (not plain or self.sep in ("\n", "\r", '"')):
            raise ValueError(
                f"sep must be one plain character, such as ';', or 'whitespace', not {self.sep!r}."
            )
        if self.decimal is not None:
            choice("decimal", self.decimal, (".", ","))
        for name in ("header_row", "label_rows", "footer_rows"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 0)
        given = [self.na_values] if isinstance(self.na_values, str) else self.na_values
        object.__setattr__(self, "na_values", frozenset(map(str, given)))

    @cached_property
    def finds_gaps(self) -> bool:
        """Return whether to look for other spellings of a gap, as with the default `na_values`."""
        return self.na_values == frozenset(GAPS)

    def is_gap(self, text: str) -> bool:
        return text in self.na_values or (self.finds_gaps and bool(SPELT_GAP.fullmatch(text)))


@dataclass
class Table:
    """The cells under their columns' names, and what else the file says about them."""

    frame: pd.DataFrame
    item_labels: dict[Hashable, str] = field(default_factory=dict)
    header: Rows = ()  # the rows of names and of question texts
    records: bool = False  # whether its columns have types, and an empty row is a respondent
    # The columns whose categories are in an order that the file gives.
    in_code_order: set[Hashable] = field(default_factory=set)
    separator: str | None = None
    decimal: str | None = None
    n_notes: int = 0  # how many of the last lines are known to be notes, and not data


class Source:
    """A file, its options, and the notes on how it was read. It prints as its path.

    The options are taken by name from the `arguments` of `read` or of the command line.
    """

    def __init__(self, path: str | PathLike[str], arguments: Mapping[str, Any]) -> None:
        self.path = Path(path).expanduser()
        self.options = FileOptions(**{key.name: arguments[key.name] for key in fields(FileOptions)})
        self.suffix = self.path.suffix.lower()
        self.unpacked: bytes | None = None  # the content of a compressed file
        self.far_codes: dict[Hashable, dict] = {}  # by column: outlying codes, with their labels
        self._notes: list[str] = []
        self._of_columns: dict[tuple[str, str], list[Hashable]] = defaultdict(list)

    def __str__(self) -> str:
        return str(self.path)

    def read(self, most: int = -1) -> bytes:
        if self.unpacked is not None:
            return self.unpacked if most < 0 else self.unpacked[:most]
        with self.path.open("rb") as file:
            return file.read(most)

    def note(self, text: str, advice: str = "") -> None:
        """Add a note to print with the data. With `advice`, it is a warning too."""
        self._notes.append(f"{text}.")
        if advice:
            warn(f"{self}: {text}. {advice}")

    def note_column(self, name: Hashable, text: str, advice: str = "") -> None:
        """Add a note about a column. It waits until `notes`, since the column may go unused."""
        self._of_columns[text, advice].append(name)

    def notes(self, unused: Collection[Hashable]) -> list[str]:
        """Add the notes on columns, bar the `unused` ones, and return all. Call it only once."""
        for (text, advice), columns in self._of_columns.items():
            if names := [name for name in columns if name not in unused]:
                self.note(f"{text} in column{'s' * (len(names) > 1)} {listing(names)}", advice)
        return self._notes

    def choose(self, option: str, what: str, names: list[str], filled: list[str]) -> str:
        """Return the sheet or archive member that `option` gives by name or position. If it is not
        set, return the one that is `filled` with a table, and raise an error if several are."""
        chosen = getattr(self.options, option)
        if not names:
            raise ValueError(f"{self} holds no {what}.")
        if chosen is None:
            if len(filled) > 1:
                raise ValueError(
                    f"{self} has the {what}s {listing(filled, 12)}. Name one with {option}=."
                )
            return (filled or names)[0]
        if chosen in names:
            return chosen
        if as_number(chosen) not in range(len(names)):
            raise ValueError(f"{self} has no {what} {chosen!r}, only {listing(names, 12)}.")
        return names[as_number(chosen)]

    def check_size(self, n_rows: int, n_columns: int, most: int) -> None:
        if n_rows * n_columns > most:
            raise ValueError(
                f"{self} spans {n_rows:,} rows and {n_columns:,} columns, and the limit for a file "
                f"of its kind is {most:,} cells. Save only the rows and columns that you need."
            )

    @contextmanager
    def for_library(self, module: str, extra: str) -> Iterator[Path]:
        """Yield a path for the library `module` to read, and add the file's name to errors."""
        if not find_spec(module):
            raise ImportError(
                f"Reading {self.suffix} files needs the extra {extra!r}: pip install "
                f"{module.replace('_', '-')}"
            )
        try:
            if self.unpacked is None:
                yield self.path
                return
            with TemporaryDirectory() as folder:
                (path := Path(folder) / f"unpacked{self.suffix}").write_bytes(self.unpacked)
                yield path
        except (MemoryError, PermissionError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # libraries' errors vary, and Rust's are not Exceptions
            cause = str(error) or type(error).__name__
            raise ValueError(
                f"{self} is damaged, or not a {self.suffix} file that {module} can read: {cause}"
            ) from error
