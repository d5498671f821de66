"""Sorting a table's columns into items and other roles, as the arguments of `Responses` ask."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data.frames import as_names, column_names
from latentzoo.data.items import Column, Kind, tally
from latentzoo.data.messages import choice, listing
from latentzoo.data.weights import Weighting, WeightKind, checked_weights, infer_kind

Names = Hashable | Iterable[Hashable]

MOST_ITEMS = 100_000
DESIGN_ROLES = ("strata", "cluster")
_BY_TREATMENT = " For each treatment's own curves, use group= and ByGroup('means')."


def read_weights(
    frame: pd.DataFrame, roles: Mapping[str, list[Hashable]], kind: WeightKind | None
) -> tuple[Weighting, list[str]]:
    """Return the unscaled weights, and any warning about the kind that was inferred for them."""
    if kind is not None:
        choice("weight_kind", kind, ("frequency", "survey"))
    if roles["case_weights"] and not roles["case"]:
        raise ValueError("case_weights= needs case=, the name of the column of cases.")
    names, notes = [*roles["case_weights"], *roles["weights"]], list[str]()
    if not names:
        if kind is not None:
            raise ValueError("weight_kind= needs weights=, the name of the column of weights.")
        return Weighting(np.ones(len(frame))), notes
    values, *within = (checked_weights(frame[name]) for name in names)
    if kind is None and any(roles[role] for role in (*DESIGN_ROLES, "case_weights")):
        kind = "survey"
    if kind is None:
        kind, notes = infer_kind(values, frame.drop(columns=names))
    return Weighting(values, kind, within[0] if within else None), notes


def unweighted_answers(column: Column, weights: np.ndarray) -> tuple[Any, ...]:
    """Return the answers that only rows of weight 0 gave. As levels, they would add parameters."""
    if weights.all():
        return ()
    masses = tally(column.positions, len(column.answers), weights)
    return tuple(column.answers[at] for at in np.flatnonzero(masses == 0) if masses.any())


def idle_codes(frame: pd.DataFrame, roles: Mapping[str, list[Hashable]], missing: Any) -> list[str]:
    """Return warnings about codes in `missing=` that have no effect on a non-item column."""
    maskable = roles["covariates"] + roles["known_class"]
    if isinstance(missing, Mapping):
        others = {name for group in roles.values() for name in group} - set(maskable)
        named = [name for name in missing if name in others]
        note = f"missing= has no effect on {listing(named)}: it is for items and covariates."
        return [note] if named else []
    return [
        f"The {'covariate' if name in roles['covariates'] else 'column'} {name!r} holds a code of "
        "missing=, which applies to the items alone. To make it a gap there too, pass "
        f"missing={{{name!r}: [...], ...}}."
        for name, codes in missing_codes(frame, maskable, missing).items()
        if codes
        and len(Column.parse(name, frame[name], codes).answers)
        < len(Column.parse(name, frame[name]).answers)
    ]


def item_names(
    frame: pd.DataFrame,
    items: Names | None,
    kinds: Mapping[Kind, list[Hashable]],
    roles: Mapping[str, list[Hashable]],
) -> list[Hashable]:
    """Settle which columns are items, refusing a column with two roles or two types."""
    taken = {name for group in roles.values() for name in group}
    others = [name for name in frame.columns if name not in taken]
    names = others if items is None else column_names(frame, "items=", items)
    if not names:
        raise ValueError("The data have no item columns.")
    if len(names) > MOST_ITEMS:
        raise ValueError(
            f"There are {len(names):,} items, and the limit is {MOST_ITEMS:,}. If the respondents "
            "are in the columns, transpose the table."
        )
    # A column of the design may have another role too.
    exclusive = {role: group for role, group in roles.items() if role not in DESIGN_ROLES}
    for groups in [{"items": names, **exclusive}.items(), kinds.items()]:
        seen: dict[Hashable, str] = {}
        for option, group in groups:
            for name in group:
                if name in seen:
                    advice = "Keep one."
                    if {seen[name], option} == {"covariates", "time"}:
                        advice += _BY_TREATMENT
                    raise ValueError(
                        f"Column {name!r} is listed twice, under {seen[name]} and under {option}. "
                        + advice
                    )
                seen[name] = option
    known = set(names)
    if strays := [name for group in kinds.values() for name in group if name not in known]:
        raise ValueError(f"{listing(strays)} has a declared type, but is not among the items.")
    return names


def checked_labels(labels: Any) -> dict[Hashable, str]:
    """Return the `item_labels` argument, checked, with each text on one line."""
    if labels is not None and not (
        isinstance(labels, Mapping) and all(isinstance(text, str) for text in labels.values())
    ):
        raise TypeError(
            f"item_labels takes a mapping from columns to texts, as in {{'q1': 'Do you smoke?'}}, "
            f"not {labels!r:.60}."
        )
    return {name: " ".join(text.split()) for name, text in (labels or {}).items()}


def missing_codes(
    frame: pd.DataFrame, names: Sequence[Hashable], missing: Any
) -> dict[Hashable, tuple[Any, ...]]:
    """Return each of these columns' codes for a gap, from the `missing` argument."""

    def codes(given: Any) -> tuple[Any, ...]:
        return tuple(code for code in as_names(given) if not pd.isna(code))

    if not isinstance(missing, Mapping):
        return dict.fromkeys(names, codes(missing))
    column_names(frame, "missing=", missing)
    return {name: codes(missing.get(name, ())) for name in names}
