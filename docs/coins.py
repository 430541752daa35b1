"""Draws the README's picture: `python docs/coins.py FOLDER`. Needs scikit-image.

A watershed labels the upper half of scikit-image's photo of coins from Pompeii (Brooklyn Museum;
no known copyright restrictions). `custom` trains on that half, and its int8 export draws the other.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from skimage import data, filters, segmentation

import hyperseg_jax
from hyperseg_jax.main import main

folder, photo = Path(sys.argv[1]), data.coins()
seeds = np.select([photo < 30, photo > 150], [1, 2])
coins = ndimage.binary_fill_holes(segmentation.watershed(filters.sobel(photo), seeds) == 2)
coins = ndimage.binary_opening(coins, iterations=3)
upper, lower = np.s_[13:158], np.s_[158:]
for split, rows in (("train", upper), ("val", lower)):
    for part, pixels in (("images", photo), ("masks", coins.astype(np.uint8))):
        (folder / "data" / split / part).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels[rows]).save(folder / "data" / split / part / "coins.png")
run, model = folder / "run", folder / "coins.hsg"
keys = "--config.train.steps=150", "--config.augment.crop=96x96", "--classes=cloth,coin"
assert not main(["train", "--config=custom", f"--data={folder}/data", f"--workdir={run}", *keys])
assert not main(
    ["export", f"--model={run}", "--format=native", "--precision=int8", f"--output={model}"]
)
found = hyperseg_jax.load(model).predict(Image.fromarray(photo[lower])) == 1

figure = Figure((12, 1.95), layout="constrained")
panels = [
    ("labels in", upper, coins[upper], "#38bdf8"),
    ("a picture that it was not trained on", lower, None, ""),
    ("the int8 model's answer", lower, found, "#fb923c"),
]
for axes, (title, rows, mask, colour) in zip(figure.subplots(1, 3), panels, strict=True):
    axes.imshow(photo[rows], cmap="gray", vmin=0, vmax=255)
    axes.set(title=title)
    axes.set_axis_off()
    if mask is not None:
        axes.contourf(mask, [0.5, 1], colors=colour, alpha=0.35)
        axes.contour(mask, [0.5], colors=colour, linewidths=1.5)
figure.savefig(Path(__file__).with_suffix(".jpg"), dpi=110, pil_kwargs={"quality": 88})
