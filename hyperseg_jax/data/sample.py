"""The one form that every dataset is read into."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

IGNORE = -1
"""The label of a pixel that is neither trained on nor scored."""


class Sample(NamedTuple):
    """An HxWx3 uint8 image, its HxW int16 class indices (or `IGNORE`), and a name for messages."""

    image: np.ndarray
    label: np.ndarray
    name: str


class Stored(Sequence[Sample]):
    """Samples that are decoded when they are indexed. A loader caches them."""

    is_sparse = False
    """Whether only some of their pixels are labelled, so that a crop must look for those."""

    def is_volatile(self, index: int) -> bool:
        """Whether the sample may differ each time that it is read, and so must not be cached."""
        return False


def is_sparse(samples: Sequence[Sample]) -> bool:
    """Whether they were read with `data.sparse`."""
    return isinstance(samples, Stored) and samples.is_sparse
