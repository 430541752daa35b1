"""The plain definition of the int8 steps, in NumPy. Every build of the runtime equals it exactly.

An activation is a byte: its value is (byte - zero) × step, with a zero and a step for each channel.
Each function takes HWC arrays, then a step's weights, then its options. A layer NAME has
"NAME.kernel", "NAME.zeros" (its inputs'), "NAME.bias" and "NAME.scale", and for SiLU "NAME.gain"
and "NAME.offset". A float is rounded to float32 after each single operation.
"""

from collections.abc import Mapping

import numpy as np

Weights = Mapping[str, np.ndarray]
COORDINATE_ZERO = 127  # Coordinates run from 0 to twice this.
SILU_UNIT = 256  # SiLU is computed in 16 bits, with this for 1.


def quantise(x: np.ndarray, w: Weights) -> np.ndarray:
    return _bytes(np.rint(x * w["gain"] + w["zero"]))


def dequantise(x: np.ndarray, w: Weights) -> np.ndarray:
    return (x.astype(np.float32) - w["zero"]) * w["step"]


def int8_conv(x: np.ndarray, w: Weights, stride: int, padding: tuple[int, int]) -> np.ndarray:
    return _finish(_sums(x, w, "layer", stride, padding), w, "layer")


def int8_mbconv(
    x: np.ndarray,
    w: Weights,
    stride: int,
    padding: tuple[int, int],
    residual: bool,
    stem_padding: tuple[int, int] | None,
) -> np.ndarray:
    """With `stem_padding`, `x` is the picture itself."""
    y = x
    if "expand.kernel" in w:
        window = (2, stem_padding) if stem_padding else (1, (0, 0))
        y = _finish(_sums(y, w, "expand", *window), w, "expand")
    y = _finish(_sums(y, w, "depthwise", stride, padding), w, "depthwise")
    sums = _sums(_gated(y, w) if "gate.squeeze" in w else y, w, "project", 1, (0, 0))
    if residual:
        sums += x.astype(np.int64) * w["project.residual"]
    return _finish(sums, w, "project")


def int8_meta_block(
    skip: np.ndarray,
    coarser: np.ndarray | None,
    signal: np.ndarray,
    w: Weights,
    coordinates: bool,
    floats: bool,
) -> np.ndarray:
    """An inverted residual block with an input halo. With `floats` its result is not rounded."""
    parts = [skip] if coarser is None else [skip, _doubled(coarser)]
    if coordinates:
        xs, ys = (_coordinates(size) for size in skip.shape[1::-1])
        parts.insert(0, np.stack(np.meshgrid(xs, ys), -1))
    x = np.concatenate(parts, -1).astype(np.int64) - w["pw1.zeros"]
    x = np.pad(x, ((1, 1), (1, 1), (0, 0)), "reflect")
    hidden, (rows, cols) = len(w["dw.bias"]), signal.shape[:2]
    height, width = skip.shape[0] // rows, skip.shape[1] // cols

    def patch(row: int, col: int) -> np.ndarray:
        ends = hidden * x.shape[-1], hidden * (x.shape[-1] + 9)
        pw1, dw, pw2 = np.split(_generated(signal[row, col], w), ends)
        y = x[row * height : (row + 1) * height + 2, col * width : (col + 1) * width + 2]
        y = _finish(y @ pw1.reshape(hidden, -1).T, w, "pw1")
        y = _finish(_correlate(y, dw.reshape(hidden, 1, 3, 3).transpose(2, 3, 1, 0), 1), w, "dw")
        sums = y @ pw2.reshape(-1, hidden).T
        return _scaled(sums, w, "pw2") if floats else _finish(sums, w, "pw2")

    return np.vstack([np.hstack([patch(r, c) for c in range(cols)]) for r in range(rows)])


def silu(x: np.ndarray) -> np.ndarray:
    """In 256ths: relu(x) - |x| × sigmoid(-|x|), with the square of a cubic for the sigmoid."""
    u = 16 * np.maximum(2047 - np.abs(x), 0)
    root = _times(u, _times(u, _times(u, 22184) - 2516) + 4544)
    return np.maximum(x, 0) - _times(np.abs(x), _times(root, root))


