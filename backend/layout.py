"""The items and the side data that a program is sized to, and the features of their answers.

The log-probability of a categorical, normal or Poisson answer is linear in a few features of it:
the indicators of its levels, its value, and its square or log factorial. A gap is zero in all.
"""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax.scipy.special import gammaln
from scipy import special

from latentzoo.backend.coding import AnyArray, Coding, cached_indices, scatter
from latentzoo.data.covariates import Covariates, Memberships
from latentzoo.data.items import GAP, Item
from latentzoo.data.nesting import Design, Nested
from latentzoo.data.patterns import Patterns
from latentzoo.data.responses import Responses

Side = dict[str, AnyArray]
"""What is given about each row besides its answers, under the name of the program's argument."""


def level_labels(items: Iterable[Item], first: int = 0) -> list[str]:
    """Return the label "item=level" of each item's levels, from the one numbered `first` on."""
    return [f"{item.name}={level}" for item in items for level in item.levels[first:]]


@dataclass(frozen=True)
class Layout(Coding):
    """A continuous item or a count is *measured*, and has one response, which stands for its value.

    Compiled code reads only the fields that `==` compares, so data with equal layouts share it.

    Attributes:
        is_standardised: Whether the program gets continuous items and covariates standardised.
        units: If they are not standardised, the centre and spread of each measured item.
        n_covariates: The names of the program's tables of covariates, and their widths.
        most_answers: If each row answered few of the items, a bound on how many; otherwise 0.
        n_blocks: The number of values of the argument `block`.
        n_situations: The number of values of `situation`; None unless rows are nested in cases.
        case_size: The approximate number of rows in a case.
        pairs: Items that the model ties together.
        item_models: For each item that varies, how its answer follows the traits.
        item_table: For each item that varies, its covariates or the skills that it needs.
        direct_effects: The effects of covariates on single items, in a form of the model's own.
        n_groups: The number of values of the side data "group".
        n_known: The number of classes that the side data "known_class" name.
        in_waves: Whether a case's rows are a sequence in time.
        case_columns: The columns of the argument `covariates` that are constant within a case.
        time_centre: How far the mean time lies from 0, in standard deviations.
        asked: For "group" and "time", a (label, item) array of whether anybody answered.
        shown_group: The group that results are shown for, once one has been chosen.
        count_scales: The mean and standard deviation of log(1 + count), for starting values.
    """

    kinds: tuple[str, ...]
    _: KW_ONLY
    is_standardised: bool = True
    units: tuple[tuple[float, float], ...] = ()
    n_covariates: tuple[tuple[str, int], ...] = ()
    most_answers: int = 0
    n_blocks: int = 0
    n_situations: int | None = None
    case_size: int = 1
    pairs: tuple[tuple[int, int], ...] = ()
    item_models: tuple[str, ...] = ()
    item_table: tuple[tuple[float, ...], ...] = ()
    direct_effects: tuple[tuple[Any, ...], ...] = ()
    n_groups: int = 0
    n_known: int = 0
    in_waves: bool = False
    case_columns: tuple[int, ...] = ()
    time_centre: float = 0.0
    memberships: Memberships = field(default=Memberships(), compare=False)
    group_shares: Any = field(default=None, compare=False)
    asked: dict[str, np.ndarray] = field(default_factory=dict, compare=False)
    shown_group: int | None = field(default=None, compare=False)
    items: tuple[Item, ...] = field(default=(), compare=False)
    covariates: Covariates | None = field(default=None, compare=False)
    trait_covariates: Covariates | None = field(default=None, compare=False)
    covariate_means: Any = field(default=None, compare=False)
    blocks: tuple = field(default=(), compare=False)
    design: Design | None = field(default=None, compare=False)
    count_scales: Any = field(default=None, compare=False)

    @classmethod
    def of(cls, responses: Responses, on_traits: Any = (), **fields: Any) -> "Layout":
        """Return the layout of the data. Unless a `design` is given, the covariates `on_traits`
        become the program's argument `trait_covariates`, and any others its `covariates`."""
        items = responses.items
        if "covariates" in responses._roles and "design" not in fields:
            frame, weights = responses._roles["covariates"], responses._weights
            others = [name for name in frame if name not in on_traits]
            parts = {"covariates": others, "trait_covariates": list(dict.fromkeys(on_traits))}
            codings = {n: Covariates.of(frame[v], weights) for n, v in parts.items() if v}
            widths = tuple((name, len(coding.labels)) for name, coding in codings.items())
            fields |= codings | {"n_covariates": widths}
        group, known = memberships = Memberships.of(responses._roles, responses._weights)
        fields |= {
            "most_answers": responses._most_answers,
            "memberships": memberships,
            "group_shares": memberships.group_shares(responses._side_columns, responses._weights),
            "n_groups": len(group.levels) if group else 0,
            "n_known": len(known.levels) if known else 0,
        }
        labels = {}
        if fields.get("in_waves") and fields["n_situations"]:
            labels["time"] = fields["design"].situation_codes(responses)
        if group:
            labels["group"] = memberships.encode(responses._side_columns, len(responses))["group"]
        fields["asked"] = {
            dim: np.transpose(
                [np.bincount(codes, ~gaps * responses._weights) > 0 for gaps in responses._gaps()]
            )
            for dim, codes in labels.items()
        }
        pairs = zip(items, responses._columns, strict=True)
        logs = [np.log1p(column) for item, column in pairs if item.kind == "count"]
        scales = np.reshape([[np.nanmean(v), np.nanstd(v) + 0.01] for v in logs], (-1, 2)).T
        sizes, kinds = zip(*((len(item.levels) or 1, item.kind) for item in items), strict=True)
        return cls(sizes, kinds, items=items, count_scales=scales, **fields)

    def in_own_units(self) -> "Layout":
        """Return the layout for a program that takes unstandardised items and covariates."""
        measured = [self.items[place] for place in self.measured]
        units = tuple((item.centre or 0.0, item.spread or 1.0) for item in measured)
        layout = replace(self, is_standardised=False, units=units)
        if self.covariates is None:
            return layout
        plain, means = self.covariates.in_own_units(), self.covariates.centres
        return replace(layout, covariates=plain, covariate_means=means)

    def of_kind(self, *kinds: str) -> np.ndarray:
        return np.flatnonzero(np.isin(self.kinds, kinds))

    @cached_indices
    def continuous(self) -> np.ndarray:
        return self.of_kind("continuous")

    @cached_indices
    def counts(self) -> np.ndarray:
        return self.of_kind("count")

    @cached_indices
    def measured(self) -> np.ndarray:
        return self.of_kind("continuous", "count")

    @cached_property
    def is_measured(self) -> np.ndarray:
        """Return whether each item is continuous or a count."""
        return np.isin(self.kinds, ("continuous", "count"))

    @property
    def is_nested(self) -> bool:
        return self.n_situations is not None

    @property
    def n_patterns(self) -> float:
        return np.inf if self.measured.size else super().n_patterns * max(self.n_blocks, 1)

    def without(self, items: AnyArray) -> "Layout":
        """Return the layout with these items replaced by constant ones."""
        left_out = np.isin(range(len(self.sizes)), items)
        kept = np.flatnonzero(~left_out[self.measured])[: len(self.units)]
        return replace(
            self,
            sizes=tuple(np.where(left_out, 1, self.sizes).tolist()),
            kinds=tuple(np.where(left_out, "binary", self.kinds).tolist()),
            units=tuple(self.units[place] for place in kept),
        )

    # Between the user's answers and the program's. `codes` are (..., item).

    @cached_property
    def standardisation(self) -> np.ndarray:
        """Return the (2, item) centres and spreads from the data's scale to the program's."""
        by_item = [
            (0, 1) if self.units or not it.spread else (it.centre, it.spread) for it in self.items
        ]
        return np.array(by_item, float).T

    def encode(self, codes: AnyArray) -> AnyArray:
        """Standardise continuous items, and recode gaps where the layout makes them a level."""
        if self.continuous.size:
            centres, spreads = self.standardisation
            return (codes - centres.copy()) / spreads.copy()
        if (n_levels := self._levels_besides_gaps) is None:
            return codes
        gaps = np.where(np.array(self.sizes) > n_levels, n_levels, GAP)
        gaps = gaps.astype(np.min_scalar_type(-max(self.sizes)))
        return codes.__array_namespace__().where(codes == GAP, gaps, codes)

    def decode(self, codes: AnyArray) -> AnyArray:
        """Invert `encode`."""
        if self.continuous.size:
            centres, spreads = self.standardisation
            return codes * spreads.copy() + centres.copy()
        if (n_levels := self._levels_besides_gaps) is None:
            return codes
        return codes.__array_namespace__().where(codes < n_levels, codes, GAP)

    def in_user_units(self, expectations: np.ndarray) -> np.ndarray:
        """Convert (..., response) expectations from the program's scale to the data's."""
        centres, spreads = self.standardisation[:, self.item_of]
        return expectations * spreads + centres if self.continuous.size else expectations

    def log_jacobian(self, codes: AnyArray) -> AnyArray:
        """Return the log-Jacobian that puts each row's log-density on the data's scale."""
        items = self.continuous
        return (codes[..., items] == codes[..., items]) @ -np.log(self.standardisation[1, items])

    @property
    def codings(self) -> dict[str, Covariates]:
        """Return the coding of each table of independent rows' covariates, by its argument."""
        found = {"covariates": self.covariates, "trait_covariates": self.trait_covariates}
        return {name: coding for name, coding in found.items() if coding is not None}

    def side_data(self, patterns: Patterns) -> Side:
        side = self.memberships.encode(patterns.columns, len(patterns.weights))
        given = pd.DataFrame() if patterns.columns is None else patterns.columns
        side |= {name: coding.encode(given) for name, coding in self.codings.items()}
        if self.n_blocks:
            unknown = np.full(len(patterns.weights), -1)
            side["block"] = (unknown if patterns.cases is None else patterns.cases).astype(np.int32)
        return side

    @property
    def nesting(self) -> Design:
        assert self.design is not None
        return self.design

    def nest(self, responses: Responses) -> Nested:
        return self.nesting.nest(responses)

    def blank_side(self) -> Side:
        """Return side data for one row: covariates of 0, the first group, and no known class, block
        or situation."""
        labelled = ["block"] * bool(self.n_blocks) + ["situation"] * self.is_nested
        labelled += ["known_class"] * bool(self.n_known)
        side: Side = {name: np.zeros(width) for name, width in self.n_covariates}
        side |= {name: np.array(-1, np.int32) for name in labelled}
        return side | {name: np.array(0, np.int32) for name in ["group"] * bool(self.n_groups)}

    def example_shape(self, n_rows: int) -> tuple[int, ...]:
        """Return (row,), or (case, row of the case), for a table of about `n_rows` rows."""
        size = self.n_situations or 5
        return (max(-(-n_rows // size), 2), size) if self.is_nested else (n_rows,)

    def constant_in_case(self, name: str) -> list[int]:
        """Return the columns of this table of covariates that are constant within a case."""
        whole = range(dict(self.n_covariates)[name]) if name == "class_covariates" else ()
        return list(self.case_columns if name == "covariates" else whole)

    def typical_side(self) -> Side:
        """Return side data for one row whose covariates are at their means."""
        side = {} if self.shown_group is None else {"group": np.array(self.shown_group, np.int32)}
        return side if self.covariate_means is None else side | {"covariates": self.covariate_means}

    def answered(self, codes: AnyArray) -> AnyArray:
        """Return where the `codes` have an answer, and not a gap."""
        if not self.measured.size:
            return codes >= 0
        xp = codes.__array_namespace__()
        return xp.where(self.is_measured, ~xp.isnan(codes), codes >= 0)

    @property
    def stand_ins(self) -> np.ndarray:
        """Return a valid answer to each item, to fill gaps: integers, if no item is continuous."""
        values = np.isin(self.kinds, "count").astype(float if self.continuous.size else np.int32)
        values[self.continuous] = self.scales[0, np.isin(self.measured, self.continuous)]
        return values

    def best_guess(self, expectations: np.ndarray) -> np.ndarray:
        """Return each item's likeliest level or its mean, from (..., response) `expectations`."""
        by_item = self.by_item(expectations, -np.inf)
        means = np.where(np.isin(self.kinds, "count"), by_item[..., 0].round(), by_item[..., 0])
        codes = by_item.argmax(-1)
        return np.where(self.is_measured, means, codes) if self.measured.size else codes

    # The features that the likelihood kernel takes.

    @property
    def scales(self) -> np.ndarray:
        """Return the (2, measured item) centres and spreads that keep the features near 1."""
        return np.reshape(self.units or [(0.0, 1.0)] * len(self.measured), (-1, 2)).T

    @property
    def n_statistics(self) -> int:
        """Return the number of features that depend on which answers were given."""
        return self.n_logits + 2 * len(self.measured)

    def features(self, codes: AnyArray, gaps: bool) -> AnyArray:
        """Return the (row, feature) matrix. It holds the sufficient statistics, then indicators of
        the answered items if there may be `gaps`, and last a column of ones."""
        xp, measured = codes.__array_namespace__(), self.measured
        parts = [codes[:, self.item_of[self.others]] == self.level_of[self.others]]
        if measured.size:
            values = xp.nan_to_num((codes[:, measured] - self.scales[0]) / self.scales[1])
            seconds = values**2
            if self.counts.size:
                factorials = (special.gammaln if xp is np else gammaln)(xp.abs(values) + 1)
                seconds = xp.where(np.isin(measured, self.counts), -factorials, seconds)
            parts += [values, seconds]
        if gaps:
            parts.append(self.answered(codes)[:, np.append(self.varying, measured)])
        features = xp.concat([*parts, xp.ones((len(codes), 1), bool)], axis=1)
        return features if measured.size else features.astype(np.uint8)

    def split(self, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Split `features` into the sufficient statistics and the indicators of answered items.
        Without gaps, the column of ones is the indicator for every item."""
        statistics, rest = features[..., : self.n_statistics], features[..., self.n_statistics :]
        return statistics, rest if rest.shape[-1] == 1 else rest[..., :-1]

    def with_constants(self, values: AnyArray, fill: float = 0.0) -> AnyArray:
        """Expand (..., varying item) `values` to all items, with `fill` for the constant ones."""
        return scatter(values, self.varying, len(self.sizes), fill)

    @cached_property
    def _levels_besides_gaps(self) -> np.ndarray | None:
        """Return each item's number of levels excluding a level for gaps; None if none has one."""
        n_levels = tuple(len(item.levels) or 1 for item in self.items)
        return None if n_levels == self.sizes else np.array(n_levels, np.int32)
