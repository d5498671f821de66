"""The options that settle how a file is read."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from latentzoo.data.gaps import SPELT_GAP
from latentzoo.data.messages import choice, whole_number

GAPS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "#NULL!", ".", "?")
WHITESPACE = "whitespace"


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """See `read`."""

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
