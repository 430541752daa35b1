"""What a user should know about a picture's size."""

from __future__ import annotations

import ctypes
import math

from ._library import c

_RESCALED = 1  # Of `hyperseg_size_verdict`.


def notice(handle: ctypes.c_void_p, verdict: int, height: int, width: int) -> str:
    least, most = ctypes.c_int64(), ctypes.c_int64()
    is_known = c.hyperseg_trained_pixels(handle, least, most)
    sides = sorted({round(math.sqrt(end.value)) for end in (least, most)})
    trained = " to ".join(f"{side}x{side}" for side in sides)
    start = f"A picture is {height}x{width}, and the model knows areas like {trained}"
    scale = c.hyperseg_scale_for(handle, width, height)
    if verdict == _RESCALED:
        return (
            f"{start}, so it runs at scale {scale:.3g}. Masks keep their pictures' sizes. "
            "For one fixed scale, give load a number as its scale."
        )
    nearest = min(max(height * width, least.value), most.value)
    advised = min(scale * math.sqrt(nearest / (height * width)), 16)
    choice = '"auto"' if is_known else f"{advised:.3g}"
    return (
        f"{start}, so its mask may be poor. If it shows the same kind of view, use "
        f"load(..., scale={choice}). If things in it are as many pixels wide as in training, "
        f"scale={scale:g} hides this warning."
    )
