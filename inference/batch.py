"""Many fits at once, in groups that share compiled calls, in this process or on an executor."""

import re
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from latentzoo.backend.kernel import SHORT
from latentzoo.backend.placement import PLACEMENT
from latentzoo.data.messages import LatentZooWarning, listing, warn
from latentzoo.data.responses import Responses, as_responses
from latentzoo.inference.estimation import Request, checked_settings, estimate_all
from latentzoo.inference.registry import SAMPLERS
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.records import as_record, describe, from_record
from latentzoo.inference.running.checkpoints import Record
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.running.resources import Directory, Resources
from latentzoo.inference.running.tables import FAILURES
from latentzoo.inference.running.threads import setting
from latentzoo.models.base import Model
from latentzoo.models.family import Family

_MOST_FITS = 32  # in a group, on a CPU
_MOST_POSTERIORS = 8
_MOST_UNITS = 32  # the most earlier tables whose centres and spreads a table may reuse
_BYTES_PER_ANSWER = 64  # for a fit in progress, with its padding and its copies on the device
_BYTES_PER_LEVEL = 250  # for each item level and draw: a few copies of about ten parameters


class _Group(NamedTuple):
    """Requests that are fitted together, as one stack of tables."""

    members: list[int]
    pad_to: tuple[int, ...] = ()  # the sizes that all their tables are padded to
    capacity: int = 1  # the most members that any group with this padding has


@overload
def fit_many(
    model: Model, datasets: Mapping[Any, Any], method: str | None = None, **settings: Any
) -> dict[Any, Fit | None]: ...
@overload
def fit_many(
    model: Model, datasets: Iterable[Any], method: str | None = None, **settings: Any
) -> list[Fit | None]: ...
def fit_many(
    model: Model,
    datasets: Any,
    method: str | None = None,
    *,
    seed: int = 0,
    init: Any = None,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    executor: Executor | None = None,
    checkpoint: Directory | None = None,
    memory_gb: float | None = None,
    **options: Any,
) -> Any:
    """Fit one model to many data sets, which may differ in length, as one vectorised computation.

    Each fit is that of `fit` with the same arguments, within its tolerance.

    Args:
        datasets: Tables in a list or any iterable, in a mapping, or in a pandas `groupby` or a
            polars `group_by`. Columns that were grouped by are left out.
        executor: A `concurrent.futures` executor or a Dask `Client`, to share out the groups.
        memory_gb: About how much working memory one group of fits may take: by default 1 on a
            CPU, and 16 on a GPU.
        model, method, seed, init, progress, device, dtype, checkpoint, **options: As in `fit`.

    Returns:
        A list of fits, or a dict for a mapping or a `groupby`. Where the model cannot be fitted to
        a data set, there is None; if it can be fitted to none, an error is raised. One warning
        sums up those of all the fits. See `diagnostics` and `stack_fits`.

    Example:
        >>> lz.fit_many(lz.LCA(2), votes.groupby(party))["democrat"]
    """
    settings = checked_settings(model, method, seed, options, init)
    resources = Resources.of(progress, device, dtype, executor, checkpoint, memory_gb)
    given = _named(datasets)
    read = [_read(name, data) for name, data in given.items()]
    tables = [table for table in read if isinstance(table, Responses)]
    requests = [Request.of(model, table, method, seed, options, init) for table in tables]
    found = resources.run(
        partial(fit_all, requests, resources, "Data sets"),
        lambda: describe("fit_many", [model], tables, **settings, memory_gb=resources.memory / 1e9),
    )
    results = [found.pop(0) if isinstance(table, Responses) else table for table in read]
    fits = [result if isinstance(result, Fit) else None for result in results]
    if results and not any(fits):
        raise results[0]  # type: ignore[misc]
    _warn_once(given, results)
    keyed = isinstance(datasets, Mapping | DataFrameGroupBy) or _is_polars_groups(datasets)
    return dict(zip(given, fits, strict=True)) if keyed else fits


