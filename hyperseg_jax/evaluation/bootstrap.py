"""A paired bootstrap over pictures: whether one model's lead over another is beyond noise."""

from collections.abc import Sequence

import numpy as np

_DRAWS = 1000
# Neighbouring frames are alike, so the bootstrap alone would trust far too small a lead.
LEAST_LEAD = 0.01


class Bootstrap:
    """The mIoU under many random weightings of the pictures: a Bayesian bootstrap.

    A picture's weights follow from its index, so the draws of two models on one split are paired.

    Attributes:
        sums: Each class's weighted intersection and union in each draw. Those of shards add up.
    """

    def __init__(self, classes: int) -> None:
        self.sums = np.zeros((2, _DRAWS, classes), np.float32)

    def add(self, index: int, confusion: np.ndarray) -> None:
        """Counts one picture."""
        both = confusion.diagonal()
        counts = np.stack([both, confusion.sum(0) + confusion.sum(1) - both])
        weights = np.random.default_rng(index).exponential(size=_DRAWS)
        self.sums += weights[None, :, None] * counts[:, None]

    def draws(self) -> list[float]:
        """The mIoU of each draw, over the classes that have an IoU."""
        both, either = self.sums[..., self.sums[1, 0] > 0].astype(np.float64)
        return ((both / either).sum(1) / max(1, both.shape[1])).round(5).tolist()


def leads_clearly(lead: float, draws: Sequence[float], others: Sequence[float]) -> bool:
    """Whether a `lead` in mIoU is at least `LEAST_LEAD`, and its 95% interval is above 0.

    If either model has no draws, the margin alone decides.
    """
    if lead < LEAST_LEAD:
        return False
    return not (draws and others) or bool(np.quantile(np.subtract(draws, others), 0.025) > 0)
