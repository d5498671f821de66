"""A file that is being read, what a reader makes of it, and the notes on what was done."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from latentzoo.data.files.options import FileOptions
from latentzoo.data.files.sample import Rows
from latentzoo.data.items import as_number
from latentzoo.data.messages import listing, warn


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
    n_notes: int = 0  # last lines that are known to be no rows of the table


class Source:
    """A file, its options, and the notes on how it was read. It prints as its path."""

    def __init__(self, path: Path, options: FileOptions) -> None:
        self.path, self.options = path, options
        self.suffix = path.suffix.lower()
        self.unpacked: bytes | None = None  # the content of a compressed file
        self.far_codes: dict[Hashable, dict] = {}  # by column: those off its scale, with labels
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
        """Add a note about a column. It is held back until `notes`, since the column may go
        unused."""
        self._of_columns[text, advice].append(name)

    def notes(self, unused: Collection[Hashable]) -> list[str]:
        """Return all the notes, bar those on the `unused` columns. Equal ones are merged."""
        while self._of_columns:
            text, advice = key = next(iter(self._of_columns))
            if names := [name for name in self._of_columns.pop(key) if name not in unused]:
                self.note(f"{text} in column{'s' * (len(names) > 1)} {listing(names)}", advice)
        return self._notes

    def choose(self, option: str, what: str, names: list[str], filled: list[str]) -> str:
        """Return the sheet or member that `option` names or numbers, or else the only `filled`
        one."""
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
        """Provide a file for `module` to read. Its errors become one that names the file."""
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
        except BaseException as error:  # each has errors of its own, and Rust's are no Exception
            cause = str(error) or type(error).__name__
            raise ValueError(
                f"{self} is damaged, or not a {self.suffix} file that {module} can read: {cause}"
            ) from error
