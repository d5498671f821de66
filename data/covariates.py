"""Covariates as standardised columns of numbers, and groups and known classes as codes."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentzoo.data.items import GAP, MOST_INFERRED_LEVELS, Column, Item, as_number, infer_item
from latentzoo.data.messages import choice, listing


class Covariates(NamedTuple):
    """A design matrix: a column for each numeric covariate, and dummy coding for the others."""

    variables: tuple[Item, ...]
    centres: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame, weights: np.ndarray) -> "Covariates":
        """Learn the levels, and weighted means and standard deviations, from training rows."""
        variables = tuple(describe(name, column, weights) for name, column in frame.items())
        values = _numbers(variables, frame)
        centres = weights @ values / weights.sum()
        spreads = np.sqrt(weights @ (values - centres) ** 2 / weights.sum())
        learnt = cls(variables, centres, spreads)
        if (constant := np.ptp(values[weights > 0], axis=0) == 0).any():
            raise _constant(np.array(learnt.labels, object)[constant])
        return learnt

    @property
    def names(self) -> list[Hashable]:
        return [variable.name for variable in self.variables]

    @property
    def labels(self) -> list[str]:
        return [
            label
            for variable in self.variables
            for label in [f"{variable.name}={level}" for level in variable.levels[1:]]
            or [str(variable.name)]
        ]

    def in_own_units(self) -> "Covariates":
        """Return the same coding, without standardisation."""
        return Covariates(self.variables, 0 * self.centres, np.ones_like(self.spreads))

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the standardised covariates as a (row, column) array."""
        if absent := [name for name in self.names if name not in frame.columns]:
            raise ValueError(f"The data lack the fitted covariate(s) {listing(absent)}.")
        return (_numbers(self.variables, frame) - self.centres) / self.spreads

    def check_rank(self, values: np.ndarray, situations: np.ndarray | None) -> None:
        """Refuse a covariate that is a linear combination of those before it, and of indicators of
        the rows' `situations` (such as waves) if those are given."""
        if situations is not None and values.size:
            values = values - pd.DataFrame(values).groupby(situations).transform("mean").to_numpy()
        left = np.zeros(values.shape[1])
        left[: len(values)] = np.abs(np.linalg.qr(values, mode="r").diagonal())
        if len(redundant := np.flatnonzero(left < 1e-7 * np.sqrt(len(values)))):
            others = "the other covariates" + (
                "" if situations is None else " and the situation or group"
            )
            raise ValueError(
                f"The covariate {self.labels[redundant[0]]!r} follows from {others}, so its effect "
                "cannot be told from theirs (they are collinear). Leave it out."
            )


def with_gaps(
    frame: pd.DataFrame, codes: Mapping[Hashable, Collection[Any]], policy: str
) -> tuple[pd.DataFrame, pd.Index]:
    """Return the table with each covariate's missing `codes` as gaps, and the labels of the rows
    that the `policy` dropped from it."""
    choice("missing_covariates", policy, ("error", "drop"))
    frame, lacking = frame.copy(deep=False), np.zeros(len(frame), bool)
    for name, gap_codes in codes.items():
        if (gaps := Column.parse(name, frame[name], gap_codes).positions == GAP).any():
            frame[name] = frame[name].mask(gaps)
            lacking |= gaps & (policy == "drop")
    if lacking.all():
        raise ValueError(f"Every row lacks one of the covariates {listing(codes)}.")
    return frame[~lacking] if lacking.any() else frame, frame.index[lacking]


