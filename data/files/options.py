"""The options that settle how a file is read."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

from latentzoo.data.messages import whole_number

GAPS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "#NULL!", ".", "?")


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """See `read`."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None
    index: Hashable | None = None
    na_values: Collection[str] = GAPS
    keep_empty_rows: bool = False
    fold_case: bool = True
    value_labels: bool = True
    missing: Any = ()

    def __post_init__(self) -> None:
        if self.sep in ("tab", r"\t"):
            object.__setattr__(self, "sep", "\t")
        if self.sep is not None and not (isinstance(self.sep, str) and len(self.sep.encode()) == 1):
            raise ValueError(f"sep must be one plain character, such as ';', not {self.sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.header_row is not None:
            whole_number("header_row", self.header_row, 0)
        given = [self.na_values] if isinstance(self.na_values, str) else self.na_values
        object.__setattr__(self, "na_values", frozenset(map(str, given)))
