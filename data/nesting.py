"""Rows nested in cases, with their situations and covariates."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentzoo.data.cases import UNKNOWN, Cases, label_codes
from latentzoo.data.covariates import Covariates, Memberships
from latentzoo.data.messages import listing
from latentzoo.data.patterns import collapse
from latentzoo.data.responses import Responses
from latentzoo.data.units import Units
from latentzoo.data.waves import wave_labels


class Nested(NamedTuple):
    """Rows sorted by case and then situation, so that the user's order cannot matter."""

    codes: np.ndarray  # (row, item)
    cases: np.ndarray  # (row,)
    situations: np.ndarray  # (row,), UNKNOWN where there is none
    state_covariates: np.ndarray  # (row, column)
    mean_covariates: np.ndarray  # (row, column)
    source: np.ndarray  # (row,): its position in the user's table
    class_covariates: np.ndarray  # (case, column)
    weights: np.ndarray  # (case,)
    labels: pd.Index  # (case,)
    within: np.ndarray | None  # (row,): its weight within its case
    given: dict[str, np.ndarray]  # (row, ...): any other side data

    @property
    def side(self) -> dict[str, np.ndarray]:
        """Return the side data that vary within a case, keyed by the program's argument names."""
        covariates = {name: getattr(self, name) for name in ("state_covariates", "mean_covariates")}
        return {"situation": self.situations.astype(np.int32)} | covariates | self.given

    @property
    def case_side(self) -> dict[str, np.ndarray]:
        """Return each case's side data: its class covariates, and `given` at its first row."""
        firsts = {name: values[self.firsts] for name, values in self.given.items()}
        return {"class_covariates": self.class_covariates} | firsts

    @property
    def sizes(self) -> np.ndarray:
        """Return the number of rows in each case."""
        return np.bincount(self.cases)

    @property
    def firsts(self) -> np.ndarray:
        """Return the first row of each case."""
        return self.cases.searchsorted(np.arange(len(self.weights)))

    @property
    def appearance(self) -> np.ndarray:
        """Return the cases' positions, in order of first appearance in the user's table."""
        return np.argsort(np.minimum.reduceat(self.source, self.firsts))

    def unsorted(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Put values for each row back in the user's order."""
        return values.take(np.argsort(self.source), axis)

    def take(self, cases: np.ndarray) -> "Nested":
        """Return the data of these cases, which may repeat, in this order."""
        sizes = self.sizes[cases]
        shifts = self.firsts[cases] - (np.cumsum(sizes) - sizes)
        rows = np.repeat(shifts, sizes) + np.arange(sizes.sum())
        return Nested(
            self.codes[rows],
            np.repeat(np.arange(len(cases)), sizes),
            self.situations[rows],
            self.state_covariates[rows],
            self.mean_covariates[rows],
            self.source[rows],
            self.class_covariates[cases],
            self.weights[cases],
            self.labels[cases],
            None if self.within is None else self.within[rows],
            {name: values[rows] for name, values in self.given.items()},
        )

    def rows_apart(self) -> "Nested":
        """Return the data with each row as a case of its own."""
        return self._replace(
            cases=np.arange(len(self.cases)),
            class_covariates=self.class_covariates[self.cases],
            weights=self.weights[self.cases],
            labels=self.labels[self.cases],
            within=None,
        )

    def units(self, responses: Responses) -> Units:
        """Return the cases as `Units`, with weights and survey design, in the user's order."""
        order, kind, design, effect = self.appearance, responses._weighting.kind, [], 1.0
        for column in responses._design:
            if column is not None:
                by_case = column.iloc[self.source].groupby(self.cases)
                _refuse_variation(
                    self.labels[by_case.nunique() > 1],
                    f"The labels in column {column.name!r}",
                    "A case must lie within one stratum and one cluster.",
                )
                column = by_case.first().iloc[order]
            design.append(column)
        if self.within is not None and kind == "survey":
            effect = float(np.average(self.within, weights=responses._weights[self.source]))
        labels, weights = self.labels[order], self.weights[order]
        return Units("case", labels, weights, order, kind, design[0], design[1], effect)


class Design(NamedTuple):
    """The coding of nested data, as learnt in training: the situations and the covariates."""

    situations: pd.Index  # empty if the model makes no use of them
    for_classes: Covariates
    for_states: Covariates
    for_means: Covariates
    others: dict[str, Covariates]  # by the name of the program's argument
    memberships: Memberships
    in_waves: bool  # whether the situations are times, in their order
    by_first_wave: bool = False  # whether class covariates may vary, and the first wave's are used

    @classmethod
    def of(
        cls,
        responses: Responses,
        covariates: Sequence[Sequence[Hashable]],
        situated: bool,
        in_waves: bool = False,
        /,
        **others: Sequence[Hashable],
    ) -> "Design":
        """Learn the design from training data.

        Args:
            covariates: Three lists of names: the covariates of the classes, states and means.
            situated: Whether the model makes use of the situations.
            **others: The columns of any further arguments of the program.
        """
        cases, _ = _labelled(responses, "case")
        weights, situations = responses._weights, pd.Index([])
        if in_waves:
            _labelled(responses, _situation_role(responses))
        if situated and (role := _situation_role(responses)) in responses._roles:
            column = responses._roles[role].iloc[:, 0]
            situations = wave_labels(column) if in_waves else Cases.of(column, weights > 0).labels
        frame, counts = _covariates(responses), np.bincount(cases, weights > 0).clip(1)
        of_classes, of_states, of_means = (frame[list(names)] for names in covariates)
        return cls(
            situations if len(situations) > 1 else pd.Index([]),
            Covariates.of(of_classes, weights / counts[cases]),
            Covariates.of(of_states, weights),
            Covariates.of(of_means, weights),
            {
                name: Covariates.of(frame[list(names)], weights)
                for name, names in others.items()
                if names
            },
            Memberships.of(responses._roles, weights),
            in_waves,
        )

    def nest(self, responses: Responses) -> Nested:
        """Sort and encode training or new data as `Nested`, or raise an error naming bad rows."""
        cases, labels = _labelled(responses, "case")
        role, situations = _situation_role(responses), self.situation_codes(responses)
        if role in responses._roles and (role == "situation" or len(self.situations)):
            within, _ = _labelled(responses, role)
            _refuse_repeats(responses, role, cases * (within.max() + 1) + within)
            within = situations if self.in_waves and len(self.situations) else within
        else:
            within = collapse(responses._codes, responses._weights).of_row
            if self.in_waves:
                within = within + len(within) * _labelled(responses, role)[0]
        frame = _covariates(responses)
        of_states, of_means = self.for_states.encode(frame), self.for_means.encode(frame)
        given = {name: coding.encode(frame) for name, coding in self.others.items()}
        order = np.lexsort([*np.hstack([of_states, of_means, *given.values()]).T, within, cases])
        firsts = order[cases[order].searchsorted(np.arange(len(labels)))]

        def of_cases(values: np.ndarray, what: str, advice: str) -> np.ndarray:
            varies = (values != values[firsts][cases]).reshape(len(cases), -1).any(1)
            _refuse_variation(labels[np.unique(cases[varies])], what, advice)
            return values[firsts]

        weighting = responses._weighting
        weights = of_cases(
            weighting.values,
            "The weights",
            "Give each case one weight. For weights at both levels, name the cases' in "
            "case_weights= and those within a case in weights=.",
        )
        weights = weights * (np.bincount(cases, responses._weights) > 0)
        if weighting.kind == "survey" and weights.any():
            weights = weights * (np.count_nonzero(weights) / weights.sum())
        of_classes = self.for_classes.encode(frame)
        if not self.by_first_wave:
            settings = "state_covariates= or mean_covariates="
            settings = "outcome_covariates=" if self.in_waves else settings
            of_cases(
                of_classes,
                f"The covariates of class membership ({listing(self.for_classes.names)})",
                f"Name one that varies in the model's {settings}.",
            )
        for name, codes in self.memberships.encode(responses._side_columns, len(cases)).items():
            known = pd.Series(codes).groupby(cases).transform("max").to_numpy()
            advice = f"A case has one {name.removeprefix('known_')}."
            given[name] = of_cases(
                np.where(codes < 0, known, codes), f"The labels of {name}=", advice
            )[cases]
        return Nested(
            codes=responses._codes[order],
            cases=cases[order],
            situations=situations[order],
            state_covariates=of_states[order],
            mean_covariates=of_means[order],
            source=order,
            class_covariates=of_classes[firsts],
            weights=weights,
            labels=labels,
            within=None if weighting.within is None else weighting.within[order],
            given={name: values[order] for name, values in given.items()},
        )

    def check_waves(self, responses: Responses) -> None:
        """Refuse times that do not mark waves which the cases share."""
        n_waves, cases = len(self.situations), responses._roles["case"].iloc[:, 0]
        if not 1 < n_waves <= 20 * cases.value_counts().max():
            raise ValueError(
                f"The times must mark two or more waves that the cases share, and there are "
                f"{n_waves or 1:,} different ones. Number the waves."
            )

    def unseen_waves(self, responses: Responses) -> pd.Index:
        """Return the waves in new data that training never had, in order."""
        table = responses._roles.get(_situation_role(responses))
        if table is None or not len(self.situations):
            return self.situations[:0]
        column = table.iloc[:, 0].dropna()
        return wave_labels(column[label_codes(self.situations, column) == UNKNOWN])

    def situation_codes(self, responses: Responses) -> np.ndarray:
        if not len(self.situations):
            return np.full(len(responses), UNKNOWN)
        if (role := _situation_role(responses)) not in responses._roles:
            raise ValueError("The data lack the column of situations or times that this fit needs.")
        column = responses._roles[role].iloc[:, 0]
        codes = label_codes(self.situations, column)
        if (unseen := (codes == UNKNOWN) & ((responses._weights > 0) | self.in_waves)).any():
            raise ValueError(
                f"Column {column.name!r} holds {listing(column[unseen].unique())}, which is not "
                f"among the {role}s seen in training ({listing(self.situations, 10)})."
            )
        return codes


def _refuse_variation(cases: pd.Index, what: str, advice: str) -> None:
    if len(cases):
        raise ValueError(
            f"{what} must be the same in all rows of a case, but differ within case "
            f"{listing(cases)}. {advice}"
        )


def _covariates(responses: Responses) -> pd.DataFrame:
    """Return the covariates, along with the times or situations, which may be covariates too."""
    frames = [responses._roles.get(role) for role in ("covariates", "time", "situation")]
    frames = [table.reset_index(drop=True) for table in frames if table is not None]
    empty = pd.DataFrame(index=range(len(responses)))
    return pd.concat([empty, *frames], axis=1).set_axis(responses.index)


def _situation_role(responses: Responses) -> str:
    roles = responses._roles
    return "time" if "time" in roles and "situation" not in roles else "situation"


def _labelled(responses: Responses, role: str) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the sorted labels of the `role`, and those labels."""
    if role not in responses._roles:
        raise ValueError(
            f"The model needs to know each row's {role}. Pass lz.Responses(frame, {role}='column') "
            f"(--{role} on the command line), or an array of cases by situations by attributes."
        )
    column = responses._roles[role].iloc[:, 0]
    codes, labels = pd.factorize(column, sort=True)
    blank = [isinstance(label, str) and not label.strip() for label in labels]
    if (unlabelled := np.array([*blank, True])[codes]).any():
        raise ValueError(
            f"The {role} column {column.name!r} is empty in row(s) "
            f"{listing(responses.index[unlabelled])}. Give each row a {role}, or remove it."
        )
    return codes, labels.rename(column.name)


def _refuse_repeats(responses: Responses, role: str, keys: np.ndarray) -> None:
    if (repeated := pd.Series(keys).duplicated(keep=False).to_numpy()).any():
        first = repeated.argmax()
        case, situation = (responses._roles[name].iloc[first] for name in ("case", role))
        raise ValueError(
            f"Case {listing(case)} has the {role} {listing(situation)} more than once, in rows "
            f"{listing(responses.index[keys == keys[first]])} ({repeated.sum():,} rows are repeats "
            "in all). Keep one row for each"
            + (", or leave out situation= if the rows are alike." if role == "situation" else ".")
        )
