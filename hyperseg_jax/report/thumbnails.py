"""Small copies of pictures with their labels and predictions, and which of them a page shows."""

import base64
import itertools
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from hyperseg_jax.data.feeding.sparse import resize_sparse
from hyperseg_jax.evaluation.picture_scores import PictureScores
from hyperseg_jax.evaluation.sampling import spread
from hyperseg_jax.media.drawing import encoded

MOST_SHOWN = 60
_SIDE, _CLICK = 640, 7
_HELD_BYTES = 200 << 20
_WORST, _BEST, _PER_CLASS = 16, 5, 2


class Thumbnail(NamedTuple):
    """A shrunk photo, and maps of its size: the labels, then each model's prediction.

    In a map, 0 is an ignored pixel, and 1 the first class.
    """

    photo: np.ndarray
    maps: np.ndarray

    @classmethod
    def of(
        cls, image: np.ndarray, maps: Sequence[np.ndarray], classes: int, sparse: bool = False
    ) -> "Thumbnail":
        """`sparse` labels are thickened, so that a click shows."""
        truth = maps[0]
        if (factor := -(-max(image.shape[:2]) // _SIDE)) > 1:
            skip = max(1, factor // 2)  # Every pixel of a large photo would take longer to average.
            image = np.asarray(Image.fromarray(image[::skip, ::skip]).reduce(-(-factor // skip)))
            rows, cols = map(spread, image.shape[:2], maps[0].shape)
            maps = [x.take(rows, 0).take(cols, 1) for x in maps]
        if sparse:
            kept = resize_sparse(truth, (image.shape[0], image.shape[1]))
            maps = [np.where(kept >= 0, kept, ndimage.maximum_filter(kept, _CLICK)), *maps[1:]]
        small = np.array(maps, np.int32) + 1
        small[(small < 0) | (small > classes)] = 0
        return cls(np.array(image), small.astype(np.uint8 if classes < 256 else "<u2"))

    @property
    def nbytes(self) -> int:
        return self.photo.nbytes + self.maps.nbytes

    def packed_maps(self) -> str:
        """The maps' bytes, deflated, in base 64."""
        return base64.b64encode(zlib.compress(self.maps.tobytes(), 2)).decode()


def data_url(pixels: np.ndarray) -> str:
    """The picture as a JPEG, for an `img` element."""
    jpeg = encoded(Image.fromarray(pixels), "JPEG", quality=80)
    return f"data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}"


class Thumbnails(dict[int, Thumbnail]):
    """By the picture's number. When they take too much memory, those of middling scores go."""

    def __init__(self) -> None:
        super().__init__()
        self._scores: dict[int, float] = {}
        self._bytes = 0

    def offer(self, picture: PictureScores, thumbnail: Thumbnail) -> None:
        if (miou := picture.miou) is None:
            return
        self[picture.number], self._scores[picture.number] = thumbnail, miou
        self._bytes += thumbnail.nbytes
        while self._bytes > _HELD_BYTES or len(self) > 4 * MOST_SHOWN:
            number = sorted(self._scores, key=self._scores.__getitem__)[-_BEST - 1]
            self._bytes -= self.pop(number).nbytes
            del self._scores[number]


def choose_pictures(
    pictures: Sequence[PictureScores], matrix: np.ndarray, wanted: Sequence[Sequence[int]] = ()
) -> list[int]:
    """The numbers of the pictures to show, the most telling first.

    They are taken in turn from the worst, each list of `wanted`, those with the most of each
    confusion, those with the most errors of each class, and the best.
    """
    scored = [picture for picture in pictures if picture.pixels]
    if not scored:
        return []
    ranked = [picture.number for picture in sorted(scored, key=lambda each: each.miou or 0)]
    owners = np.repeat([x.number for x in scored], [x.cells.shape[1] for x in scored])
    cells = np.concatenate([picture.cells for picture in scored], 1)
    wrong = np.flatnonzero(cells[0] != cells[1])
    wrong = wrong[np.argsort(-cells[2, wrong], kind="stable")]
    (true, predicted, _), owners = cells[:, wrong], owners[wrong]
    shares = matrix / np.maximum(1, matrix.sum(1, keepdims=True))
    _, firsts = np.unique(true * len(matrix) + predicted, return_index=True)
    by_cell = owners[firsts[np.argsort(-shares[true[firsts], predicted[firsts]], kind="stable")]]
    weakest = np.argsort(shares.diagonal(), kind="stable")[:MOST_SHOWN]
    by_class = [x for index in weakest for x in owners[true == index][:_PER_CLASS].tolist()]
    lists = [ranked[:_WORST], *wanted, by_cell.tolist(), by_class, ranked[: -_BEST - 1 : -1]]
    turns = itertools.chain(*itertools.zip_longest(*map(_distinct, lists)), ranked)
    return _distinct(number for number in turns if number is not None)[:MOST_SHOWN]


def _distinct(numbers: Iterable[int]) -> list[int]:
    return list(dict.fromkeys(numbers))
