"""Convert fits to and from records without their data, for workers and checkpoints."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.backend.parameters.priors import PriorMap
from latentzoo.data.responses import Responses
from latentzoo.inference.results import storage
from latentzoo.inference.results.descriptions import describe_model
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.loading import result_type
from latentzoo.inference.running.checkpoints import Record, digest
from latentzoo.inference.running.tables import FAILURES
from latentzoo.models.base import Model

_GROUPS = ("_estimate", "_draws", "_sample_stats", "_optima")


def as_record(result: dict[str, Any] | Exception, asked_for: Model) -> Record:
    """Turn the fields of a `Fit`, or its failure, into a record."""
    if isinstance(result, Exception):
        return {"failure": [isinstance(result, FloatingPointError), str(result)]}
    record = {name: value for name, value in result.items() if name not in ("model", "responses")}
    for name in _GROUPS:
        record[name] = result[name] and {key: np.asarray(v) for key, v in result[name].items()}
    settings = result["model"]._settings()
    return record | {
        "settings": {n: v for n, v in settings.items() if v != getattr(asked_for, n)},
        "warnings": result["warnings"][len(result["responses"]._notes) :],
        "_starts": {n: v.to_numpy() for n, v in storage.plain_starts(result["_starts"]).items()},
    }


def from_record(record: Record, asked_for: Any, responses: Responses) -> Fit | Exception:
    if "failure" in record:
        numerical, message = record["failure"]
        return FloatingPointError(message) if numerical else ValueError(message)
    settings = (record := dict(record)).pop("settings")  # those that the data decided
    fields = record | {
        "model": replace(asked_for, **settings) if settings else asked_for,
        "responses": responses,
        "warnings": (*responses._notes, *record["warnings"]),
        "_starts": storage.nullable_starts(record["_starts"]),
    }
    fit = result_type(asked_for, responses)(**fields)
    _ = fit._program  # read it now, before variables that a user's function uses can change
    return fit


def describe(
    work: str, models: Sequence[Model], tables: Sequence[Responses], **settings: Any
) -> dict[str, Any]:
    """Describe the work, data, models and settings, which must match for a checkpoint to resume."""
    parts = [[repr(describe_model(m)), *(_code(m, t) for t in tables[:1])] for m in models]
    named = f"{', '.join(map(repr, models)):.60} #{digest(parts)[:8]}"
    return {"work": work, "data": digest(list(map(content, tables))), "model": named} | settings


def describe_fits(work: str, fits: Sequence[Fit], **settings: Any) -> dict[str, Any]:
    """Return the description for a checkpoint of work that starts from fits to one table."""
    found = digest([(fit.method, fit.seed, repr(fit._options), fit._estimate) for fit in fits])
    models = [fit.model for fit in fits]
    return describe(work, models, [fits[0].responses], fit=found[:12], **settings)


def _code(model: Model, responses: Responses) -> str:
    """Return a fingerprint of the computation in any user's program or priors, or else ""."""
    if model._is_vetted and not isinstance(model.priors, PriorMap):
        return ""
    try:
        return model._sized(responses).fingerprint
    except FAILURES:
        return ""  # fitting the model will report the error


def content(responses: Responses) -> list[Any]:
    """Return every part of the data that a fit depends on."""
    roles = [
        (role, repr(name), repr(column.dtype), pd.util.hash_pandas_object(column, False).to_numpy())
        for role, frame in responses._roles.items()
        for name, column in frame.items()
    ]
    items = [repr(vars(item)) for item in responses.items]
    return [items, responses._columns, responses._weights, responses._weighting.kind, roles]