def with_text_as_levels(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Make each covariate whose text spells numbers a Categorical, and return warnings about them.

    One that has too many values to be dummy-coded stays a number.
    """
    frame, notes = frame.copy(deep=False), []
    for name, series in frame.items():
        is_text = series.dtype.kind == "O" and series.dtype != "category"
        answers = Column.parse(name, series).answers if is_text else []
        numbers = [as_number(answer) for answer in answers if isinstance(answer, str)]
        if not answers or len(numbers) < len(answers) or str in map(type, numbers):
            continue
        are_codes = float not in map(type, numbers) and 2 * len(numbers) <= len(series)
        if are_codes or len(numbers) <= MOST_INFERRED_LEVELS:
            frame[name] = series.astype("category")
            coding = f"dummy-coded, in {len(numbers)} levels"
        else:
            coding = f"taken for a number, since it has {len(numbers):,} values"
        if len(numbers) > 2:
            notes.append(
                f"The covariate {name!r} is text that looks like numbers. It is {coding}. To "
                "choose, convert it with pd.to_numeric or with astype('category')."
            )
    return frame, notes


def coding_of(name: Hashable, series: pd.Series, weights: np.ndarray) -> str:
    """Say in a sentence how a covariate enters a model, or why it cannot."""
    try:
        levels = describe(name, series, weights).levels
    except ValueError as error:
        return str(error)
    if not levels:
        return f"The covariate {name!r} is a number."
    return f"The covariate {name!r} is dummy-coded: {listing(levels[1:])} against {levels[0]!r}."


def describe(name: Hashable, series: pd.Series, weights: np.ndarray) -> Item:
    """Describe a covariate as a continuous or a nominal variable."""
    column = complete(name, series)
    if len(column.answers) == 1:
        raise _constant([name])
    numbers = [type(as_number(answer)) in (int, float) for answer in column.answers]
    mostly_numbers = len(numbers) > MOST_INFERRED_LEVELS and np.mean(numbers) > 0.5
    if column.categories is None and (all(numbers) or mostly_numbers):
        return Item(name, "continuous")
    if column.categories is None and len(numbers) > MOST_INFERRED_LEVELS:
        raise ValueError(
            f"The covariate {name!r} has {len(numbers)} levels, so it looks like an ID or free "
            "text. Leave it out, or make it a pandas Categorical to keep it."
        )
    return infer_item(column, "nominal", None, weights)


def _numbers(variables: Sequence[Item], frame: pd.DataFrame) -> np.ndarray:
    columns = [np.zeros((len(frame), 0))]
    for variable in variables:
        column = complete(variable.name, frame[variable.name])
        codes = column.encode(variable, "the levels seen in training")[:, None]
        columns.append(codes == np.arange(1, len(variable.levels)) if variable.levels else codes)
    return np.hstack(columns)


def complete(name: Hashable, series: pd.Series) -> Column:
    """Parse a covariate, and refuse any gap in it."""
    column = Column.parse(name, series)
    if (gaps := column.positions == GAP).any():
        raise ValueError(
            f"The covariate {name!r} is missing in row(s) {listing(series.index[gaps])}. Fill it "
            "in, or leave those rows out with missing_covariates='drop'."
        )
    return column


def _constant(names: Sequence[Hashable] | np.ndarray) -> ValueError:
    return ValueError(f"The covariate {listing(names)} never varies. Leave it out.")


class Memberships(NamedTuple):
    """The columns of groups and of known classes, as nominal variables."""

    group: Item | None = None
    known_class: Item | None = None

    @classmethod
    def of(cls, roles: Mapping[str, pd.DataFrame], weights: np.ndarray) -> "Memberships":
        found = {}
        for role in filter(roles.__contains__, cls._fields):
            ((name, series),) = roles[role].items()
            column = Column.parse(name, series)
            if len(column.answers) < (least := 1 + (role == "group")):
                raise ValueError(
                    f"{role}= needs {least} or more different labels, and column {name!r} has "
                    f"{listing(column.answers) or 'none'}."
                )
            found[role] = infer_item(column, "nominal", None, weights)
        return cls(**found)

    def encode(self, frame: pd.DataFrame | None, n_rows: int) -> dict[str, np.ndarray]:
        """Return each row's position among the labels, by role. An unknown class is -1."""
        found = {}
        for role, item in self._asdict().items():
            if item is None:
                continue
            codes = np.full(n_rows, GAP)
            if frame is not None and item.name in frame:
                codes = Column.parse(item.name, frame[item.name]).encode(item, "the fitted labels")
            if role == "group" and (codes == GAP).any():
                raise ValueError(
                    f"Every row needs a group, but some lack one in column {item.name!r}. Fill it "
                    "in, or leave those rows out."
                )
            found[role] = codes.astype(np.int32)
        return found

    def group_shares(self, frame: pd.DataFrame | None, weights: np.ndarray) -> np.ndarray | None:
        if self.group is None:
            return None
        codes = self.encode(frame, len(weights))["group"]
        totals = np.bincount(codes, weights, len(self.group.levels))
        if empty := [label for label, n in zip(self.group.levels, totals, strict=True) if not n]:
            raise ValueError(f"No row of the group {listing(empty)} has an answer and a weight.")
        return totals / totals.sum()
