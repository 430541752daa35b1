"""The regions of a label map: pixels of one class that are joined by their edges."""

import numpy as np
from scipy import ndimage, sparse

from hyperseg_jax.data.labels import LabelSet


def background_class(labels: LabelSet) -> int | None:
    """The class that is named as the background, if one is."""
    names = [name.strip("_ ").casefold() for name in labels.names]
    return names.index("background") if "background" in names else None


def find_regions(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's region, from 1, and each region's class. Region 0 is where there is no data."""
    regions, classes = np.zeros(labels.shape, np.int32), [-1]
    for index, box in enumerate(ndimage.find_objects(np.add(labels, 1, dtype=np.int32))):
        if box is not None:
            own, count = ndimage.label(inside := labels[box] == index)
            np.add(own, len(classes) - 1, out=regions[box], where=inside)
            classes += [index] * count
    return regions, np.array(classes)


class RegionCounter:
    """Counts each class's regions in a label map that arrives in strips, from the top."""

    def __init__(self, classes: int) -> None:
        self.counts = np.zeros(classes, np.int64)
        # The last row's regions, numbered from 0, and their classes.
        self._edge, self._edge_classes = np.zeros(0, int), np.zeros(0, int)

    def add(self, labels: np.ndarray) -> None:
        regions, classes = find_regions(labels)
        known, classes = len(self._edge_classes), np.concatenate([self._edge_classes, classes])
        above, below = self._edge, known + regions[0, : len(self._edge)]
        joined = classes[above] == classes[below]
        links = np.ones(joined.sum(), bool), (above[joined], below[joined])
        graph = sparse.coo_array(links, shape=(len(classes),) * 2)
        count, merged = sparse.csgraph.connected_components(graph, directed=False)
        merged_classes = np.zeros(count, int)
        merged_classes[merged] = classes
        self.counts += self._tally(merged_classes) - self._tally(self._edge_classes)
        kept, self._edge = np.unique(merged[known + regions[-1]], return_inverse=True)
        self._edge_classes = merged_classes[kept]

    def _tally(self, classes: np.ndarray) -> np.ndarray:
        return np.bincount(classes[classes >= 0], minlength=len(self.counts))
