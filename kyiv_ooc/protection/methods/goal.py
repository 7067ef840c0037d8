"""What the methods that choose changes must reach."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Goal:
    """No itemset of up to `kmax` values is held by only 1 to `tau` rows, or persons."""

    tau: int
    kmax: int
    kept: np.ndarray
    """By column, whether it is changed only for an itemset that lies wholly in such columns."""


def count_subsets(width: int, most: int, forms: int = 1) -> int:
    """The sets of up to `most` of a row's cells, where each cell has so many forms."""
    return sum(math.comb(width, size) * forms**size for size in range(min(most, width) + 1))
