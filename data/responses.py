"""`Responses`: a table of answers with its items described and encoded."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from html import escape
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data import waves
from latentzoo.data.cases import Cases
from latentzoo.data.covariates import coding_of, with_gaps, with_text_as_levels
from latentzoo.data.formulas import Formula, is_formula, named_columns
from latentzoo.data.frames import as_frame, as_names, column_names, in_order, is_cube, unfold
from latentzoo.data.gaps import likely_gaps, undeclared_gaps
from latentzoo.data.items import GAP, Column, Item, Kind, infer_item, likely_scores, spelling
from latentzoo.data.long import skipped_scores, widened
from latentzoo.data.messages import listing, warn
from latentzoo.data.patterns import Patterns, collapse
from latentzoo.data.roles import (
    DESIGN_ROLES,
    Names,
    checked_labels,
    idle_codes,
    item_names,
    missing_codes,
    read_weights,
    unweighted_answers,
)
from latentzoo.data.units import Units
from latentzoo.data.weights import Weighting, WeightKind

WEIGHT_ROLES = ("weights", "case_weights")
SIDE_ROLES = ("covariates", "group", "known_class")

_ONE_COLUMN = (*WEIGHT_ROLES, *DESIGN_ROLES, "case", "situation", "group", "known_class", "time")
_LONG = 100_000  # above this many rows, it saves time to parse the columns on threads
_MANY_ITEMS = 128  # with fewer, it saves no time to store only the answers that were given
_MOST_LABELLED = 2000  # the most items in the HTML table, when it lists their question texts


class Responses:
    """A table of answers, with each item's type and levels.

    No row is dropped unasked: a missing answer only leaves its item out of that row's likelihood.
    A row without any answer gets predictions, but counts in no sample size.
    Print the object to see what was inferred.

    Args:
        frame: A pandas or polars DataFrame, a 2-D array, or a NumPy or xarray array of cases by
            situations by attributes, which becomes a long table with `case` and `situation`.
        items: The columns to model. By default, every column without another role.
        ordinal: Ordered items: their names, or a mapping from name to levels in order.
        nominal: Unordered items.
        continuous: Items that are measurements.
        counts: Items that are counts.
        missing: Codes that stand for a gap, such as 99; or a mapping from column to its codes.
            An answer that looks like such a code brings a warning, unless its item is declared
            nominal, has declared levels, or is mapped to no codes.
        weights: The column of row weights.
        weight_kind: "frequency" weights count rows. "survey" weights are scaled to sum to the
            number of rows with an answer and a weight. By default they are frequencies if nearly
            all are whole numbers, unless there are `strata`, `cluster` or `case_weights`.
        covariates: Columns that explain the latent variables: by default, class membership. Or a
            formula of columns, such as "~ party * age" or "~ bs(age, df=4) + C(region)".
        missing_covariates: For rows that lack one: "error" names them when a model is fitted, and
            "drop" leaves them out with a warning.
        case: The column that groups rows: the cases of `HierarchicalMixture` or `MCLT`'s blocks.
        situation: The column that tells a case's rows apart.
        strata: The column of a survey's strata.
        cluster: The column of its primary sampling units, which are taken as drawn with replacement
            within each stratum.
        case_weights: The column of the cases' weights in a multilevel table. `weights` are then
            those of rows within their case, and are scaled to sum to its number of rows.
        group: The column of groups to compare. The first, in sorted order or that of a pandas
            Categorical, is the reference.
        known_class: The column of the rows' classes, with gaps where they are unknown.
        time: For a long table, the column of times, beside `case`. For a wide one, a mapping from
            each time to its column, to its columns in the order of the items, or to
            {item: column}; or a list with the time of each column. It then becomes a long table.
        item_labels: A mapping from items to their question texts, for plots and the report.

    Example:
        >>> lz.Responses(votes.assign(party=party), covariates=["party"]).describe()
    """

    _formula: Formula | None = None  # with one, the role "covariates" has the columns that it made
    _is_long = False  # whether the table had a line for each answer, so that any item may be absent

    def __init__(
        self,
        frame: Any,
        *,
        items: Names | None = None,
        ordinal: Names | Mapping[Hashable, Sequence[Any]] = (),
        nominal: Names = (),
        continuous: Names = (),
        counts: Names = (),
        missing: Any = (),
        weights: Hashable | None = None,
        weight_kind: WeightKind | None = None,
        covariates: Names = (),
        missing_covariates: str = "error",
        case: Hashable | None = None,
        situation: Hashable | None = None,
        strata: Hashable | None = None,
        cluster: Hashable | None = None,
        case_weights: Hashable | None = None,
        group: Hashable | None = None,
        known_class: Hashable | None = None,
        time: Any = None,
        item_labels: Mapping[Hashable, str] | None = None,
    ) -> None:
        if is_cube(frame):
            frame, case, situation = unfold(frame, case, situation)
        frame = as_frame(frame)
        formula = str(covariates) if is_formula(covariates, frame) else None
        covariates = named_columns(covariates, frame)
        single = {"weights": weights, "case_weights": case_weights, "strata": strata}
        single |= {"cluster": cluster, "case": case, "situation": situation}
        single |= {"group": group, "known_class": known_class, "time": time}
        labels = checked_labels(item_labels)
        settled = set()  # the items that are said to have no codes for a gap
        if isinstance(missing, Mapping):
            settled = {name for name, codes in missing.items() if not as_names(codes)}
        self._wide: waves.Wide = ()
        # The codes for a gap in a wide table's columns, the covariates and the known classes.
        self._own_codes: dict[Hashable, tuple] = {}
        if isinstance(missing, Mapping) and (waves.is_wide(time) or known_class is not None):
            own = {name: codes for name, codes in missing.items() if name in frame}
            self._own_codes = missing_codes(frame, list(own), own)
        if waves.is_wide(time):
            frame, wide, single = waves.as_long(frame, items, single, covariates, self._own_codes)
            self._wide, item_of, items = wide, waves.items_by_column(wide), None
            ordinal, nominal, continuous, counts = (
                waves.as_items(wide, names) for names in (ordinal, nominal, continuous, counts)
            )
            labels = waves.item_labels(wide, labels)
            settled |= {item for column, item in item_of.items() if column in settled}
            if isinstance(missing, Mapping):  # the wide columns' codes are gaps by now
                missing = {name: codes for name, codes in missing.items() if name not in item_of}
        column_names(frame, "item_labels=", labels)
        kinds: dict[Kind, list[Hashable]] = {
            "ordinal": column_names(frame, "ordinal=", ordinal),
            "nominal": column_names(frame, "nominal=", nominal),
            "continuous": column_names(frame, "continuous=", continuous),
            "count": column_names(frame, "counts=", counts),
        }
        roles = {
            role: column_names(frame, f"{role}=", None if name is None else [name])
            for role, name in single.items()
        }
        roles["covariates"] = column_names(frame, "covariates=", covariates)
        if missing_covariates == "drop" and not roles["covariates"]:
            warn("missing_covariates='drop' has no effect, since there are no covariates=.")
        names = item_names(frame, items, kinds, roles)
        self._declared = declared = {name: kind for kind, group in kinds.items() for name in group}
        named = missing_codes(
            frame, roles["covariates"], missing if isinstance(missing, Mapping) else ()
        )
        self._own_codes |= {name: codes for name, codes in named.items() if codes}
        frame, dropped = with_gaps(frame, named, missing_covariates)
        orders = ordinal if isinstance(ordinal, Mapping) else {}

        self._index = frame.index.copy()
        self._roles = {role: frame[group].copy() for role, group in roles.items() if group}
        self._missing = missing_codes(frame, names, missing)
        self._mask_unknown(self._roles)
        weighting, self._input_notes = read_weights(frame, roles, weight_kind)
        self._input_notes += idle_codes(frame, roles, missing)
        if roles["covariates"]:
            self._roles["covariates"], notes = with_text_as_levels(self._roles["covariates"])
            self._input_notes += notes
            if formula:
                self._formula, self._roles["covariates"] = Formula.learn(
                    formula, self._roles["covariates"], weighting.of_rows
                )
        described, self._columns, suspects = [], [], []
        self._file_notes: list[str] = []
        raw = [(name, frame[name], self._missing[name]) for name in names]
        for column in in_order(lambda given: Column.parse(*given), raw, len(frame) > _LONG):
            name = column.name
            if not column.answers:
                continue
            item = infer_item(column, declared.get(name), orders.get(name), weighting.of_rows)
            if item.categorical and (idle := unweighted_answers(column, weighting.of_rows)):
                self._missing[name] += idle
                column = Column.parse(name, frame[name], self._missing[name])
                item = infer_item(column, declared.get(name), orders.get(name), weighting.of_rows)
                self._input_notes.append(
                    f"Only rows of weight 0 chose {listing(idle)} for {name!r}, so that is a gap."
                )
            described.append(item)
            has_levels = column.ordered or orders.get(name) is not None
            if not (has_levels or name in settled or declared.get(name) == "nominal"):
                suspects.append((name, likely_gaps(column, item.kind == "count")))
            self._columns.append(column.encode(item, "its declared levels"))
        self._items = tuple(described)
        self._labels = {item.name: labels[item.name] for item in described if labels.get(item.name)}
        self._input_notes += undeclared_gaps(suspects) + likely_scores(described)
        if len(dropped):
            note = f"Left out {len(dropped):,} row(s) that lack a covariate: {listing(dropped)}."
            self._input_notes.append(note)
        if not self._items:
            raise ValueError(f"No item has any answer: {listing(names)} are empty.")
        cases = pd.factorize(frame[single["case"]])[0] if roles["case"] else None
        self._weighting = weighting.scaled(self._answered, cases)
        self._cases: Cases | None = None
        if roles["case"]:
            self._set_role("case", self._roles["case"])
        if strata is not None or cluster is not None:
            _ = self._units.primary  # checks the design
        for note in self._notes:
            warn(note)

    @classmethod
    def from_long(
        cls,
        frame: Any,
        *,
        row: Names = "id",
        item: Hashable = "item",
        response: Hashable = "resp",
        **options: Any,
    ) -> "Responses":
        """Read a table that has a line for each answer, as testing platforms export them.

        Rows and items come in the order of their first lines, unless the items are an ordered
        Categorical. An item without a line is a gap, and two answers to one item are an error.

        Args:
            frame: A pandas or polars DataFrame. Columns that no argument names are left out.
            row: The column that tells who answered; or several, such as a person and a wave.
            item: The column of the items' names.
            response: The column of answers. An ordered Categorical makes every item ordinal.
            **options: The arguments of `Responses`. Covariates, weights and the other columns that
                they name must be the same in all the lines of a row. In a type or in `missing`, the
                name of the `response` stands for every item.

        Returns:
            The `Responses`, with the values of `row` as their index.

        Example:
            >>> long = votes.reset_index(names="member").melt("member", var_name="bill")
            >>> lz.Responses.from_long(long, row="member", item="bill", response="value")
        """
        frame = as_frame(frame)
        roles = {role: options.get(role) for role in _ONE_COLUMN}
        roles["covariates"] = named_columns(options.get("covariates"), frame)
        others = [name for role in roles for name in column_names(frame, f"{role}=", roles[role])]
        wide = widened(frame, row, item, response, others := list(dict.fromkeys(others)))
        items = as_names(options.get("items")) or list(wide)[len(others) :]
        for name in options.keys() & {"ordinal", "nominal", "continuous", "counts", "missing"}:
            if isinstance(given := options[name], Mapping) and response in given:
                rest = {key: value for key, value in given.items() if key != response}
                options[name] = dict.fromkeys(items, given[response]) | rest
            elif as_names(given) == (response,):
                options[name] = items
        (self := cls(wide, **options))._is_long = True
        for note in skipped_scores(self._items, response):
            self._input_notes.append(note)
            warn(note)
        return self

    @staticmethod
    def _restore(
        items: Sequence[Item],
        codes: np.ndarray,
        index: pd.Index,
        weighting: Weighting,
        missing: dict[Hashable, tuple[Any, ...]],
        roles: dict[str, pd.DataFrame] | None = None,
        cases: Cases | None = None,
        wide: waves.Wide = (),
        own_codes: Mapping[Hashable, tuple] | None = None,
    ) -> "Responses":
        """Assemble answers that are already encoded."""
        self = Responses.__new__(Responses)
        self._items, self._index, self._declared = tuple(items), index, {}
        self._columns = [
            column.astype(np.min_scalar_type(-len(item.levels) - 1)) if item.categorical else column
            for item, column in zip(items, codes.T, strict=True)
        ]
        self._weighting, self._input_notes, self._missing = weighting, [], missing
        self._roles, self._cases, self._wide = roles or {}, cases, wide
        self._own_codes, self._labels, self._file_notes = dict(own_codes or {}), {}, []
        return self

    def _mask_unknown(self, roles: dict[str, pd.DataFrame]) -> None:
        """Turn blanks and missing codes in the column of known classes into gaps, in place."""
        for name, labels in roles.get("known_class", pd.DataFrame()).items():
            gaps = Column.parse(name, labels, self._own_codes.get(name, ())).positions == GAP
            roles["known_class"] = labels.mask(gaps).to_frame()

    def _set_role(self, role: str, columns: pd.DataFrame) -> None:
        self._roles[role] = columns
        if role == "case":
            self._cases = Cases.of(columns.iloc[:, 0], self._weights > 0)

    def _with(self, codes: np.ndarray | None = None, **weighting: Any) -> "Responses":
        """Return a copy with other answer `codes`, or with other fields in its `Weighting`."""
        codes = self._codes if codes is None else codes
        rest = self._weighting._replace(**weighting), self._missing, self._roles, self._cases
        changed = self._restore(self._items, codes, self._index, *rest, self._wide, self._own_codes)
        changed._declared, changed._input_notes = self._declared, self._input_notes
        changed._labels, changed._file_notes = self._labels, self._file_notes
        changed._formula = self._formula
        return changed

    def _repeated(self, rows: np.ndarray, weights: np.ndarray) -> "Responses":
        """Return these rows, which may recur, with new `weights`."""
        roles = {role: frame.iloc[rows] for role, frame in self._roles.items() if role != "weights"}
        cases = self._cases and self._cases.like(roles["case"].iloc[:, 0])
        weighting = self._weighting._replace(values=weights, within=None)
        codes, index = self._codes[rows], self._index[rows]
        chosen = self._restore(self._items, codes, index, weighting, self._missing, roles, cases)
        chosen._labels, chosen._own_codes = self._labels, self._own_codes
        if formula := self._formula:
            chosen._formula = formula._replace(variables=formula.variables.iloc[rows])
        return chosen

    def _apply_formula(self, text: str, state: dict[str, Any]) -> None:
        """Replace the covariates by the columns that a trained formula makes of them."""
        given = self._roles.get("covariates", pd.DataFrame())
        self._formula, self._roles["covariates"] = Formula.apply(text, state, given)

    @property
    def _given_roles(self) -> dict[str, pd.DataFrame]:
        """Return the columns of each role as the user gave them, before any formula."""
        return self._roles | ({"covariates": self._formula.variables} if self._formula else {})

    @property
    def items(self) -> tuple[Item, ...]:
        """Each item's `name`, `kind` and `levels`, in column order."""
        return self._items

    @property
    def item_labels(self) -> dict[Hashable, str]:
        """The question text of each item that has one."""
        return dict(self._labels)

    @property
    def index(self) -> pd.Index:
        """Return the labels of the rows."""
        return self._index

    @property
    def weights(self) -> pd.Series:
        """The weight that each row carries in the likelihood."""
        return pd.Series(self._weighting.of_rows, index=self._index, name="weight", copy=True)

    @property
    def sample_size(self) -> float:
        """The sum of the weights of the rows with an answer: the N of BIC, unless the model counts
        cases."""
        return float(self._weights.sum())

    def to_frame(self) -> pd.DataFrame:
        """The items' answers as a DataFrame."""
        return self._decode(self._columns, self._index)

    def describe(self) -> pd.DataFrame:
        """One row per item: its type, its levels in order, its number of gaps, and any label."""
        table = pd.DataFrame(
            {
                "type": [item.kind for item in self._items],
                "levels": [", ".join(map(str, item.levels)) for item in self._items],
                "gaps": self._gap_counts,
            },
            index=self._item_index,
        )
        if self._labels:
            table["label"] = [self._labels.get(item.name, "") for item in self._items]
        return table

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        table = self.describe().to_string(max_rows=60, max_colwidth=60)
        return "\n".join([self._headline, table, *self._printed_notes])

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            table = self.describe().to_html(max_rows=_MOST_LABELLED if self._labels else 60)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self._printed_notes)
        return f"<p>{escape(self._headline)}</p>{table}" + f"<ul>{notes}</ul>" * bool(notes)

    @property
    def _is_complex_sample(self) -> bool:
        """Whether the rows have survey weights, strata or clusters."""
        return self._weighting.kind == "survey" or any(c is not None for c in self._design)

    @property
    def _printed_notes(self) -> list[str]:
        """Return the notes on skipped content, codes for gaps, covariates' coding and warnings."""
        codes = dict.fromkeys(chain(*self._missing.values(), *self._own_codes.values()))
        declared = [f"Codes for a gap: {listing(codes, 12)}."] if codes else []
        covariates = self._given_roles.get("covariates", pd.DataFrame()).items()
        codings = [coding_of(name, column, self._weights) for name, column in covariates]
        if (formula := self._formula) and formula.terms:
            codings = [f"The formula {formula.text!r} has the terms {listing(formula.terms, 20)}."]
        return [*self._file_notes, *declared, *codings, *self._notes]

    def _caption(self, name: Hashable) -> Any:
        """Return an item's caption in plots: its name, with any question text."""
        label = self._labels.get(name)
        if label is None:
            return name
        return label if label.endswith(f" - {name}") else f"{name}: {label}"

    @property
    def _headline(self) -> str:
        parts = [f"Responses: {len(self):,} rows, {len(self._items):,} items"]
        if self._n_empty:
            parts.append(f"{self._n_empty:,} row(s) without an answer")
        if self._weighting.kind:
            parts.append(f"{self._weighting.kind} weights that sum to {self.sample_size:,.6g}")
        parts += [
            f"{role} {listing(frame)}" for role, frame in self._roles.items() if role != "weights"
        ]
        return "; ".join(parts)

    @property
    def _item_index(self) -> pd.Index:
        return pd.Index([item.name for item in self._items], name="item", tupleize_cols=False)

    def _chosen(self, items: Names | None) -> np.ndarray:
        """Return a mask of the items that an `items=` argument names. None selects all."""
        names = self._item_index
        if items is None:
            return np.ones(len(names), bool)
        return names.isin(column_names(pd.DataFrame(columns=names), "items=", items))

    @cached_property
    def _units(self) -> Units:
        places, kind = self._patterns.of_row, self._weighting.kind
        return Units("row", self._index, self._weights, places, kind, *self._design)

    @property
    def _design(self) -> tuple[pd.Series | None, pd.Series | None]:
        """Return the columns of strata and of clusters."""
        strata, clusters = (
            self._roles[role].iloc[:, 0] if role in self._roles else None for role in DESIGN_ROLES
        )
        return strata, clusters

    @cached_property
    def _weights(self) -> np.ndarray:
        """Return each row's weight, which is 0 for a row without an answer."""
        return self._weighting.of_rows * (self._answered | self._weighting.counts_empty_rows)

    @cached_property
    def _codes(self) -> np.ndarray:
        """Return the (row, item) answers. A categorical one is its position among the levels, with
        `GAP` for a gap; a numeric one is its value, with NaN for a gap."""
        return np.stack(self._columns).T

    def _extremes(self, place: int) -> tuple[float, float]:
        """Return the least and the greatest value of a continuous item or a count."""
        return np.nanmin(self._columns[place]), np.nanmax(self._columns[place])

    def _gaps(self) -> Iterator[np.ndarray]:
        """Yield, for each item, which rows have a gap."""
        for item, codes in zip(self._items, self._columns, strict=True):
            yield codes == GAP if item.categorical else np.isnan(codes)

    @property
    def _gap_counts(self) -> np.ndarray:
        return np.array([gaps.sum() for gaps in self._gaps()])

    @cached_property
    def _answered(self) -> np.ndarray:
        """Return whether each row has any answer."""
        return ~reduce(np.logical_and, self._gaps())

    @cached_property
    def _most_answers(self) -> int:
        """Return a power of two that no row's number of answers exceeds, if the items are
        categorical and at least four times as many. Otherwise return 0."""
        if len(self._items) < _MANY_ITEMS or not all(item.categorical for item in self._items):
            return 0
        most = 2 ** int(np.max(sum(~gaps for gaps in self._gaps())) - 1).bit_length()
        return most if 4 * most <= len(self._items) else 0

    @cached_property
    def _n_empty(self) -> int:
        return int(np.count_nonzero(~self._answered))

    @property
    def _rows(self) -> Patterns:
        """Return every row as a pattern of its own."""
        cases, order = self._cases.codes if self._cases else None, np.arange(len(self))
        return Patterns(self._codes, self._weighting.of_rows, order, cases, self._side_columns)

    @property
    def _side_columns(self) -> pd.DataFrame | None:
        """Return the columns of covariates, groups and known classes, or None without any."""
        frames = [
            self._roles[role].reset_index(drop=True) for role in SIDE_ROLES if role in self._roles
        ]
        return pd.concat(frames, axis=1) if frames else None

    @cached_property
    def _patterns(self) -> Patterns:
        cases = self._cases.codes if self._cases else None
        return collapse(self._codes, self._weights, cases, self._side_columns)

    @cached_property
    def _notes(self) -> list[str]:
        """Return the warnings about how the table was read."""
        notes = list(self._input_notes)
        if self._unanswered:
            notes.append(f"Left out, because nobody answered: {listing(self._unanswered)}.")
        for item, column in zip(self._items, self._columns, strict=True):
            if item.kind == "ordinal":
                counts = np.bincount(column[column != GAP], minlength=len(item.levels))
                if unused := [item.levels[code] for code in np.flatnonzero(counts == 0)]:
                    notes.append(f"Nobody chose the level {listing(unused)} of {item.name!r}.")
            spellings = Counter(map(spelling, item.levels))
            if twins := [level for level in item.levels if spellings[spelling(level)] > 1]:
                notes.append(
                    f"The levels {listing(twins)} of {item.name!r} differ only in case or form, "
                    "and are taken as different answers. Recode them if they are one."
                )
        return notes

    @property
    def _unanswered(self) -> list[Hashable]:
        """Return the columns that were meant as items, but hold no answer."""
        answered = {item.name for item in self._items}
        return [name for name in self._missing if name not in answered]

    def _decode(self, columns: Iterable[np.ndarray], index: pd.Index) -> pd.DataFrame:
        """Turn columns of codes back into the user's labels."""
        decoded = [
            pd.Series(item.levels).reindex(column.astype(int)).array if item.categorical else column
            for item, column in zip(self._items, columns, strict=True)
        ]
        frame = pd.DataFrame(dict(enumerate(decoded)))
        return frame.set_axis(index).set_axis(self._item_index.rename(None), axis=1)


def as_responses(data: Any) -> Responses:
    """Pass `Responses` through, and infer them from any other table."""
    return data if isinstance(data, Responses) else Responses(data)