def _warn_once(given: dict[Hashable, Any], results: list[Fit | Exception]) -> None:
    """Raise one warning for the batch. Messages that differ only in their figures count as one."""
    kinds: dict[str, tuple[str, dict[Hashable, None]]] = {}
    for (name, data), result in zip(given.items(), results, strict=True):
        announced = data._notes if isinstance(data, Responses) else ()
        messages = result.warnings if isinstance(result, Fit) else [f"Not fitted. {result}"]
        for message in (message for message in messages if message not in announced):
            kind = re.sub(r"^At optimum \d+: |\d[\d.,]*|'[^']*',? ?", "", message)
            kinds.setdefault(kind, (message, {}))[1][name] = None
    if not kinds:
        return
    lines = [
        f"- Data set {listing(names)}: {message}"
        if len(names) == 1
        else f"- Data sets {listing(names)}, as for the first: {message}"
        for message, names in kinds.values()
    ]
    count = len({name for _, names in kinds.values() for name in names})
    heading = f"{count:,} of {len(given):,} data sets have warnings. See lz.diagnostics(fits)."
    warn("\n".join([heading, *lines]))


def fit_all(requests: Sequence[Request], resources: Resources, label: str) -> list[Fit | Exception]:
    """Return each request's fit, or the reason why it has none. Call it within `Resources.run`."""
    requests = _with_shared_units(requests)
    groups, found = _groups(requests, resources), dict[int, Fit | Exception]()
    watched = resources.progress and resources.executor is None
    tasks = [
        partial(_fit_group, [requests[at] for at in group.members], group, watched)
        for group in groups
    ]
    with progress_bar(label, len(requests), resources.progress) as bar:
        for number, records in resources.results(tasks):
            for place, at in enumerate(groups[number].members):
                model, responses, *_ = requests[at]
                failed = isinstance(records, MemoryError)
                found[at] = records if failed else from_record(records[place], model, responses)
                bar.update()
    return [found[at] for at in range(len(requests))]


