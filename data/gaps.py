"""Spellings and codes of missing values, and warnings where one may have been read as an answer."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from latentzoo.data.items import Column, as_number, plain_text, tally
from latentzoo.data.messages import listing

GAPS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "#NULL!", ".", "?")
"""The default `na_values` of `read`."""

SPELT_GAP = re.compile(
    r"<NA>|<na>|NaT|\\N|(?i:[nk]\. ?a\.?|n/a)"
    r"|\.[a-z]"  # Stata's extended missing values
    r"|#(N[/.]?[ABDV]|[¡¿]?[A-ZÀ-Þ]{3,}(/0)?[!?])|Err:\d{3}"  # spreadsheets' errors
)
"""Texts that stand for a missing value in any column."""

GAP_AMONG_NUMBERS = re.compile(
    r"[-\u2010-\u2015\u2212]+|[*._?#…]+|\.[A-Z_]|(?i:na|nan|null|missing|n\.d\.?)"
)
"""Texts that stand for a missing value in a column whose other values are all numbers."""

_GAP_AMONG_WORDS = re.compile(r"[-\u2010-\u2015]+|na|(?i:\(?missing\)?|null)")
_NONRESPONSE = re.compile(
    r"(?i)\b(refus(ed|al|e)|declined|missing|skip(ped)?|inapplicable|dk|iap|n/?a"
    r"|no (answer|response|reply)|not (applicable|answered|asked|ascertained|stated)"
    r"|do(n'?t| not) know|prefer not|keine angabe|verweigert|weiß nicht|ne sait pas|no sabe)\b"
)
USUAL_CODE = re.compile(r"-[1-9]|[789]|-?(9+\d|([678])\2+|9+\.9+)")
_MOST_CODES = 12  # the most codes for a gap to look for at each end of an item's values


def means_nonresponse(label: Any) -> bool:
    """Return whether a label says "Refused", "Don't know" or the like."""
    return bool(_NONRESPONSE.search(plain_text(str(label))))


def far_codes(values: Sequence[float], counts: Sequence[int]) -> list[Any]:
    """Return the outlying codes, such as -99 and 9999, among an item's sorted distinct `values`."""

    def is_code(at: int) -> bool:
        return bool(USUAL_CODE.fullmatch(f"{values[at]:.15g}"))

    low, high, n = 0, len(values), len(values)
    while low < min(n - 1, _MOST_CODES) and values[low] < 0 and is_code(low):
        low += 1
    while high > max(low + 1, n - _MOST_CODES) and values[high - 1] > 0 and is_code(high - 1):
        high -= 1

    def is_far(at: int, others: Sequence[float]) -> bool:
        code, recurs = values[at], counts[at] > 1
        distance, spread = max(others[0] - code, code - others[-1]), others[-1] - others[0]
        if abs(code) < 10 and (len(others) < 2 or -values[0] == values[-1]):
            return False  # a binary item, or a scale around 0
        if 0 < code < 10 and not (recurs and spread == len(others) - 1):
            return False  # 9 is too common an answer, unless the others are a full scale
        if code < 0 <= others[0] and distance >= (2 if recurs else 9):
            return True
        return distance >= max(3, spread / 2 if recurs else spread)

    below = next((at + 1 for at in range(low)[::-1] if is_far(at, values[at + 1 : high])), 0)
    above = next((at for at in range(high, n) if is_far(at, values[below:at])), n)
    return [*values[:below], *values[above:]]


def likely_gaps(column: Column, is_count: bool) -> tuple[Any, ...]:
    """Return the answers that look like codes or spellings of a missing value."""
    if column.floats is not None:
        return _far_numbers(column, column.floats, is_count)
    answers = [as_number(answer) for answer in column.answers]
    numbers = [answer for answer in answers if type(answer) in (int, float)]
    if len(numbers) == len(answers):
        return _far_numbers(column, np.array(numbers, float), is_count)
    words = [answer for answer in answers if isinstance(answer, str)]
    if numbers and all(map(_is_gap_among_numbers, words)):
        return tuple(words)
    if any(word.startswith("+") for word in words):  # then a dash is a minus
        return ()
    gaps = [word for word in words if SPELT_GAP.fullmatch(word) or _GAP_AMONG_WORDS.fullmatch(word)]
    return tuple(gaps) if len(gaps) < len(answers) - 1 else ()


def undeclared_gaps(found: Iterable[tuple[Hashable, tuple[Any, ...]]]) -> list[str]:
    """Return one warning for all the items and their `likely_gaps`."""
    items: dict[Any, list[Hashable]] = defaultdict(list)
    for name, codes in found:
        for code in codes:
            items[code].append(name)
    if not items:
        return []
    places = [
        f"{code!r} in item{'s' * (len(names) > 1)} {listing(names, 4)}"
        for code, names in items.items()
    ]
    first = next(iter(items.values()))[0]
    return [
        f"These look like missing values, but were taken for answers: {'; '.join(places[:8])}"
        f"{' and more' * (len(places) > 8)}. If they are gaps, list them in missing=, as in "
        f"missing={[*items][:8]}. If they are answers, say missing={{{first!r}: [], ...}}."
    ]


def _is_gap_among_numbers(word: str) -> bool:
    spelt = SPELT_GAP.fullmatch(word) or GAP_AMONG_NUMBERS.fullmatch(word)
    return bool(spelt) or word in ("None", "x", "X") or means_nonresponse(word)


def _far_numbers(column: Column, numbers: np.ndarray, is_count: bool) -> tuple[Any, ...]:
    if not any(USUAL_CODE.fullmatch(f"{end:.15g}") for end in (numbers.min(), numbers.max())):
        return ()
    order = numbers.argsort()
    counts = tally(column.positions, len(numbers))
    codes = far_codes(numbers[order].tolist(), counts[order].tolist())
    codes = [code for code in codes if code > 9] if is_count else codes
    return tuple(int(code) if code.is_integer() else code for code in codes)
