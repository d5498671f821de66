"""New data, encoded as the data of a fit were."""

from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data import waves
from latentzoo.data.covariates import with_gaps
from latentzoo.data.frames import as_frame, is_cube, unfold
from latentzoo.data.items import GAP, Column
from latentzoo.data.messages import listing, warn
from latentzoo.data.responses import WEIGHT_ROLES, Responses
from latentzoo.data.roles import DESIGN_ROLES
from latentzoo.data.weights import Weighting


def encoded_like(training: Responses, data: Any) -> Responses:
    """Encode new data with the `training` items, whatever its order of columns and its levels."""
    if isinstance(data, Responses) and training._wide and "time" not in data._roles:
        data = as_waves(data, training)
    known = isinstance(data, Responses)
    if not known and is_cube(data):
        data = _unfolded(training, data)
    elif not known and training._wide:
        case, time = (training._roles[role].columns[0] for role in ("case", "time"))
        frame, first = as_frame(data), next(iter(waves.items_by_column(training._wide)))
        if first in frame and time not in frame:
            data = waves.wide_to_long(frame, training._wide, case, time, training._own_codes)
    frame = _answers(data, training) if known else as_frame(data)
    names = [item.name for item in training._items]
    if not known and not hasattr(data, "columns"):
        layouts = {len(names): names, len(training._missing): list(training._missing)}
        if frame.shape[1] not in layouts:
            raise ValueError(
                f"The array has {frame.shape[1]} columns, but the fit has {len(names)} items."
            )
        frame = frame.set_axis(layouts[frame.shape[1]], axis=1)
    if absent := [name for name in names if name not in frame.columns]:
        raise ValueError(
            f"The data lack the fitted item(s) {listing(absent)}. Add the column, empty if "
            "it was not asked."
        )
    columns = [
        Column.parse(item.name, frame[item.name], training._missing[item.name]).encode(
            item, "the levels seen in training"
        )
        for item in training._items
    ]
    weighting = data._weighting if known else Weighting(np.ones(len(frame)))
    if not known and training._weighting.within is not None:
        warn(
            "The fit weighted the rows within each case, and these rows are weighted alike. To "
            "weight them, pass lz.Responses(frame, case_weights=..., weights=...)."
        )
    roles = {}
    for role, fitted in training._given_roles.items():
        if role in WEIGHT_ROLES + DESIGN_ROLES:
            continue
        if known and role in data._roles:
            given = data._given_roles[role]
            roles[role] = given if role == "covariates" else given.set_axis(fitted.columns, axis=1)
        elif present := [name for name in fitted if name in frame.columns]:
            roles[role] = frame[present]
    training._mask_unknown(roles)
    if coded := {n: v for n in roles.get("covariates", ()) if (v := training._own_codes.get(n))}:
        roles["covariates"], _ = with_gaps(roles["covariates"], coded, "error")
    cases = None
    if training._cases is not None and "case" in roles:
        cases = training._cases.like(roles["case"].iloc[:, 0])
    codes = np.stack(columns).T
    encoded = Responses._restore(
        training._items, codes, frame.index, weighting, training._missing, roles, cases
    )
    if training._formula:
        encoded._apply_formula(training._formula.text, training._formula.state)
    return encoded


def _answers(data: Responses, training: Responses) -> pd.DataFrame:
    """Return the answers in `data`, with a column of gaps for each item that has none. Of a long
    table, those are also the `training` items that it has no line for."""
    empty = pd.Categorical.from_codes(np.full(len(data), GAP), [])
    columns = dict.fromkeys(training._missing if data._is_long else data._missing, empty)
    if data._is_long and (new := [it.name for it in data._items if it.name not in columns]):
        if len(new) == len(data._items):
            raise ValueError(
                f"None of {listing(new)} is among the fit's items, {listing(columns)}."
            )
        warn(f"The fit has no item {listing(new)}, so those answers are left out.")
    for item, codes in zip(data._items, data._columns, strict=True):
        levels = pd.Index(item.levels, object, tupleize_cols=False)
        columns[item.name] = pd.Categorical.from_codes(codes, levels) if item.categorical else codes
    return pd.DataFrame(columns, data.index, copy=False)


def as_waves(wide: Responses, like: Responses | None = None) -> Responses:
    """Turn a wide table into a long one, with the times and items of `like`. Without it, the
    columns are the times 0, 1, 2, ... of one measurement."""
    frame = pd.concat([wide.to_frame(), *wide._given_roles.values()], axis=1)
    roles: dict[str, Any] = {
        role: list(table) if role == "covariates" else table.columns[0]
        for role, table in wide._roles.items()
    }
    if wide._formula:
        roles["covariates"] = wide._formula.text if like is None else list(wide._formula.variables)
    frame = frame.loc[:, ~frame.columns.duplicated()]
    frame = frame.reindex(columns=[*frame.columns, *wide._unanswered])
    if like is None:
        roles["time"] = {number: [name] for number, name in enumerate(wide._missing)}
        roles["continuous"] = [item.name for item in wide._items]
        if discrete := [it.name for it in wide._items if it.kind not in ("continuous", "coded")]:
            warn(
                f"Without time=, {listing(discrete)} are taken for continuous measurements. For a "
                "binary, ordinal or count outcome, pass lz.Responses(frame, time=[0, 1, ...], ...)."
            )
    else:
        roles["time"] = {when: dict(pairs) for when, pairs in like._wide}
        roles["items"] = list(waves.items_by_column(like._wide))
        roles["continuous"] = [item.name for item in like._items if not item.categorical]
        roles["missing"] = {name: codes for name, codes in like._own_codes.items() if name in frame}
    long = Responses(frame, weight_kind=wide._weighting.kind, item_labels=wide._labels, **roles)
    long._file_notes = wide._file_notes
    return long


def _unfolded(training: Responses, cube: Any) -> pd.DataFrame:
    """Return a three-way array as a long table with the `training` data's column names. The columns
    of an array without labels are matched by position."""
    if "case" not in training._roles or "situation" not in training._roles:
        raise TypeError("A three-way array needs a fit to data with case= and situation=.")
    names = [training._roles[role].columns[0] for role in ("case", "situation")]
    dims = getattr(cube, "dims", ())
    frame, *found = unfold(cube, *(name if name in dims else None for name in names))
    frame = frame.rename(columns=dict(zip(found, names, strict=True)))
    if not dims and frame.shape[1] == 2 + len(training._missing):
        return frame.set_axis([*names, *training._missing], axis=1)
    return frame
