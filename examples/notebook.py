"""Train on arrays in memory, and then score, use and export the model."""

import numpy as np

import hyperseg_jax as hs

rng, (y, x) = np.random.default_rng(0), np.mgrid[:128, :128]
masks = [(np.hypot(y - a, x - b) < 30).astype("u1") for a, b in rng.uniform(20, 108, (40, 2))]
images = [rng.integers(0, 150, (128, 128, 3), np.uint8) + 90 * m[..., None] for m in masks]
pairs = list(zip(images, masks, strict=True))
names, short = ["soil", "leaf"], {"train.steps": 60}

run = hs.train("custom", "runs/leaves", data=pairs[:32], class_names=names, overrides=short)
print(run.history[-1], hs.evaluate(run.model, pairs[32:]), run.model.predict(images[32]), sep="\n")
hs.export_model(run.model, "native", "leaf.hsg")
