"""The two settings of batch norm that the model uses."""

from typing import NamedTuple


class NormKind(NamedTuple):
    eps: float
    keep: float  # The share of the old running value that an update keeps.


TENSORFLOW_NORM = NormKind(1e-3, 0.99)  # EfficientNet's.
PYTORCH_NORM = NormKind(1e-5, 0.9)
