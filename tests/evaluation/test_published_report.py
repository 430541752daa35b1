import dataclasses

import numpy as np
from PIL import Image

import hyperseg_jax
from benchmarks import published
from hyperseg_jax.data.labels import label_set
from hyperseg_jax.formats.sources import FILES
from tests import painted


def test_the_report_has_scores_speeds_and_the_reasons_for_its_gaps(tmp_path, monkeypatch):
    """The stand-in knows the first four of VOC's classes, and is right but for one image's."""
    voc, truth = tmp_path / "voc", painted.rings()
    for name, image in (("a", truth), ("b", np.where(truth == 3, 0, truth))):
        painted.save(voc / f"JPEGImages/{name}.jpg", image)
        (voc / "SegmentationClass").mkdir(exist_ok=True)
        Image.fromarray(truth).save(voc / f"SegmentationClass/{name}.png")
    (voc / "ImageSets/Segmentation").mkdir(parents=True)
    (voc / "ImageSets/Segmentation/val.txt").write_text("a\nb\n")
    card = painted.Painted().card
    spec = dataclasses.replace(card.spec, num_classes=21)
    model = painted.Painted(card=dataclasses.replace(card, spec=spec, labels=label_set.VOC))
    model.variables, real_load = None, hyperseg_jax.load
    load = lambda path: real_load(path) if path.name == FILES["cityscapes_s"] else model  # noqa: E731
    monkeypatch.setattr(hyperseg_jax, "load", load)
    monkeypatch.setattr(published, "Segmenter", lambda *_: model)
    monkeypatch.setattr(published, "_rates", lambda *_: ("1.5", "2.5"))

    flags = [f"--{flag}={tmp_path}" for flag in ("data", "checkpoints")]
    assert published.main([*flags, f"--output={tmp_path}/r.md"]) == 1
    report = (tmp_path / "r.md").read_text(encoding="utf-8")
    assert "| voc_l | float32 | 2 | 87.49 | 80.6 | 1.5 | 26.8 | 2.5 |" in report
    assert "| cityscapes_m | float32 | – | – | 76.2 | 1.5 | 36.9 | 2.5 |" in report
    for note in ("Loading cityscapes_s failed", "Reading camvid failed", "1,449 images", "JAX 0."):
        assert note in report
    assert published.main([*flags, f"--output={tmp_path}/r.md", "voc_l"]) == 0
