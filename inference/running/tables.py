"""Run the stages of fitting a batch of tables. Each stage returns a list with an entry per table.

A stage either works on each table by itself, or on all of them together as one array. A table that
fails keeps its exception as its entry, and later stages skip it.
"""

from collections.abc import Callable, Sequence
from typing import Any

from latentzoo.inference.running.checkpoints import next_slot
from latentzoo.inference.running.threads import parallel_map

FAILURES = (ValueError, FloatingPointError)
"""The errors of a model that does not suit its data."""


def for_each(function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
    """Call `function` for each table, with that table's entry from each of the `columns`."""
    slots = [next_slot() for _ in columns[0]]

    def of_table(number: int) -> Any:
        entries = [column[number] for column in columns]
        if failure := _failure(entries):
            return failure
        try:
            return slots[number].run(lambda: function(*entries))
        except FAILURES as error:
            return error

    return parallel_map(of_table, range(len(slots)))


def together(function: Callable[[list[Any]], list[Any]], entries: Sequence[Any]) -> list[Any]:
    """Call `function` once, with the entries of all the tables that have not failed.

    If it fails, the tables are tried one at a time, so that the failure stays with its table.
    """
    sound = [entry for entry in entries if not isinstance(entry, Exception)]
    try:
        results = iter(function(sound) if sound else [])
    except FAILURES as error:
        alone = for_each(lambda entry: function([entry])[0], sound) if len(sound) > 1 else [error]
        results = iter(alone)
    return [entry if isinstance(entry, Exception) else next(results) for entry in entries]


def only(results: Sequence[Any]) -> Any:
    """Return the result of a batch of one table, or raise its exception."""
    if failure := _failure(results):
        raise failure
    return results[0]


def _failure(entries: Sequence[Any]) -> Exception | None:
    return next((entry for entry in entries if isinstance(entry, Exception)), None)
