"""Takes an image as a program holds it, and says what is wrong with other things."""

from typing import Any

import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.pictures import read_image


def check_order(order: str) -> None:
    """The channel orders are the runtime's."""
    if order not in ("rgb", "bgr"):
        raise HyperSegError(f"order is {order!r}, but must be 'rgb' or 'bgr'.")


def as_rgb(image: Any, bands: Bands, order: str = "rgb") -> np.ndarray:
    """HxWx3 uint8 from a path, a PIL image, or an array of NumPy, JAX or PyTorch."""
    check_order(order)
    if isinstance(image, list | tuple) or getattr(image, "ndim", 0) == 4:
        raise HyperSegError("This takes one image. For a batch or a list, use predict_many.")
    if not hasattr(image, "shape"):
        if order != "rgb":
            raise HyperSegError("order is for arrays. Leave it out for a file or a PIL image.")
        return read_image(image, bands)
    if hasattr(image, "detach"):
        image = _from_tensor(image)
    pixels = np.asarray(image)
    is_grey = pixels.ndim > 1 and pixels.shape[2:] in ((), (1,))
    if is_grey and pixels.dtype == np.uint8 and not (bands.chosen or bands.range):
        pixels = np.repeat(np.atleast_3d(pixels), 3, axis=2)
    elif order == "bgr" and not is_grey:
        if pixels.shape[2:] != (3,):
            raise HyperSegError(f"order='bgr' needs the shape HxWx3, not {pixels.shape}.")
        pixels = np.ascontiguousarray(pixels[..., ::-1])
    return read_image(pixels, bands)


def _from_tensor(tensor: Any) -> np.ndarray:
    shape = tuple(tensor.shape)
    channels_first = len(shape) == 3 and shape[0] in (1, 3) and shape[2] not in (1, 3)
    if channels_first or tensor.is_floating_point():
        fix = "(tensor * 255).round().byte()" if tensor.is_floating_point() else "tensor"
        raise HyperSegError(
            f"An image must be HxWx3 uint8 and not normalised, but this PyTorch tensor is "
            f"{tensor.dtype} with the shape {shape}. Pass {fix}"
            f"{'.permute(1, 2, 0)' * channels_first}."
        )
    return tensor.detach().cpu().numpy()
