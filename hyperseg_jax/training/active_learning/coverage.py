"""Orders pictures so that the first few, however many, cover the kinds of patches in all.

The kinds are k-means clusters. The measure of a set is the sum over the clusters of
log(1 + its patches there), which is submodular, so a greedy choice is close to the best one.
"""

import heapq
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float
from scipy.cluster import vq

Patches = Float[np.ndarray, "patches width"]
_CLUSTERS, _ITERATIONS, _FITTED_PATCHES = 256, 10, 20_000


def coverage_order(
    pictures: Sequence[Patches], labelled: Sequence[Patches] = (), seed: int = 0
) -> Iterator[int]:
    """The indices of `pictures`. Each adds most to `labelled` and to those before it."""
    if not pictures:
        return iter(())
    counts = _cluster_counts([*pictures, *labelled], np.random.default_rng(seed))
    return _greedy(counts[: len(pictures)], counts[len(pictures) :].sum(0))


def _cluster_counts(
    pictures: Sequence[Patches], rng: np.random.Generator
) -> Float[np.ndarray, "pictures clusters"]:
    """How many patches of each picture are in each cluster."""
    each = math.ceil(_FITTED_PATCHES / len(pictures))
    drawn = [patches[rng.permutation(len(patches))[:each]] for patches in pictures]
    sample = rng.permutation(np.concatenate(drawn, dtype=np.float32))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, _ = vq.kmeans2(sample, sample[:_CLUSTERS], _ITERATIONS, minit="matrix")
    nearest = (vq.vq(patches.astype(np.float32), centres)[0] for patches in pictures)
    return np.array([np.bincount(x, minlength=len(centres)) for x in nearest], np.float32)


def _greedy(counts: np.ndarray, covered: np.ndarray) -> Iterator[int]:
    """A picture's gain only ever falls, so most need not be computed again (lazy greedy)."""

    def loss(index: int) -> float:
        return -float(np.log1p(counts[index] / (1 + covered)).sum())

    queue = sorted((loss(index), index) for index in range(len(counts)))
    while queue:
        _, index = heapq.heappop(queue)
        if queue and (now := loss(index)) > queue[0][0]:
            heapq.heappush(queue, (now, index))
        else:
            covered = covered + counts[index]
            yield index
