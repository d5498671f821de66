"""Nested rows in the fixed shapes that compiled code needs.

A *chunk* holds whole cases, and bounds the memory of a pass. Within it, rows with the same
situation and covariates fill the *slots* of *groups*, whichever cases they belong to. So cases of
any sizes share a chunk, and none is padded to the largest. Only where rows are waves in time is
each wave a group and each case a slot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from latentzoo.backend.coding import AnyArray
from latentzoo.backend.layout import Side
from latentzoo.backend.placement import PLACEMENT
from latentzoo.backend.quadrature import NestedQuadrature
from latentzoo.backend.reading.reader import SizedProgram
from latentzoo.backend.reading.safeguards import check_gaps
from latentzoo.data.cases import UNKNOWN
from latentzoo.data.items import GAP
from latentzoo.data.nesting import Nested
from latentzoo.data.patterns import collapse

_CHUNK_CELLS = 2**19  # bounds the product of a chunk's rows, states and terms
_GROUP_COST = 6  # computing a group's table takes about as long as this many rows


class Chunk(NamedTuple):
    """Some cases with their rows. Unused slots belong to an extra last case, of weight 0."""

    features: AnyArray  # (group, feature, slot)
    values: AnyArray  # (group, item, slot), with stand-ins in the gaps
    answered: AnyArray  # (group, item, slot); None without gaps
    side: Side  # (group, ...): what the rows of a group share
    row_side: Side  # (group, slot, ...): the side data that differ within a group
    cases: AnyArray  # (group, slot), numbered within the chunk
    case_side: Side  # (case, ...)
    weights: AnyArray  # (case,)
    constants: AnyArray  # (case,): the log-Jacobian that puts its density on the data's scale
    within: AnyArray  # (group, slot): each row's weight within its case; None if all are 1


class Panel(NamedTuple):
    """All the chunks, and where the data's rows and cases lie in them."""

    chunks: Chunk  # each array has a leading dimension of chunks
    rows: np.ndarray  # each row's place along (chunk, group, slot)
    cases: np.ndarray  # each case's place along (chunk, case)

    @classmethod
    def of(
        cls,
        program: SizedProgram,
        data: Nested,
        most_rows: int | None = None,
        pad_to: tuple[int, ...] = (),
    ) -> "Panel":
        """Arrange the data in chunks, padded to the `extent` in `pad_to` to share compiled code."""
        chunk_of, places, sources, needed = _arrange(program, data, most_rows)
        *shape, n_cases, gaps = np.maximum(needed, pad_to or 0)
        if most_rows is None:
            shape[0] += -shape[0] % PLACEMENT.get().parts
        n_chunks, spare, numbers = shape[0], n_cases - 1, _rank_within(chunk_of)
        cases = chunk_of * n_cases + numbers
        places = np.ravel_multi_index(np.unravel_index(places, sources.shape), shape)
        extra = np.subtract(shape, sources.shape)
        sources = np.pad(sources, [(0, count) for count in extra], "edge")

        check_gaps(program, program.layout.answered(data.codes))
        codes = program.layout.encode(data.codes[sources.ravel()])
        side, row_side = {name: values[sources[..., 0]] for name, values in data.side.items()}, {}
        if program.layout.in_waves:
            given = np.zeros(len(codes), bool)
            given[places] = True if data.within is None else data.within > 0
            gap = np.where(program.layout.is_measured, np.nan, GAP)
            codes = np.where(given[:, None], codes, gap).astype(codes.dtype)
            last = (program.layout.n_situations or 0) - 1  # a forecast's waves are like the last
            waves = np.minimum(np.arange(shape[1]), last) if last >= 0 else UNKNOWN
            row_side = {name: v[sources] for name, v in data.side.items() if name != "situation"}
            side = {"situation": np.broadcast_to(np.int32(waves), shape[:2])}
        rows = program.as_rows(codes, None, {}, bool(gaps))
        owners = np.full(sources.size, spare, np.int32)
        owners[places] = numbers[data.cases]

        def by_case(values: np.ndarray) -> np.ndarray:
            padded = np.zeros((n_chunks * n_cases, *values.shape[1:]), values.dtype)
            padded[cases] = values
            return padded.reshape(n_chunks, n_cases, *values.shape[1:])

        def by_slot(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values.reshape(*sources.shape, -1).mT

        within = 1 if data.within is None else data.within
        jacobians = np.bincount(data.cases, program.layout.log_jacobian(data.codes) * within)
        chunks = Chunk(
            by_slot(rows.features),
            by_slot(rows.values),
            by_slot(rows.answered),
            side,
            row_side,
            owners.reshape(sources.shape),
            {name: by_case(values) for name, values in data.case_side.items()},
            by_case(data.weights),
            by_case(jacobians),
            None if data.within is None else data.within[sources],
        )
        return cls(chunks, places, cases)

    def on_device(self) -> "Panel":
        return self._replace(chunks=jax.tree.map(jnp.asarray, self.chunks))

    def by_row(self, values: AnyArray) -> np.ndarray:
        """Rearrange (chunk, group, width, slot) values as (row, width)."""
        return np.asarray(values).swapaxes(2, 3).reshape(self.chunks.cases.size, -1)[self.rows]

    def by_case(self, values: AnyArray) -> AnyArray:
        """Rearrange (chunk, case, ...) values as (case, ...)."""
        return values.reshape(-1, *values.shape[2:])[self.cases]


def extent(program: SizedProgram, data: Nested) -> tuple[int, ...]:
    """Return the number of chunks; the numbers of groups, slots and cases in each chunk; and
    whether there are gaps."""
    return _arrange(program, data, None)[-1]


def _arrange(
    program: SizedProgram, data: Nested, most_rows: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, ...]]:
    """Return each case's chunk, the two results of `_groups`, and the `extent`."""
    layout, n_rows, placement = program.layout, len(data.cases), PLACEMENT.get()
    quadrature = NestedQuadrature.of(program)
    usual = int(_CHUNK_CELLS * placement.breadth // quadrature.cells(program, quadrature.first))
    n_chunks = -(-n_rows // max(most_rows or usual, data.sizes.max()))
    if most_rows is None:
        n_chunks += -n_chunks % placement.parts
    _, chunk_of = np.unique(data.firsts * n_chunks // n_rows, return_inverse=True)
    if layout.in_waves:
        places, sources = _waves(layout.n_situations, data, chunk_of)
    else:
        places, sources = _groups(chunk_of[data.cases], _kinds(program, data))
    gaps = layout.in_waves or not layout.answered(data.codes).all()
    return chunk_of, places, sources, (*sources.shape, int(np.bincount(chunk_of).max()) + 1, gaps)


def _kinds(program: SizedProgram, data: Nested) -> np.ndarray:
    """Return a number for each row, which is the same for the rows that can share a group."""
    columns = [data.situations[:, None], data.state_covariates, data.mean_covariates]
    columns += [values.reshape(len(values), -1) for values in data.given.values()]
    for site in program.outline.observed:
        if site.kind == "joint":  # the pattern of gaps decides which matrix is factorised
            columns.append(np.isnan(data.codes[:, site.columns]))
    return collapse(np.hstack(columns), np.ones(len(data.cases))).of_row


def _waves(n_waves: int | None, data: Nested, chunk_of: np.ndarray) -> tuple[np.ndarray, ...]:
    """Arrange the rows by wave, and return the same two arrays as `_groups`. A missed wave repeats
    the case's latest row, or else its first."""
    waves = data.situations if n_waves else _rank_within(data.cases)
    numbers = _rank_within(chunk_of)
    shape = chunk_of.max() + 1, max(n_waves or 0, waves.max() + 1), numbers.max() + 2
    places = np.ravel_multi_index((chunk_of[data.cases], waves, numbers[data.cases]), shape)
    sources = np.zeros(shape, int)
    sources[chunk_of, 0, numbers] = data.firsts
    sources.flat[places] = np.arange(len(places))
    return places, np.maximum.accumulate(sources, axis=1)


def _groups(chunk_of: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's place, and the row at each (chunk, group, slot). An unused slot repeats
    another row."""
    keys = chunk_of * (kinds.max() + 1) + kinds
    _, examples, kind_of, sizes = np.unique(keys, True, True, True)
    chunks = chunk_of[examples]

    def n_groups(n_slots: int) -> int:
        return int(np.bincount(chunks, -(-sizes // n_slots)).max())

    widths = {int(np.ceil(sizes.max() / 2**power)) for power in range(24)}
    n_slots = min(widths, key=lambda width: (n_groups(width) * (width + _GROUP_COST), width))
    counts, per_chunk = -(-sizes // n_slots), n_groups(n_slots)
    before = np.cumsum(counts) - counts
    first_groups = chunks * per_chunk + before - before[chunks.searchsorted(chunks)]
    places = first_groups[kind_of] * n_slots + _rank_within(kind_of)

    sources = np.full(((chunks[-1] + 1) * per_chunk, n_slots), -1)
    sources.flat[places] = np.arange(len(places))
    sources = np.where(sources < 0, np.maximum(sources[:, :1], 0), sources)
    return places, sources.reshape(-1, per_chunk, n_slots)


def _rank_within(groups: np.ndarray) -> np.ndarray:
    """Return, for each entry, how many earlier ones are in the same group."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty_like(groups)
    ranks[order] = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return ranks
