"""Keeps the names of earlier releases working after they have moved, with a DeprecationWarning.

To move or rename something that was released, add it to one of the two tables.
"""

import importlib
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each of today's modules, and the released modules whose names it holds, or some of them.
_HOLDS = {
    "card": "formats.card",
    "cli.export": "cli.calibration",
    "cli.flags": "cli.config_flags cli.data_flags cli.model_flags cli.outputs cli.paths",
    "cli.predict": "cli.save_flags",
    "config.auto": "config.choosing",
    "config.loader": "config.loading",
    "data.checking.check": "data.check",
    "data.checking.facts": "data.checking.cache data.checking.measuring data.facts data.survey",
    "data.checking.preview": "data.preview",
    "data.checking.report": "data.report",
    "data.checking.unknown_codes": "data.codes",
    "data.feeding.augment": "data.augment data.feeding.jitter data.feeding.rare",
    "data.feeding.loader": "data.feeding.cache data.feeding.room data.loader",
    "data.labels.class_files": "data.class_files",
    "data.labels.class_map": "data.labelling data.labels.choosing data.labels.model_classes",
    "data.labels.decoder": "data.decoder data.ignoring",
    "data.labels.inferred_classes": "data.classes data.labels.inferring",
    "data.labels.label_set": "data.labels data.labels.standard data.standard_labels",
    "data.labels.mask_contents": "data.census",
    "data.labels.named_classes": "data.labels.named",
    "data.labels.shapes": "data.labels.rasterising",
    "data.options": "data.feeding.options",
    "data.readers.annotations.assembly": "data.readers.annotations.assembling",
    "data.readers.annotations.formats": "data.readers.annotations.finding",
    "data.readers.annotations.locator": (
        "data.readers.annotations.locating data.readers.annotations.matching"
    ),
    "data.readers.annotations.yolo": "data.readers.annotations.yolo_files",
    "data.readers.image_pairs": "data.readers.pairing data.readers.picture_tree",
    "data.readers.mask_pairs": "data.readers.own_lists",
    "data.readers.mask_sets": "data.readers.mvtec",
    "data.readers.paper_datasets": "data.readers.camvid data.readers.cityscapes data.readers.voc",
    "data.readers.source": "data.source",
    "data.readers.splits": "data.readers.split_lists data.splits",
    "data.readers.text_files": "data.readers.documents data.readers.text data.text",
    "data.readers.tfds": "data.readers.records",
    "data.readers.tree": "data.readers.naming",
    "data.writers": "data.prepare data.writing data.writing.folder data.writing.tfds",
    "evaluation.evaluate": "evaluation.comparing evaluation.protocol",
    "evaluation.metrics": "evaluation.confusion",
    "export": "export.exporting export.stablehlo_export export.torch_export",
    "export.int8_plan": "export.native.int8_steps",
    "export.native_export": (
        "export.native export.native.calibrating export.native.writing formats.native_file"
    ),
    "export.onnx_export": "export.onnx_encoder",
    "export.onnx_graph": "export.onnx_steps",
    "export.plan": "export.verification",
    "export.quantisation": "export.native.observing export.native.rounding",
    "formats.download": "formats.hub",
    "formats.pretrained": "formats.backbone_file",
    "formats.release": "formats.release_arch",
    "formats.sources": "formats.native_file formats.published",
    "inference.loader": "inference.loading inference.native inference.segmenter",
    "inference.network": "inference.precision inference.trace_cache",
    "inference.pipeline": "inference.batching inference.prefetch inference.stages",
    "inference.profile": "inference.profiling models.cost",
    "inference.regions": "results.regions",
    "inference.sizes": "inference.fitting inference.segmenter",
    "inference.tiles": "inference.rendering inference.windows",
    "media.discovery": (
        "data.provenance inference.inputs inference.painting media.provenance results.inputs"
    ),
    "media.drawing": "data.drawing data.labels data.masks media.colours",
    "media.duplicates": "training.pseudo_labels.selection training.teaching.likeness",
    "media.footage": "training.pseudo_labels.selection training.teaching.footage",
    "media.georeference": "results.geo.detecting",
    "media.masks": "data.masks",
    "media.picture_files": "data.images",
    "media.pictures": "data.images",
    "media.video": "media.video_cameras",
    "models.backbones.efficientnet": "models.efficientnet models.efficientnet_spec",
    "models.backbones.resnet": "models.resnet models.resnet_spec",
    "models.hyperseg": "models.context",
    "models.layers": "models.efficientnet models.efficientnet_spec",
    "models.spec": "models.mappers",
    "models.variables": "models.folding models.shapes",
    "ops.activations": "models.norm_kinds",
    "ops.conv": "ops.depthwise",
    "ops.dispatch": "ops.forms",
    "ops.int8": "ops.integer",
    "ops.native.bindings": "ops.native.fused ops.native.rearranging ops.native.trainable",
    "ops.native.library": "ops.native.calls",
    "ops.pooling": "ops.glue ops.pyramid",
    "process": "cli.idle_gpu cli.process training.allocator training.interruption",
    "report": "evaluation.report",
    "report.released": "evaluation.report",
    "results.geo": "results.geo results.geo.geojson results.geo.segmenting",
    "results.image_files": "inference.image_files",
    "results.outputs": (
        "inference.image_files inference.inputs results.inputs results.json_files "
        "results.overwriting results.wanted"
    ),
    "results.painter": "inference.painting results.painting",
    "results.polygons": (
        "results.polygons results.polygons.coco results.polygons.labelme results.polygons.outlines"
    ),
    "results.rasters": "results.geo.reading results.geo.writing",
    "results.regions": "results.table",
    "results.video_files": "inference.video",
    "results.writer": "results.probabilities results.saving results.totals",
    "terminal": "cli.terminal training.display training.teaching.stages",
    "training.checkpoints": "training.progress",
    "training.dinov2": (
        "training.pseudo_labels.network training.teaching.dinov2 training.teaching.encoder"
    ),
    "training.loop": "training.feed",
    "training.losses": "ops.cross_entropy ops.overlap",
    "training.plan": "training.memory training.planning",
    "training.pseudo_labels": "training.teaching training.teaching.course",
    "training.pseudo_labels.crops": "training.teaching.sight training.teaching.views",
    "training.pseudo_labels.dataset": "training.teaching.labelled_set",
    "training.pseudo_labels.network": "training.teaching.head",
    "training.pseudo_labels.selection": "training.teaching.footage training.teaching.picking",
    "training.pseudo_labels.teacher": "training.teaching.fitting training.teaching.teacher",
    "training.resume": "training.occupying training.resuming",
    "training.step": "training.statistics",
}
# Released names, and what their new module calls them.
_RENAMED = {
    "cli.calibration.Pictures": "CalibrationData",
    "cli.save_flags.wanted_from": "save_options_from",
    "data.augment.Window": "CropWindow",
    "data.census.Census": "MaskContents",
    "data.checking.cache.Cache": "FactsCache",
    "data.checking.measuring.Facts": "PairFacts",
    "data.checking.measuring.survey": "measure_pairs",
    "data.decoder.Decoder": "MaskDecoder",
    "data.facts.Facts": "PairFacts",
    "data.feeding.augment.Window": "CropWindow",
    "data.labels.decoder.Decoder": "MaskDecoder",
    "data.labels.mask_contents.Census": "MaskContents",
    "data.readers.annotations.pairs.Painting": "RasterRules",
    "data.readers.camvid.HOW_TO_GET": "HOW_TO_GET_CAMVID",
    "data.readers.cityscapes.HOW_TO_GET": "HOW_TO_GET_CITYSCAPES",
    "data.readers.folder_faults.rivalry": "ambiguous_pairing",
    "data.readers.pairing.Picture": "PictureFile",
    "data.readers.pairing.Place": "PathRole",
    "data.readers.pairing.cores": "bare_stems",
    "data.readers.source.Reading": "DecodeOptions",
    "data.readers.tree.normal": "normalise_unicode",
    "data.readers.voc.HOW_TO_GET": "HOW_TO_GET_VOC",
    "data.survey.survey": "measure_pairs",
    "export.native.observing.Statistics": "ChannelStatistics",
    "export.native.observing.observe": "collect_statistics",
    "export.native.rounding.Scale": "QuantisationParams",
    "export.native.rounding.finish": "requantisation",
    "formats.hub.Use": "HubPurpose",
    "formats.native_file.SUFFIX": "NATIVE_SUFFIX",
    "inference.batching.Answer": "PassResult",
    "inference.batching.Request": "ForwardPass",
    "inference.rendering.View": "ScoreMap",
    "inference.rendering.decide": "argmax_tiles",
    "inference.stages.Stages": "Pipeline",
    "models.norm_kinds.NormKind": "_NormKind",
    "ops.forms.select": "dispatch",
    "results.geo.reading.Place": "Georeference",
    "results.saving.Findings": "ImageSummary",
    "results.table.Measures": "ClassAreas",
    "results.wanted.Wanted": "SaveOptions",
    "training.checkpoints.Saver": "Checkpointer",
    "training.display.Display": "TrainingProgress",
    "training.loop.carry_out": "run_training",
    "training.occupying.exclusive": "lock_workdir",
    "training.optimiser.update_average": "update_ema",
    "training.resuming.Request": "RunRequest",
    "training.resuming.exclusive": "lock_workdir",
    "training.statistics.warm_up": "warm_up_statistics",
    "training.teaching.course.Course": "Distillation",
    "training.teaching.course.teach": "make_pseudo_labels",
    "training.teaching.footage.Picture": "SampledFrame",
    "training.teaching.footage.Shot": "FrameSource",
    "training.teaching.footage.read": "read_frames",
    "training.teaching.footage.sample": "sample_frames",
    "training.teaching.labelled_set.Mixture": "MixedSamples",
    "training.teaching.likeness.Album": "NearDuplicates",
    "training.teaching.picking.pick": "select_frames",
    "training.teaching.sight.Sight": "TeacherWindow",
    "training.teaching.stages.shown": "track_stage",
    "training.teaching.teacher.Answer": "PseudoLabel",
    "training.teaching.views.Lessons": "TeacherData",
    "training.teaching.views.View": "FeatureCrop",
    "training.teaching.views.make_views": "make_crops",
}
_PREFIX = "hyperseg_jax."
# By a released module's full name, today's modules that hold its names.
_HOMES: dict[str, list[str]] = {_PREFIX + name.rpartition(".")[0]: [] for name in _RENAMED}
for _home, _formers in _HOLDS.items():
    for _former in _formers.split():
        _HOMES.setdefault(_PREFIX + _former, []).append(_home)


