"""Orders pictures so that the first few, however many, cover the kinds of patches in all.

The kinds are k-means clusters. The measure of a set is the sum over the clusters of
log(1 + its patches there), which is submodular, so a greedy choice is close to the best one.
Stretches of the footage count as further clusters, since they differ in ways that k-means misses.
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
_STRETCHES, _STRETCH_PATCHES = 32, 20


def coverage_order(
    pictures: Sequence[Patches], labelled: Sequence[Patches] = (), seed: int = 0
) -> Iterator[int]:
    """The indices of `pictures`. Each adds most to `labelled` and to those before it.

    Give the pictures in the footage's order, such as by name and time.
    """
    if not pictures:
        return iter(())
    counts = _cluster_counts([*pictures, *labelled], np.random.default_rng(seed))
    offered, covered = counts[: len(pictures)], counts[len(pictures) :]
    stretches = _stretch_counts(len(pictures))
    visited = np.zeros(stretches.shape[1])
    for own in covered:  # Its place is not known, so it counts where the footage is most like it.
        shared = np.minimum(own, offered).sum(1) / own.sum()
        visited += shared.max() * stretches[shared.argmax()]
    # Together, the stretches weigh as much as the clusters that one picture shows.
    weight = np.count_nonzero(offered) / len(pictures) / _STRETCHES
    weights = np.repeat([1, weight], [offered.shape[1], stretches.shape[1]])
    return _greedy(np.hstack([offered, stretches]), np.hstack([covered.sum(0), visited]), weights)


def _stretch_counts(pictures: int) -> Float[np.ndarray, "pictures stretches"]:
    """A picture counts in the nearest four of some evenly spaced places, the nearer the more."""
    places = np.arange(pictures)[:, None] * _STRETCHES / pictures
    return _STRETCH_PATCHES * np.maximum(0, 1 - np.abs(places - np.arange(_STRETCHES + 1)) / 2)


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


def _greedy(counts: np.ndarray, covered: np.ndarray, weights: np.ndarray) -> Iterator[int]:
    """A picture's gain only ever falls, so most need not be computed again (lazy greedy)."""

    def loss(index: int) -> float:
        return -float(np.log1p(counts[index] / (1 + covered)) @ weights)

    queue = sorted((loss(index), index) for index in range(len(counts)))
    while queue:
        _, index = heapq.heappop(queue)
        if queue and (now := loss(index)) > queue[0][0]:
            heapq.heappush(queue, (now, index))
        else:
            covered = covered + counts[index]
            yield index
