"""Judges the values and colours of masks against the class table, and words what is wrong."""

import collections
import dataclasses
import shlex

import numpy as np

from hyperseg_jax.data.checking.facts import STRAY_PIXELS, PairFacts, is_thin
from hyperseg_jax.data.labels.decoder import UNKNOWN, Labelling
from hyperseg_jax.data.options import FROM_MASKS, INSTANCE_MASK_HINT
from hyperseg_jax.data.readers.source import Pair
from hyperseg_jax.errors import counted, summarise

_REGION = 64
"""So many unknown pixels inside regions are a class that the table lacks, whatever their share."""
_MOST_CODES = 12
_SNAP_SPACING = 16
"""Codes that are closer than this cannot be told from one another's blends."""


def colours_among_values(pair: Pair) -> str:
    """The problem of a colour mask in a dataset that is read by value."""
    return (
        f"{pair.mask_name} holds colours, but the masks are read as integers. "
        "Save it like the others or, if all hold colours, use --mask-encoding=colour."
    )


@dataclasses.dataclass
class _Group:
    """Masks with the same fault, and the unknown codes in them."""

    masks: list[str] = dataclasses.field(default_factory=list)
    pixels: collections.Counter[int] = dataclasses.field(default_factory=collections.Counter)
    examples: dict[int, str] = dataclasses.field(default_factory=dict)

    def add(self, mask: str, keys: np.ndarray, pixels: np.ndarray) -> None:
        self.masks.append(mask)
        for at in np.argsort(-pixels)[: 4 * _MOST_CODES]:
            self.pixels[int(keys[at])] += int(pixels[at])
            self.examples.setdefault(int(keys[at]), mask)

    def count(self) -> str:
        return counted(len(self.masks), "mask")


class CodeAudit:
    """Takes masks one at a time, and then gives one problem or warning for each kind of fault.

    Among `sparse` labels no pixel is a stray, since a click is no more than one.
    """

    def __init__(
        self, labelling: Labelling, soft_masks: str, stray_share: float, sparse: bool = False
    ) -> None:
        self.sparse = sparse
        self.labelling = labelling
        self.decoder = labelling.decoder
        self.soft_masks = soft_masks
        self.stray_share = stray_share
        self.groups: dict[str, _Group] = collections.defaultdict(_Group)
        self.pixels = 0

    def classes(self, pair: Pair, facts: PairFacts) -> np.ndarray | None:
        """The class of each of the mask's codes, or None if the mask must not be used."""
        if facts.kind == "classes":
            return facts.codes
        keys = facts.keys(self.decoder)
        unknown = self.decoder.look_up(keys) == UNKNOWN
        self.pixels += int(facts.pixels.sum())
        fault = self._fault(facts, unknown)
        if fault and self.decoder.snap and self._can_snap():
            # A region far from every class is no blend, and snapping would mislabel it.
            unknown = ~self.decoder.is_near(keys) & ~is_thin(facts.pixels, facts.solid)
            fault = "unknown" if facts.solid[unknown].sum() >= _REGION else ""
        if fault:
            self.groups[fault].add(pair.mask_name, keys[unknown], facts.pixels[unknown])
        return self.decoder.classify(keys) if fault in ("", "stray") else None

    def problems(self) -> list[str]:
        """What makes masks unusable."""
        texts = []
        if group := self.groups.get("unknown"):
            texts.append(f"{self._unknown(group)} {self._fix_for_unknown(group)}")
        for fault, what in (
            ("jpeg", "saved as JPEG, which blurs the classes"),
            ("soft", "anti-aliased or once saved as JPEG, with blends of classes at the edges"),
        ):
            if group := self.groups.get(fault):
                files = summarise(group.masks)
                text = f"{group.count()} {what}: {files}. {self._fix_for_soft()}"
                if fault == "soft" and self.labelling.origin == "the masks":
                    text += " If every thin line is really a class, use --soft-masks=keep."
                    text += " For clicks or strokes, use --sparse." * (not self.sparse)
                    text += f" {INSTANCE_MASK_HINT}" * (not self._can_snap())
                texts.append(text)
        return texts

    def warnings(self) -> list[str]:
        """The stray pixels."""
        if not (group := self.groups.get("stray")):
            return []
        cause = " The edges look anti-aliased." if len(group.pixels) > _MOST_CODES else ""
        if len(self.labelling.labels.names) == 1:
            cause += " If they are clicks or strokes, use --sparse."
        return [f"{self._unknown(group)} These stray pixels are ignored.{cause}"]

    def _fault(self, facts: PairFacts, unknown: np.ndarray) -> str:
        if facts.lossy and self.soft_masks != "keep":
            return "jpeg"
        if not unknown.any():
            return ""
        pixels, solid = facts.pixels[unknown], facts.solid[unknown]
        few = max(STRAY_PIXELS, self.stray_share * facts.pixels.sum())
        if pixels.sum() <= few and solid.sum() < _REGION and not self.sparse:
            return "stray"
        thin = is_thin(pixels, solid)
        are_blends = thin.sum() >= 3 and (2 * solid.sum() < pixels.sum() or thin.all())
        if self.sparse:  # Blends lie around a brush's strokes, and clicks on the bare canvas.
            are_blends = are_blends and np.count_nonzero(facts.solid) > 1
        return "soft" if are_blends and not unknown.all() else "unknown"

    def _can_snap(self) -> bool:
        return len(self.labelling.labels.names) > 1 and self.decoder.spacing >= _SNAP_SPACING

    def _unknown(self, group: _Group) -> str:
        kind = "colours" if self.decoder.by_colour else "values"
        by_file = collections.defaultdict(list)
        for key, count in group.pixels.most_common(_MOST_CODES):
            by_file[group.examples[key]].append(f"{self.decoder.describe(key)} ({count:,} pixels)")
        listed = "; ".join(f"{', '.join(codes)}, as in {mask}" for mask, codes in by_file.items())
        more = "; and more" if len(group.pixels) > _MOST_CODES else ""
        origin = self.labelling.origin
        return f"{group.count()} with {kind} that are no class of {origin}: {listed}{more}."

    def _fix_for_unknown(self, group: _Group) -> str:
        codes = ",".join(self.decoder.describe(key) for key in sorted(group.pixels)[:_MOST_CODES])
        ignoring = f"leave those pixels out with --ignore={shlex.quote(codes)}"
        fixes = [f"Take the classes from the masks with --classes={FROM_MASKS}", "correct the list"]
        if self.labelling.origin in ("the model", "the masks"):
            fixes = ["List this data's classes with --classes=FILE"]
        if 2 * group.pixels.total() <= self.pixels:  # Otherwise little would be left to learn.
            fixes.append(ignoring)
        if len(self.labelling.labels.names) <= 2:
            return f"{INSTANCE_MASK_HINT} Otherwise {fixes[0][0].lower()}{', or '.join(fixes)[1:]}."
        return ", or ".join(fixes) + "."

    def _fix_for_soft(self) -> str:
        export = "Export the masks again as PNG, without smoothing"
        if self._can_snap():
            return f"{export}, or give each pixel the nearest class with --soft-masks=snap."
        return f"{export}: the classes are too close in value to be recovered."
