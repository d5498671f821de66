"""Nested rows in the fixed shapes that compiled code needs.

A *chunk* holds whole cases, and bounds the memory of a pass. Within it, rows with the same
situation and covariates fill the *slots* of *blocks*, whichever cases they belong to. So cases of
any sizes share a chunk, and none is padded to the largest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from latentzoo.data.nesting import Nested
from latentzoo.data.patterns import collapse
from latentzoo.models.coding import AnyArray
from latentzoo.models.hierarchical.emissions import Answers, Emissions
from latentzoo.models.hierarchical.family import HierarchicalFamily
from latentzoo.models.placement import PLACEMENT

_CHUNK_CELLS = 2**19  # rows by states by terms
_BLOCK_COST = 6  # a block's table takes about as long as so many rows

_log_constants = jax.jit(Emissions.log_constants, static_argnums=0)


class Chunk(NamedTuple):
    """Spare slots belong to a spare last case. It has weight 0, like any that pad the cases."""

    answers: Answers
    situations: AnyArray  # (block,)
    state_covariates: AnyArray  # (block, column)
    mean_covariates: AnyArray  # (block, column)
    cases: AnyArray  # (block, slot), numbered within the chunk
    class_covariates: AnyArray  # (case, column)
    weights: AnyArray  # (case,)
    constants: AnyArray  # (case,): the part of the log-likelihood that no parameter changes


class Panel(NamedTuple):
    chunks: Chunk  # with a leading axis
    rows: np.ndarray  # each row's place along (chunk, block, slot)
    cases: np.ndarray  # each case's place along (chunk, case)

    @classmethod
    def of(
        cls,
        family: HierarchicalFamily,
        data: Nested,
        most_rows: int | None = None,
        room: tuple[int, ...] = (),
    ) -> "Panel":
        """`room` is the `extent` to pad to, so that unequal tables share their compiled code."""
        emissions, layout = family.emissions, _Layout.of(family, data, most_rows)
        *shape, n_cases, gaps = np.maximum(layout.extent, room or 0)
        if most_rows is None:
            shape[0] += -shape[0] % PLACEMENT.get().parts
        n_chunks, spare, numbers = shape[0], n_cases - 1, layout.numbers
        cases = layout.chunk_of * n_cases + numbers
        places = np.ravel_multi_index(np.unravel_index(layout.places, layout.sources.shape), shape)
        extra = np.subtract(shape, layout.sources.shape)
        sources = np.pad(layout.sources, [(0, count) for count in extra], "edge")

        codes = family.scales.standardised(data.codes[sources.reshape(-1, sources.shape[-1])])
        answers = emissions.answers(codes, bool(gaps))
        constants = np.asarray(_log_constants(emissions, answers, family.scales.spreads))
        owners = np.full(sources.size, spare, np.int32)
        owners[places] = numbers[data.cases]

        def by_case(values: np.ndarray) -> np.ndarray:
            padded = np.zeros((n_chunks * n_cases, *values.shape[1:]))
            padded[cases] = values
            return padded.reshape(n_chunks, n_cases, *values.shape[1:])

        chunks = Chunk(
            jax.tree.map(lambda part: part.reshape(*sources.shape[:2], *part.shape[1:]), answers),
            data.situations[sources[..., 0]].astype(np.int32),
            data.state_covariates[sources[..., 0]],
            data.mean_covariates[sources[..., 0]],
            owners.reshape(sources.shape),
            by_case(data.class_covariates),
            by_case(data.weights),
            by_case(np.bincount(data.cases, constants.ravel()[places])),
        )
        return cls(chunks, places, cases)

    def on_device(self) -> "Panel":
        return self._replace(chunks=jax.tree.map(jnp.asarray, self.chunks))

    def by_row(self, values: AnyArray) -> np.ndarray:
        """(chunk, block, width, slot) as (row, width)."""
        return np.asarray(values).swapaxes(2, 3).reshape(-1, values.shape[2])[self.rows]

    def by_case(self, values: AnyArray) -> AnyArray:
        """(chunk, case, ...) as (case, ...)."""
        return values.reshape(-1, *values.shape[2:])[self.cases]


def extent(family: HierarchicalFamily, data: Nested) -> tuple[int, ...]:
    """The numbers of chunks, and of their blocks, slots and cases; and whether there are gaps."""
    return _Layout.of(family, data, None).extent


class _Layout(NamedTuple):
    chunk_of: np.ndarray  # (case,)
    numbers: np.ndarray  # (case,), within its chunk
    places: np.ndarray
    sources: np.ndarray
    gaps: bool

    @classmethod
    def of(cls, family: HierarchicalFamily, data: Nested, most_rows: int | None) -> "_Layout":
        emissions, n_rows, placement = family.emissions, len(data.cases), PLACEMENT.get()
        cells = _CHUNK_CELLS * placement.breadth
        usual = cells // (family.n_states * (emissions.n_terms + 4))
        n_chunks = -(-n_rows // max(most_rows or usual, data.sizes.max()))
        if most_rows is None:
            n_chunks += -n_chunks % placement.parts
        _, chunk_of = np.unique(data.firsts * n_chunks // n_rows, return_inverse=True)
        places, sources = _blocks(chunk_of[data.cases], _kinds(emissions, data))
        gaps = not emissions.layout.answered(data.codes).all()
        return cls(chunk_of, _rank_within(chunk_of), places, sources, gaps)

    @property
    def extent(self) -> tuple[int, ...]:
        return (*self.sources.shape, int(self.numbers.max()) + 2, self.gaps)


def _kinds(emissions: Emissions, data: Nested) -> np.ndarray:
    """(row,): a number that is the same for the rows that can share a block."""
    columns = [data.situations[:, None], data.state_covariates, data.mean_covariates]
    if not emissions.diagonal:
        columns.append(np.isnan(data.codes[:, emissions.layout.continuous]))
    return collapse(np.hstack(columns), np.ones(len(data.cases))).of_row


def _blocks(chunk_of: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place, and the row at each (chunk, block, slot). A spare slot repeats a row."""
    keys = chunk_of * (kinds.max() + 1) + kinds
    _, examples, group_of, sizes = np.unique(keys, True, True, True)
    chunks = chunk_of[examples]

    def n_blocks(n_slots: int) -> int:
        return int(np.bincount(chunks, -(-sizes // n_slots)).max())

    widths = {int(np.ceil(sizes.max() / 2**power)) for power in range(24)}
    n_slots = min(widths, key=lambda width: (n_blocks(width) * (width + _BLOCK_COST), width))
    counts, per_chunk = -(-sizes // n_slots), n_blocks(n_slots)
    before = np.cumsum(counts) - counts
    first_blocks = chunks * per_chunk + before - before[chunks.searchsorted(chunks)]
    places = first_blocks[group_of] * n_slots + _rank_within(group_of)

    sources = np.full(((chunks[-1] + 1) * per_chunk, n_slots), -1)
    sources.flat[places] = np.arange(len(places))
    sources = np.where(sources < 0, np.maximum(sources[:, :1], 0), sources)
    return places, sources.reshape(-1, per_chunk, n_slots)


def _rank_within(groups: np.ndarray) -> np.ndarray:
    """How many earlier members of its group each has."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty_like(groups)
    ranks[order] = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return ranks
