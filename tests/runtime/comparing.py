"""Holds the runtime against the model in JAX."""

import numpy as np

from hyperseg_jax.export.plan import probe_images


def picture(size):
    return probe_images(1, size)[0]


def assert_same(model, loaded, image):
    labels, confidence = model.predict_with_confidence(image)
    own, own_confidence = loaded.predict_with_confidence(image)
    assert own.dtype == labels.dtype and (own == labels).mean() >= 0.999, image.shape
    np.testing.assert_allclose(own_confidence, confidence, 0, 1e-4)
    np.testing.assert_array_equal(loaded.predict(image), own)
