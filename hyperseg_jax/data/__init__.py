"""A dataset's way in, one folder per stage: `readers`, `labels`, `checking` and `feeding`.

`datasets.py` opens one, and is the place to start. `writing` is the way out again.
"""

from hyperseg_jax.moved import keep_importable

keep_importable(
    __name__,
    {
        "augment": ["data.feeding.augment"],
        "census": ["data.labels.mask_contents"],
        "check": ["data.checking.check"],
        "class_files": ["data.labels.class_files"],
        "classes": ["data.labels.inferring"],
        "codes": ["data.checking.unknown_codes"],
        "decoder": ["data.labels.decoder"],
        "drawing": ["media.drawing"],
        "facts": ["data.checking.measuring"],
        "ignoring": ["data.labels.decoder"],
        "images": ["media.pictures", "media.picture_files"],
        "labelling": ["data.labels.choosing"],
        "loader": ["data.feeding.loader"],
        "masks": ["media.masks", "media.colours"],
        "prepare": ["data.writing.tfds"],
        "preview": ["data.checking.preview"],
        "provenance": ["media.provenance"],
        "report": ["data.checking.report"],
        "source": ["data.readers.source"],
        "splits": ["data.readers.splits"],
        "standard_labels": ["data.labels.standard"],
        "survey": ["data.checking.measuring"],
        "text": ["data.readers.text"],
    },
)
