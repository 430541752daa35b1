"""Train on arrays in memory, and then score, use and export the model."""

import numpy as np

import hyperseg_jax as hs

rng, (y, x) = np.random.default_rng(0), np.mgrid[:128, :128]
masks = [(np.hypot(y - a, x - b) < 30).astype(int) for a, b in rng.uniform(20, 108, (40, 2))]
pairs = [(np.uint8(rng.uniform(0, 150, (128, 128, 3)) + 90 * m[..., None]), m) for m in masks]
data = {"data": pairs[:32], "val_data": pairs[32:], "class_names": ["soil", "leaf"]}

run = hs.train("custom", "runs/leaves", **data, overrides={"train.steps": 60})
print(run.history[-1], hs.evaluate(run.model, pairs[32:]), sep="\n")
mask = run.model.predict(pairs[32][0])
hs.export_model(run.model, "native", "leaf.hsg")
