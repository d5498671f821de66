"""Local dependence in LCA: associated pairs of items, and direct effects of covariates."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend.coding import IMPOSSIBLE, at_least, scatter
from latentzoo.backend.layout import Layout
from latentzoo.data.messages import listing
from latentzoo.data.responses import Responses
from latentzoo.data.settings import check_apart, check_covariates, item_places

_ROUNDS = 100


@dataclass(frozen=True)
class Dependence:
    """The dependent pairs and direct effects of a layout.

    Each of `layout.direct_effects` is (covariate's column, item, level). The level is 0 for a
    continuous or count item, and -1 for an effect in proportion to the level.
    """

    layout: Layout

    @property
    def pairs(self) -> np.ndarray:
        """Return the dependent pairs of categorical items, as (pair, 2)."""
        pairs = np.array(self.layout.pairs, int).reshape(-1, 2)
        return pairs[~self.layout.is_measured[pairs[:, 0]]]

    @property
    def cells(self) -> np.ndarray:
        """Return which (pair, level, level) cells have a log odds ratio: those past level 0."""
        levels, sizes = np.arange(max(self.layout.sizes)), np.array(self.layout.sizes)[self.pairs]
        first, second = ((levels > 0) & (levels < size[:, None]) for size in sizes.T)
        return first[..., None] & second[:, None]

    @property
    def n_cells(self) -> int:
        return int(self.cells.sum())

    def tables(
        self, probs: Float[Array, "cls item level"], associations: Float[Array, "cls cell"]
    ) -> Float[Array, "cls pair level level"]:
        """Return log-probabilities whose margins are `probs`, with these log odds ratios."""
        odds = jnp.exp(scatter(associations, np.flatnonzero(self.cells), self.cells.size))
        found = _raked(
            odds.reshape(-1, *self.cells.shape), *(probs[:, items] for items in self.pairs.T)
        )
        return jnp.where(found > 0, jnp.log(at_least(found, 1e-30)), IMPOSSIBLE)

    def shifts(self, effects: Array, covariates: Array | None) -> Float[Array, "... item level"]:
        """Return the direct effects' shift of each level's log odds. For a continuous or count
        item, level 0 holds the shift of its mean or log rate."""
        levels = np.arange(max(self.layout.sizes))
        table = np.zeros((len(effects), len(self.layout.sizes), len(levels)))
        for row, (_, item, level) in zip(table, self.layout.direct_effects, strict=True):
            row[item] = levels if level < 0 else levels == level
        if not len(effects) or covariates is None:
            return jnp.zeros(table.shape[1:])
        columns = np.array([column for column, *_ in self.layout.direct_effects])
        return jnp.tensordot(covariates[..., columns] * effects, table, 1)

    def labels(self) -> dict[str, Any]:
        items, covariates = self.layout.items, self.layout.covariates

        def named(item: int, level: int) -> str:
            named_item = items[item]
            with_level = level > 0 and len(named_item.levels) > 2
            return (
                f"{named_item.name}={named_item.levels[level]}"
                if with_level
                else str(named_item.name)
            )

        cells = [(self.pairs[pair], levels) for pair, *levels in np.argwhere(self.cells).tolist()]
        return {
            "pair": [":".join(map(named, pair, levels)) for pair, levels in cells],
            "effect": [
                f"{covariates.labels[column]} on {named(*rest)}"  # type: ignore[union-attr]
                for column, *rest in self.layout.direct_effects
            ],
        }

    @property
    def units(self) -> np.ndarray:
        """Return the multipliers that take the direct effects from standardised to data units."""
        layout = self.layout
        spreads = np.zeros(0) if layout.covariates is None else layout.covariates.spreads
        return np.array(
            [layout.standardisation[1, k] / spreads[c] for c, k, _ in layout.direct_effects]
        )


def paired_items(responses: Responses, pairs: Any) -> tuple[tuple[int, ...], ...]:
    places = [item_places(responses, "dependent_pairs", pair) for pair in pairs]
    for pair, own in zip(pairs, places, strict=True):
        items = [responses.items[place] for place in own]
        categorical = all(len(item.levels) > 1 for item in items)
        if not categorical and not all(item.kind == "continuous" for item in items):
            raise ValueError(
                "dependent_pairs takes two categorical items that vary, or two continuous ones, "
                f"and {listing(pair)} are neither."
            )
    check_apart(
        pair for pair, items in zip(pairs, places, strict=True) if responses.items[items[0]].levels
    )
    return tuple(places)


def direct_effects(responses: Responses, layout: Layout, given: Any, ordered: bool) -> tuple:
    items: dict[Any, tuple] = {}
    for term in given:
        for name in check_covariates(responses, "direct_effects", [term]):
            items[name] = items.get(name, ()) + given[term]
    variables = layout.covariates.variables if layout.covariates else ()
    names = [item.name for item in variables for _ in item.levels[1:] or [0]]
    found = []
    for column, name in enumerate(names):
        for place in dict.fromkeys(item_places(responses, "direct_effects", items.get(name, ()))):
            item = responses.items[place]
            if len(item.levels) == 1:
                raise ValueError(f"direct_effects names {item.name!r}, which is constant.")
            in_order = ordered and item.kind == "ordinal" and len(item.levels) > 2
            levels = [-1] if in_order else range(1, len(item.levels)) or [0]
            found += [(column, place, level) for level in levels]
    return tuple(found)


@jax.jit
def _raked(odds: Array, rows: Array, columns: Array) -> Array:
    """Scale the `odds` to have these margins, by iterative proportional fitting."""

    def scaled(of_columns: Array, _: None) -> tuple[Array, None]:
        of_rows = rows / (odds * of_columns[..., None, :]).sum(-1)
        return columns / (odds * of_rows[..., None]).sum(-2), None

    table = odds * jax.lax.scan(scaled, columns, length=_ROUNDS)[0][..., None, :]
    return table * (rows / table.sum(-1))[..., None]