def _times(a: np.ndarray, b: np.ndarray | int) -> np.ndarray:
    return (a * b + (1 << 14)) >> 15


def _bytes(x: np.ndarray) -> np.ndarray:
    return np.clip(x, 0, 255).astype(np.uint8)


def _shorts(x: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(x), -32768, 32767).astype(np.int64)


def _scaled(sums: np.ndarray, w: Weights, name: str) -> np.ndarray:
    return (sums + w[f"{name}.bias"]).astype(np.float32) * w[f"{name}.scale"]


def _finish(sums: np.ndarray, w: Weights, name: str) -> np.ndarray:
    """Saturation is all that ReLU and ReLU6 need."""
    y = _shorts(_scaled(sums, w, name))
    if f"{name}.gain" in w:
        y = _times(silu(y), w[f"{name}.gain"]) + w[f"{name}.offset"]
    return _bytes(y)


def _sums(
    x: np.ndarray, w: Weights, name: str, stride: int, padding: tuple[int, int]
) -> np.ndarray:
    centred = np.pad(x.astype(np.int64) - w[f"{name}.zeros"], (padding, padding, (0, 0)))
    return _correlate(centred, w[f"{name}.kernel"], stride)


def _correlate(x: np.ndarray, kernel: np.ndarray, stride: int) -> np.ndarray:
    """An HWIO kernel with one input is a depth-wise one."""
    windows = np.lib.stride_tricks.sliding_window_view(x, kernel.shape[:2], (0, 1))
    windows, kernel = windows[::stride, ::stride], kernel.astype(np.int64)
    if kernel.shape[2] == 1:
        return (windows * kernel[:, :, 0].transpose(2, 0, 1)).sum((3, 4))
    return np.einsum("hwiyx,yxio->hwo", windows, kernel)


def _gated(x: np.ndarray, w: Weights) -> np.ndarray:
    def dense(inputs: np.ndarray, name: str) -> np.ndarray:
        return np.cumsum(np.vstack([w[f"{name}_bias"], inputs[:, None] * w[name]]), 0)[-1]

    means = x.sum((0, 1), np.int64).astype(np.float32) / np.float32(x.shape[0] * x.shape[1])
    code = dense(means, "gate.squeeze")
    factors = _shorts(_sigmoid(dense(code * _sigmoid(code), "gate.excite")) * w["gate.ratio"])
    centred = x.astype(np.int64) - w["gate.zeros"]
    return _bytes(_times(128 * centred, factors) + w["project.zeros"])


def _sigmoid(x: np.ndarray) -> np.ndarray:
    t = np.clip(x, -30, 30) * (-1 / 256)
    exponential = 1 + t * (1 + t * 0.5)
    for _ in range(8):
        exponential = exponential * exponential
    return 1 / (1 + exponential)


def _doubled(x: np.ndarray) -> np.ndarray:
    """Bilinear upsampling by two, rounded once."""
    y = x.astype(np.int64)
    for axis in (0, 1):
        places = np.arange(2 * x.shape[axis])
        farther = y.take(places // 2 + places % 2 * 2 - 1, axis, mode="clip")
        y = 3 * y.take(places // 2, axis) + farther
    return (y + 8) >> 4


def _coordinates(size: int) -> np.ndarray:
    return (4 * COORDINATE_ZERO * np.arange(size) + size - 1) // (2 * size - 2)


def _generated(signal: np.ndarray, w: Weights) -> np.ndarray:
    """A patch's weights. Each column of the mapper reads the signal from its `firsts` on."""
    sums = np.zeros(len(w["mapper.bias"]), np.int64)
    centred = signal.astype(np.int64) - w["mapper.zeros"]
    for i, row in enumerate(w.get("mapper.kernel", ())):
        sums += row * centred[w["mapper.firsts"] + i]
    return _finish(sums, w, "mapper").astype(np.int64) - 128
