"""Fits without their data, as workers return them and checkpoints keep them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data.responses import Responses
from latentzoo.inference import storage
from latentzoo.inference.loading import result_type
from latentzoo.inference.result import Fit
from latentzoo.inference.running.checkpoints import Record, digest
from latentzoo.models.base import Model

FAILURES = (ValueError, FloatingPointError)
"""The errors of a model that does not suit its data."""

_GROUPS = ("_estimate", "_draws", "_sample_stats", "_optima")


def as_record(result: Fit | Exception, asked_for: Model) -> Record:
    if isinstance(result, Exception):
        return {"failure": [isinstance(result, FloatingPointError), str(result)]}
    record = {name: getattr(result, name) for name in (*storage.PLAIN_FIELDS, "_options")}
    for name in _GROUPS:
        group = getattr(result, name)
        record[name] = group and {key: np.asarray(values) for key, values in group.items()}
    starts = storage.plain_starts(result._starts)
    return record | {
        "model": None if result.model == asked_for else storage.describe_model(result.model),
        "warnings": result.warnings[len(result.responses._notes) :],
        "_starts": {name: column.to_numpy() for name, column in starts.items()},
    }


def from_record(record: Record, asked_for: Model, responses: Responses) -> Fit | Exception:
    if "failure" in record:
        numerical, message = record["failure"]
        return FloatingPointError(message) if numerical else ValueError(message)
    fields = record | {
        "model": storage.rebuild_model(record["model"]) if record["model"] else asked_for,
        "responses": responses,
        "warnings": (*responses._notes, *record["warnings"]),
        "_starts": storage.nullable_starts(record["_starts"]),
    }
    return result_type(asked_for)(**fields)


def describe(
    work: str, models: Sequence[Model], tables: Sequence[Responses], **settings: Any
) -> dict[str, Any]:
    """What a checkpoint must have in common with the work that resumes from it."""
    exact = digest([repr(storage.describe_model(model)) for model in models])[:8]
    named = f"{', '.join(map(repr, models)):.60} #{exact}"
    return {"work": work, "data": digest(list(map(_content, tables))), "model": named} | settings


def describe_fits(work: str, fits: Sequence[Fit], **settings: Any) -> dict[str, Any]:
    """The same, for work that starts from fits to one table."""
    found = digest([(fit.method, fit.seed, repr(fit._options), fit._estimate) for fit in fits])
    models = [fit.model for fit in fits]
    return describe(work, models, [fits[0].responses], fit=found[:12], **settings)


def _content(responses: Responses) -> list[Any]:
    roles = [
        (role, repr(name), repr(column.dtype), pd.util.hash_pandas_object(column, False).to_numpy())
        for role, frame in responses._roles.items()
        for name, column in frame.items()
    ]
    items = [repr(vars(item)) for item in responses.items]
    return [items, responses._columns, responses._weights, responses._weight_kind, roles]