def deprecated(old: str, new: str) -> None:
    """Warns the caller of the function that calls this."""
    warnings.warn(f"{old} is deprecated. Use {new}.", DeprecationWarning, stacklevel=3)


def install() -> None:
    """Gives the released modules their names when they are imported. The package calls it once."""
    sys.meta_path.insert(0, _Finder())


def keep_importable(package: str, homes: Mapping[str, Sequence[str]]) -> None:
    """Serves each former module of `package` from the modules that now hold its names."""
    _HOMES.update({f"{package}.{old}": list(new) for old, new in homes.items()})


def names_from(module: str, homes: Sequence[str]) -> Callable[[str], Any]:
    """A `__getattr__` for `module` that looks in `homes`, which are relative to `hyperseg_jax`."""
    own = f"{module.removeprefix(_PREFIX)}."
    renamed = {old.removeprefix(own): new for old, new in _RENAMED.items() if old.startswith(own)}

    def places() -> Iterator[ModuleType]:
        yield sys.modules[module]
        yield from (importlib.import_module(_PREFIX + home) for home in homes)

    def find(name: str) -> Any:
        if name == "__all__":
            names = {*renamed, *(name for place in places() for name in vars(place))}
            return sorted(name for name in names if name[0] != "_" and name.isidentifier())
        new = renamed.get(name, name)
        for place in () if name.startswith("__") else places():
            if new in vars(place):
                deprecated(f"{module}.{name}", f"{place.__name__}.{new}")
                return vars(place)[new]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Finder:
    """Adds a `__getattr__` to each module in the tables. One that is gone has nothing else."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _HOMES:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
        specs = (finder.find_spec(name, path) for finder in others if hasattr(finder, "find_spec"))
        # A folder that holds only stale bytecode has no origin.
        spec: Any = next((spec for spec in specs if spec and spec.origin), None)
        if spec is None:
            loader: Any = self
            return ModuleSpec(name, loader)
        spec.loader.create_module = self.create_module
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = ModuleType(spec.name)
        vars(module)["__getattr__"] = names_from(spec.name, _HOMES[spec.name])
        if any(old.startswith(f"{spec.name}.") for old in _HOMES):  # It is or was a package.
            module.__path__ = spec.submodule_search_locations or []
        return module

    def exec_module(self, module: ModuleType) -> None:
        pass
