"""What smoothing over time remembers of a video. `ops.smoothing` has the arithmetic."""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np

from hyperseg_jax.inference.tiles import ScoreMap
from hyperseg_jax.ops.smoothing import History, grey_levels, smooth_logits

# Takes a pass's scores and the network's input for it, and gives the smoothed scores.
Smooth = Callable[[ScoreMap, np.ndarray], ScoreMap]
_grey_levels = jax.jit(grey_levels, static_argnums=(1, 2))
_smooth_logits = jax.jit(smooth_logits)


class Smoother:
    """The last frame's `History`, for each pass of the network over it.

    Every frame of one size has the same passes: its windows, scales and mirror images, in order.
    """

    def __init__(self) -> None:
        self._shape: tuple[int, ...] = ()
        self._last: dict[int, History] = {}

    def next_frame(self, shape: tuple[int, ...]) -> Smooth:
        """The function for each of a frame's passes. Another shape starts afresh."""
        if shape != self._shape:
            self._shape, self._last = shape, {}
        numbers = itertools.count()
        return lambda view, pixels: self._smooth(next(numbers), view, pixels)

    def _smooth(self, number: int, view: ScoreMap, pixels: np.ndarray) -> ScoreMap:
        # The devices take turns at the frames, and the first keeps the state.
        place = functools.partial(jax.device_put, device=jax.local_devices()[0])
        size = tuple(-(-side // view.stride) for side in view.content)
        logits, grey = place(view.scores), _grey_levels(place(pixels), view.stride, size)
        if last := self._last.get(number):
            self._last[number] = _smooth_logits(logits, grey, last)
        else:
            self._last[number] = History(logits, grey, place(np.zeros(size, np.float32)))
        return view._replace(scores=self._last[number].logits)
