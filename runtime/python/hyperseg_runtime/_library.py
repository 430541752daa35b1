"""Opens the shared library beside this file, and declares what include/hyperseg.h does."""

import ctypes
import os
from ctypes import POINTER, c_char_p, c_double, c_int, c_int32, c_size_t, c_ssize_t, c_void_p


class Image(ctypes.Structure):
    _fields_ = (
        ("pixels", c_void_p),
        ("width", c_int32),
        ("height", c_int32),
        ("stride", c_ssize_t),
        ("channels", c_int32),
        ("fitted", c_int32),
    )


ShouldStop = ctypes.CFUNCTYPE(c_int, c_void_p)
AUTO_SCALE = -1.0

_ENDINGS = ".so", ".dylib", ".dll", ".pyd"
_RUN = c_int, c_void_p, POINTER(Image), c_void_p
# The result's type, and then the arguments'.
_SIGNATURES = {
    "last_error": (c_char_p,),
    "load": (c_int, c_char_p, c_int, POINTER(c_void_p)),
    "load_bytes": (c_int, c_char_p, c_size_t, c_int, POINTER(c_void_p)),
    "free": (None, c_void_p),
    "predict": (*_RUN, c_void_p),
    "predict_int32": (*_RUN, c_void_p),
    "stream_create": (c_int, c_void_p, POINTER(c_void_p)),
    "stream_predict": (*_RUN, c_void_p),
    "stream_predict_int32": (*_RUN, c_void_p),
    "stream_reset": (None, c_void_p),
    "stream_free": (None, c_void_p),
    "scores": _RUN,
    "profile": (*_RUN, POINTER(c_size_t)),
    "stop_when": (None, ShouldStop, c_void_p),
    "set_scale": (c_int, c_void_p, c_double),
    "scale_for": (c_double, c_void_p, c_int32, c_int32),
    "judge_size": (c_int, c_void_p, c_int32, c_int32),
    "trained_pixels": (c_int, c_void_p, POINTER(ctypes.c_int64), POINTER(ctypes.c_int64)),
    "class_count": (c_int, c_void_p),
    "class_name": (c_char_p, c_void_p, c_int),
    "class_colour": (POINTER(ctypes.c_uint8), c_void_p, c_int),
    "thread_count": (c_int, c_void_p),
    "instruction_set": (c_char_p, c_void_p),
    "metadata": (c_char_p, c_void_p, c_char_p),
    "input_stride": (c_int, c_void_p),
    "output_stride": (c_int, c_void_p),
    "step_count": (c_int, c_void_p),
}


def _open() -> ctypes.CDLL:
    folder = os.path.dirname(os.path.abspath(__file__))
    try:
        name = min(name for name in os.listdir(folder) if name.endswith(_ENDINGS))
        library = ctypes.CDLL(os.path.join(folder, name))  # Its calls release the GIL.
        for short, (result, *arguments) in _SIGNATURES.items():
            if short.startswith("stream_") and not hasattr(library, "hyperseg_stream_create"):
                continue  # A clone's earlier build does all the rest, and `Stream` says so.
            function = getattr(library, f"hyperseg_{short}")
            function.restype, function.argtypes = result, arguments
    except (ValueError, OSError, AttributeError) as error:
        raise ImportError(
            f"{folder} has no usable build of the C++ runtime. Install the package with pip."
        ) from error
    return library


c = _open()
