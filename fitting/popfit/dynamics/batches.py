"""What the results for many parameter sets or starts have in common."""

from collections.abc import Iterable
from typing import Self

import numpy as np

from popfit.records import Indices, Mask


class Batch:
    """A dataclass of arrays that share their first axis."""

    def select(self, rows: Mask | Indices) -> Self:
        """The rows picked by a mask or by their numbers, which may repeat."""
        return type(self)(*(array[rows] for array in vars(self).values()))

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """The rows of one or more batches, in order."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