def tables_at_once(responses: Responses, resources: Resources) -> int:
    """Return how many tables of this size fit in the memory of one call of `fit_all`."""
    return max(1, int(resources.memory // (16 * len(responses) * len(responses.items))))


def _fit_group(requests: list[Request], group: _Group, progress: bool) -> list[Record]:
    with setting(PLACEMENT, replace(PLACEMENT.get(), tables=group.capacity)):
        results = estimate_all(requests, progress, group.pad_to)
    return [as_record(result, requests[0].model) for result in results]


def _with_shared_units(requests: Sequence[Request]) -> list[Request]:
    """Give each table the centres and spreads of the first table whose items have similar ones.

    They only keep a user's program's numbers near 1, but each new set means compiling it again.
    """
    seen, shared = list[np.ndarray](), []
    for request in requests:
        items = () if isinstance(request.model, Family) else request.responses.items
        measured = [item for item in items if item.kind in ("continuous", "count")]
        units = np.reshape([(item.centre or 0.0, item.spread or 1.0) for item in measured], (-1, 2))
        near = (
            other
            for other in seen[:_MOST_UNITS]
            if other.shape == units.shape
            and (abs(other - units).max(1) < 2 * np.minimum(other, units)[:, 1]).all()
        )
        if (chosen := next(near, None)) is None:
            seen.append(chosen := units)
        shared.append(request._replace(units=tuple(map(tuple, chosen.tolist()))))
    return shared


def _groups(requests: Sequence[Request], resources: Resources) -> list[_Group]:
    """Divide the requests into groups, in a way that does not depend on the number of workers."""
    alike, groups = defaultdict(list), []
    for at, request in enumerate(requests):
        alike[request.model, request.method, repr(request.options)].append(at)
    for (_, method, _), members in alike.items():
        most = (_MOST_POSTERIORS if method in SAMPLERS else _MOST_FITS) * resources.breadth**2
        for similar, pad_to in _size_classes(requests, members):
            largest = max(_working_bytes(requests[at]) for at in similar)
            size = 1 if resources.placement.parts > 1 else min(most, resources.memory // largest)
            parts = np.array_split(similar, -(-len(similar) // max(1, int(size))))
            groups += [_Group(part.tolist(), pad_to, len(parts[0])) for part in parts]
    return groups


def _working_bytes(request: Request) -> float:
    """Return about how much memory a fit takes while it is in progress."""
    items, options = request.responses.items, request.options
    n_draws = options.get("chains", 4) * options.get("draws", 1000) * (request.method in SAMPLERS)
    n_levels = sum(len(item.levels) or 2 for item in items)
    n_answers = len(request.responses) * len(items)
    return _BYTES_PER_ANSWER * n_answers + _BYTES_PER_LEVEL * n_levels * n_draws


def _size_classes(
    requests: Sequence[Request], members: list[int]
) -> list[tuple[list[int], tuple[int, ...]]]:
    """Group the tables for padding: the short ones together, and others within a factor of two."""
    if len(members) == 1:
        return [(members, ())]
    extents, classes, unfit = {}, list[list[int]](), list[tuple[list[int], tuple[int, ...]]]()
    for at in members:
        try:
            extents[at] = requests[at].extent()
        except FAILURES:
            unfit.append(([at], ()))  # fitting it will report the error
    for at in sorted(extents, key=lambda at: extents[at][0]):
        if not classes or extents[at][0] > max(SHORT, 2 * extents[classes[-1][0]][0]):
            classes.append([])
        classes[-1].append(at)
    paddings = [tuple(np.max([extents[at] for at in alike], axis=0).tolist()) for alike in classes]
    return [*zip(classes, paddings, strict=True), *unfit]


def _named(datasets: Any) -> dict[Hashable, Any]:
    if isinstance(datasets, Mapping):
        return dict(datasets)
    if isinstance(datasets, DataFrameGroupBy):
        keys = datasets.keys if isinstance(datasets.keys, list) else [datasets.keys]
        keys = [k.name if isinstance(k, pd.Series) else getattr(k, "key", k) for k in keys]
        columns = [key for key in keys if isinstance(key, Hashable)]
        groups = {name: rows.drop(columns=columns, errors="ignore") for name, rows in datasets}
        if lost := len(datasets.obj) - sum(map(len, groups.values())):
            warn(f"{lost:,} row(s) are in no group. groupby(..., dropna=False) gives them one.")
        return {name: rows for name, rows in groups.items() if len(rows)}
    if _is_polars_groups(datasets):
        return _polars_groups(datasets)
    one_table = hasattr(datasets, "columns") or getattr(datasets, "ndim", 0) == 2
    if one_table or isinstance(datasets, str) or not isinstance(datasets, Iterable):
        raise TypeError(
            "fit_many takes several tables: a list, a dict, or frame.groupby(column). For one "
            f"table use lz.fit. This is a {type(datasets).__name__}."
        )
    return dict(enumerate(datasets))


def _is_polars_groups(datasets: Any) -> bool:
    kind = type(datasets)
    return kind.__module__.startswith("polars") and kind.__name__.endswith("GroupBy")


def _polars_groups(grouped: Any) -> dict[Hashable, Any]:
    """Return the groups, keyed and sorted as by pandas. As in polars, the rows without a key form a
    group too."""
    if type(grouped).__name__ != "GroupBy":
        raise TypeError(
            f"fit_many takes the group_by of a polars DataFrame, not a {type(grouped).__name__}. "
            "Call collect() on a LazyFrame before grouping it."
        )
    keys, groups = grouped.df.head(0).select(*grouped.by, **grouped.named_by).columns, [*grouped]
    if not grouped.maintain_order:  # polars' own order changes from run to run
        groups.sort(key=lambda group: [(part is None, part) for part in group[0]])
    return {key if len(key) > 1 else key[0]: rows.drop(keys, strict=False) for key, rows in groups}


def _read(name: Hashable, data: Any) -> Responses | ValueError:
    """Return one data set as `Responses`, or the error that prevents it, as when it is empty.

    Its warnings are raised later, with its name.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LatentZooWarning)
            return as_responses(data)
    except ValueError as error:
        return error
    except TypeError as error:
        raise TypeError(f"Data set {listing([name])}: {error}") from error
