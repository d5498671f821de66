"""One answer that was typed in several ways, and gaps that were spelt out."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from latentzoo.data.files.source import Source
from latentzoo.data.gaps import GAP_AMONG_NUMBERS
from latentzoo.data.items import POLARITY, Distinct, plain_text, tally
from latentzoo.data.messages import listing

# As spreadsheets write them in English, German, French, Spanish, Italian, Portuguese, Dutch,
# Swedish, Polish and Russian.
_TRUE = "true wahr vrai verdadero vero verdadeiro waar sant prawda истина 1"
_FALSE = "false falsch faux falso onwaar falskt fałsz ложь 0"
_TRUTHS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)

Texts = dict[int, Distinct]
"""A table's columns of text, by their position."""


def without_gaps(
    texts: Texts, names: Sequence[Hashable], is_number: Callable[[Any], bool], source: Source
) -> Texts:
    """Put None for each spelling of a gap. A dash is one only beside numbers, or in a column of
    nothing else once it is known from another."""
    options, gaps, alone = source.options, {}, {}
    for place, (_, values) in texts.items():
        words = [value for value in values if isinstance(value, str)]
        gaps[place] = set(filter(options.is_gap, words))
        rest = (value for value in values if value is not None and value not in gaps[place])
        signs, numbers = set(), 0
        for value in rest if options.finds_gaps else ():
            if is_number(value):
                numbers += 1
            elif isinstance(value, str) and GAP_AMONG_NUMBERS.fullmatch(value):
                signs.add(value)
            else:
                break
        else:
            if numbers:
                gaps[place] |= signs
            else:
                alone[place] = signs
    known = set().union(*gaps.values())
    found = {}
    for place, (positions, values) in texts.items():
        spellings = gaps[place] | (alone[place] if alone.get(place, {None}) <= known else set())
        for text in sorted(spellings):
            source.note_column(names[place], f"Took {text!r} for a gap")
        found[place] = positions, [None if value in spellings else value for value in values]
    return found


def with_one_spelling(texts: Texts, names: Sequence[Hashable], source: Source) -> Texts:
    """Return each answer in its commonest spelling, and truth values as such."""
    usual = _usual_punctuation(texts)
    found = {}
    for place, (positions, values) in texts.items():
        for text in filter(usual.__contains__, values) if usual else ():
            source.note_column(names[place], f"Took {text!r} for {usual[text]!r}")
        values = [usual.get(value, value) for value in values] if usual else values
        if source.options.fold_case:
            values = _in_one_case(names[place], values, positions, source)
        found[place] = positions, _in_one_language(names[place], values, source)
    return found


def _usual_punctuation(texts: Texts) -> dict[str, str]:
    """Map texts that differ only in apostrophes, quotes, dashes or spaces to the file's commonest
    form."""
    words = {value for _, values in texts.values() for value in values if isinstance(value, str)}
    groups: dict[str, set[str]] = defaultdict(set)
    for word in words:
        if (plain := plain_text(word)) != word:
            groups[plain] |= {word} | ({plain} & words)
    twins = {word for group in groups.values() if len(group) > 1 for word in group}
    uses = Counter[str]()
    for positions, values in texts.values() if twins else ():
        if not twins.isdisjoint(values):
            for value, count in zip(values, tally(positions, len(values)), strict=True):
                uses[value] += count
    usual = {
        plain: max(group, key=lambda word: (uses[word], word == plain, word))
        for plain, group in groups.items()
    }
    return {
        word: usual[key] for key, group in groups.items() for word in group if word != usual[key]
    }


def _in_one_case(name: Hashable, values: list, positions: np.ndarray, source: Source) -> list[Any]:
    """Merge answers that differ only in case, except short codes such as "Aa" and "AA"."""
    groups: dict[str, list[int]] = defaultdict(list)
    for place, value in enumerate(values):
        if isinstance(value, str) and (len(value) > 2 or value.casefold() in POLARITY):
            groups[value.casefold()].append(place)
    groups = {key: group for key, group in groups.items() if len({values[at] for at in group}) > 1}
    if not groups:
        return values
    values, counts = values.copy(), tally(positions, len(values))
    if words := [
        values[at] for key, group in groups.items() if key not in POLARITY for at in group
    ]:
        source.note_column(
            name,
            f"Took {listing(words)} for the same answers in another case",
            "fold_case=False keeps them apart.",
        )
    for group in groups.values():
        usual = max((counts[at], values[at]) for at in group)[1]
        for at in group:
            values[at] = usual
    return values


def _in_one_language(name: Hashable, values: list[Any], source: Source) -> list[Any]:
    """Merge TRUE with WAHR or 1. A column that has only WAHR and FALSCH keeps its words."""
    if not all(value is None or str(value).casefold() in _TRUTHS for value in values):
        return values
    words = {str(value).casefold() for value in values if value is not None}
    others = words - {"true", "false"}
    if not others or (others == words and len({_TRUTHS[word] for word in words}) == len(words)):
        return values
    source.note_column(name, f"Took {listing(sorted(map(str.upper, others)))} for true or false")
    return [None if value is None else _TRUTHS[str(value).casefold()] for value in values]
