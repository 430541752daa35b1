"""The one form that every dataset is read into."""

from typing import NamedTuple

import numpy as np

IGNORE = -1
"""The label of a pixel that is neither trained on nor scored."""


class Sample(NamedTuple):
    """An HxWx3 uint8 image, its HxW int16 class indices (or `IGNORE`), and a name for messages."""

    image: np.ndarray
    label: np.ndarray
    name: str
