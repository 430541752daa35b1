"""The outputs of the authors' release in `reference/`, and checks at their stated tolerances."""

import functools
import json
from pathlib import Path

import numpy as np

from tests.reference import weights

FOLDER = Path(__file__).parent / "reference"
NAMES = ["voc_l", "cityscapes_m", "cityscapes_s", "camvid_s", "camvid_l"]
BOOTSTRAPPED_LOSSES = {0: 1.9826429, 3: 0.6310461, 6: 0.0567045}


def bootstrapped_case(margin):
    labels = weights.labels(2, 128, 128, 5, 0)
    logits = weights.noise("logits", (2, 128, 128, 5), 0)
    return (logits + margin * (labels[..., None] == np.arange(5))).astype(np.float32), labels


def sample(array, count):
    flat = np.asarray(array).reshape(-1)
    return flat[np.arange(count) * 104729 % flat.size]


class Case:
    def __init__(self, name):
        manifest = json.loads((FOLDER / f"{name}.json").read_text())
        self.name, self.arch, self.seed = name, manifest["arch"], manifest["seed"]
        self.shapes = manifest["shapes"]
        self.expected = dict(np.load(FOLDER / f"{name}.npz"))
        size = manifest["height"], manifest["width"]
        self.image = weights.images(1, *size, self.seed)
        self.batch = weights.images(2, *size, self.seed + 1)
        self.labels = weights.labels(2, *size, manifest["classes"], self.seed + 1)

    @functools.cached_property
    def state(self):
        return weights.state_dict(self.name, FOLDER)

    def check_stages(self, stages):
        """`stages` maps the reference's names to NHWC arrays."""
        prefixes = ("skip_", "m_", "head", "signal", "logits")
        assert set(stages) == {key for key in self.expected if key.startswith(prefixes)}
        for key, array in stages.items():
            want = self.expected[key]
            np.testing.assert_allclose(sample(array, len(want)), want, 0, 1e-3, err_msg=key)
        logits = np.asarray(stages["logits"])[0]
        top = np.sort(logits, -1)
        clear = top[..., -1] - top[..., -2] >= 1e-3
        assert clear.mean() > 0.95
        np.testing.assert_array_equal(logits.argmax(-1)[clear], self.expected["argmax"][clear])

    def check_training(self, loss, gradients, statistics):
        """The two mappings have the release's keys and layouts."""
        np.testing.assert_allclose(loss, self.expected["loss"], 0, 1e-5)
        skipped = (".running_", ".coord", "num_batches_tracked")
        keys = [key for key in self.shapes if not any(part in key for part in skipped)]
        assert set(keys) == set(gradients)
        norms, probes = self.expected["grad_norm"], self.expected["grad_probe"]
        for key, norm, probe in zip(keys, norms, probes, strict=True):
            gradient = np.asarray(gradients[key], np.float64)
            tolerance = 5e-2 * (norm + 1e-4 * norms.max())
            noise = weights.noise(f"probe.{key}", gradient.shape, self.seed)
            assert abs(np.sqrt(np.square(gradient).sum()) - norm) <= tolerance, key
            assert abs((gradient * noise).sum() - probe) <= tolerance, key
        joined = np.concatenate([statistics[key] for key in self.shapes if ".running_" in key])
        want = self.expected["new_running_stats"]
        np.testing.assert_allclose(sample(joined, len(want)), want, 0, 1e-5)


case = functools.lru_cache(maxsize=1)(Case)
