"""Simulated clips with known masks: a labelled picture under a moving, noisy camera."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

FRAMES = 20
_ZOOM = 1.25  # Leaves the camera room to move inside the picture.
_EXPOSURE = 0.01  # The standard deviation of each frame's gain.
Labelled = tuple[np.ndarray, np.ndarray]  # A picture and its mask.


class Camera(NamedTuple):
    """Standard deviations, but for the steady `pan` and `zoom`. Motion is per frame."""

    noise: float = 5  # Grey levels, in each pixel and channel.
    shake: float = 0  # Pixels.
    roll: float = 0  # Degrees.
    pan: float = 0  # Pixels.
    zoom: float = 0


class Shot(NamedTuple):
    """A frame. `view` takes its (x, y, 1) to the picture's. `covered` is the moving object."""

    pixels: np.ndarray
    mask: np.ndarray
    view: np.ndarray
    covered: np.ndarray


CAMERAS = {
    "tripod": Camera(),
    "hand-held": Camera(shake=1.5, roll=0.1),
    "panning and zooming": Camera(shake=0.5, pan=4.3, zoom=0.003),
    "hand-held, heavy noise": Camera(noise=15, shake=1.5, roll=0.1),
}


def film(scene: Labelled, camera: Camera, seed: int, count: int = FRAMES) -> Iterator[Shot]:
    """A scene in which nothing moves."""
    rng, nothing = np.random.default_rng(seed), np.zeros(scene[1].shape, bool)
    for view in _views(camera, scene[1].shape, rng, count):
        pixels = _exposed(seen(scene[0], view, Image.Resampling.BICUBIC), camera, rng)
        yield Shot(pixels, seen(scene[1], view), view, nothing)


def film_crossing(
    scene: Labelled, thing: Labelled, label: int, speed: int, seed: int
) -> Iterator[Shot]:
    """A hand-held clip, which a `cut_out` object crosses at `speed` pixels a frame."""
    camera, rng = CAMERAS["hand-held"], np.random.default_rng(seed)
    (height, width), (tall, wide) = scene[1].shape, thing[1].shape
    for number, view in enumerate(_views(camera, (height, width), rng, FRAMES)):
        left = (width - wide) // 2 + speed * (number - FRAMES // 2) * (-1) ** seed
        place = np.array([[1, 0, -left], [0, 1, tall - 0.85 * height], [0, 0, 1]])
        pasted, covered = (seen(x, place, size=(height, width)) for x in thing)
        picture = seen(scene[0], view, Image.Resampling.BICUBIC)
        pixels = _exposed(np.where(covered[..., None], pasted, picture), camera, rng)
        yield Shot(pixels, np.where(covered, label, seen(scene[1], view)), view, covered > 0)


def cut_out(scene: Labelled, label: int) -> Labelled:
    """The box around the largest region of a class, and which of its pixels the region has."""
    regions, _ = ndimage.label(scene[1] == label)
    largest = 1 + np.bincount(regions.ravel(), minlength=2)[1:].argmax()
    (box,) = ndimage.find_objects(np.uint8(regions == largest)) or [np.s_[:1, :1]]
    return scene[0][box], (regions[box] == largest).astype(np.uint8)


def seen(
    picture: np.ndarray,
    view: np.ndarray,
    resample: Image.Resampling = Image.Resampling.NEAREST,
    size: tuple[int, int] | None = None,
) -> np.ndarray:
    """The picture through a view. Outside it is 0."""
    height, width = size or picture.shape[:2]
    how = Image.Transform.AFFINE, view[:2].ravel().tolist(), resample
    return np.asarray(Image.fromarray(picture).transform((width, height), *how))


def _views(
    camera: Camera, size: tuple[int, ...], rng: np.random.Generator, count: int
) -> Iterator[np.ndarray]:
    centre, direction = np.array(size[::-1]) / 2, np.array([rng.choice([-1, 1]), 0])
    shakes = rng.normal(0, camera.shake, (count, 2)).cumsum(0)
    rolls = np.radians(rng.normal(0, camera.roll, count).cumsum())
    for number, (shake, roll) in enumerate(zip(shakes, rolls, strict=True)):
        turn = np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]])
        turn /= _ZOOM * (1 + camera.zoom) ** number
        shift = (shake + camera.pan * (number - count / 2) * direction) / _ZOOM
        yield np.vstack([np.column_stack([turn, centre + shift - turn @ centre]), [0, 0, 1]])


def _exposed(pixels: np.ndarray, camera: Camera, rng: np.random.Generator) -> np.ndarray:
    noise = np.float32(camera.noise) * rng.standard_normal(pixels.shape, np.float32)
    gain = np.float32(rng.normal(1, _EXPOSURE))
    return (pixels * gain + noise).round().clip(0, 255).astype(np.uint8)
