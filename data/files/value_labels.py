"""Turn codes with value labels, from SPSS, Stata or R's haven, into categories or numbers."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from latentzoo.data.files.source import Source, Table
from latentzoo.data.frames import as_names
from latentzoo.data.gaps import far_codes, means_nonresponse
from latentzoo.data.items import as_number, recoded, tally, tidy


def with_value_labels(
    columns: dict[Hashable, pd.Series],
    item_labels: dict[Hashable, str],
    value_labels: Mapping[Hashable, dict],
    measures: Mapping[Hashable, str],
    source: Source,
) -> Table:
    """Put labels in place of codes. `measures` has SPSS's "nominal", "ordinal" or "scale"."""
    columns, categories = dict(columns), set()
    for name, labels in value_labels.items() if source.options.value_labels else ():
        labels = {tidy(code): tidy(str(text)) for code, text in labels.items() if str(text).strip()}
        columns[name] = _labelled(name, columns[name], labels, measures.get(name), source)
        if columns[name].dtype == "category":
            categories.add(name)
    frame = pd.DataFrame(columns, copy=False)
    return Table(frame, item_labels, records=True, in_code_order=categories)


def _labelled(
    name: Hashable, column: pd.Series, labels: dict, measure: str | None, source: Source
) -> pd.Series:
    """Return a column whose levels are in the order of their codes; or its numbers, if it is a
    scale with only a few labels."""
    positions, distinct = pd.factorize(column, sort=True)
    found = [*map(tidy, distinct.tolist())]
    gaps, settled = _gaps(name, found, labels, source)
    codes = [code for code in found if code not in gaps]
    if not _are_categories(codes, {*labels} - gaps, measure):
        if any(code in labels for code in codes):
            source.note_column(name, "Kept the numbers, since only some have a value label,")
        return column.mask(column.isin(gaps)) if len(codes) < len(found) else column
    texts = [labels.get(code, str(code)) for code in codes]
    uses = Counter(texts)
    levels = [t if uses[t] == 1 else f"{t} ({code})" for t, code in zip(texts, codes, strict=True)]
    may_be_scale = len(levels) > 2 and not isinstance(codes[0], str)
    ordered = may_be_scale and measure != "nominal"
    if may_be_scale and not settled:
        counts = dict(zip(found, tally(positions, len(found)), strict=True))
        far = far_codes(codes, [counts[code] for code in codes])
        source.far_codes[name] = {code: labels.get(code, "no label") for code in far}
    place = {code: at for at, code in enumerate(codes)}
    positions = recoded(positions, [place.get(code, -1) for code in found], len(codes))
    return pd.Series(pd.Categorical.from_codes(positions, levels, ordered), column.index)


def _gaps(name: Hashable, codes: list, labels: dict, source: Source) -> tuple[set, bool]:
    """Return the codes that are gaps, and whether `missing=` says that the column has none. Gaps
    are the codes in `missing=`, and those off the scale with a label such as "Refused"."""
    given = source.options.missing
    settled = isinstance(given, Mapping) and name in given and not as_names(given[name])
    given = given.get(name, ()) if isinstance(given, Mapping) else given
    named = {"", *(as_number(code) for code in as_names(given))}
    gaps = {c for c in [*codes, *labels] if as_number(c) in named or labels.get(c) in named}
    numbers = {code for code in [*codes, *labels] if type(code) in (int, float)}
    refusals = {code for code in numbers if code in labels and means_nonresponse(labels[code])}
    if settled or not (scale := numbers - refusals - gaps):
        return gaps, settled
    low, high = min(scale), max(scale)
    # "Don't know" as 3, after yes and no, is one of the answers; as 8 or -1 it is not.
    while high + 1 in refusals:
        high += 1
    for code in sorted(refusals - gaps):
        if code > high or code < min(low - 1, 0) or code < 0 <= low:
            gaps.add(code)
            if code in codes:
                source.note_column(
                    name,
                    f"Took the code {code} ({labels[code]}) for a gap",
                    f"missing=[{code}] confirms it, and missing={{column: []}} keeps it.",
                )
    return gaps, settled


def _are_categories(codes: list[Any], labelled: set[Any], measure: str | None) -> bool:
    """Return whether the codes are categories. They are not if most have no label, or if the labels
    mark the end points of a scale."""
    bare = [code for code in codes if code not in labelled]
    if 2 * len(bare) >= len(codes) or any(isinstance(code, float) for code in bare):
        return False
    marks = [code for code in labelled if type(code) in (int, float)]
    between = marks and any(type(code) is int and min(marks) < code < max(marks) for code in bare)
    return not between or (measure == "nominal" and len(marks) > 3)
