"""The kernel's columns for rows that come in blocks."""

from dataclasses import dataclass

import numpy as np

from latentzoo.models.coding import AnyArray, Coding

_SHIFTS = (0, 8, 16, 24)


@dataclass(frozen=True)
class BlockCoding(Coding):
    """A row's features end in the four bytes of its block's number, so that the block goes
    wherever the row does. Number 0 stands for any block that was not seen in training."""

    n_blocks: int

    @property
    def has_blocks(self) -> bool:
        return True

    @property
    def n_patterns(self) -> float:
        return super().n_patterns * self.n_blocks

    def with_blocks(self, features: AnyArray, cases: AnyArray) -> AnyArray:
        xp = features.__array_namespace__()
        numbers = xp.zeros(len(features), np.int32) if cases is None else cases + 1
        digits = xp.stack([(numbers >> shift) & 255 for shift in _SHIFTS], axis=1)
        return xp.concat([features, digits.astype(np.uint8)], axis=1)

    def cases(self, features: AnyArray) -> AnyArray:
        digits = features[..., -len(_SHIFTS) :].astype(np.int32)
        return sum(digits[..., place] << shift for place, shift in enumerate(_SHIFTS)) - 1

    def split(self, features: AnyArray) -> tuple[AnyArray, AnyArray]:
        return super().split(features[..., : -len(_SHIFTS)])
