"""A few plain sentences from an evaluation's numbers, and the command to try next."""

import shlex
from typing import NamedTuple

import numpy as np

from hyperseg_jax.errors import counted, summarise
from hyperseg_jax.evaluation.metrics import LEAST_LEAD, Scores
from hyperseg_jax.evaluation.runs import RunHistory
from hyperseg_jax.report.evaluation import Evaluation
from hyperseg_jax.report.markup import clipped, points, signed

FEW_PICTURES = 20  # To score on.
FEW_EXAMPLES = 10  # Training pictures with a class.
_GOOD = 0.9  # A class with this IoU needs no work.
_LOSS_RISE = 1.15  # Of the validation loss over its lowest, for overfitting.


class Advice(NamedTuple):
    """What limits the score's meaning, what the numbers show, and why to run `command`."""

    warnings: list[str]
    findings: list[str]
    next_step: str = ""
    command: str = ""


def advise(found: Evaluation) -> Advice:
    trend, trend_text = _trend(found.run) if found.run else ("", "")
    if not found.scores.pixels:
        command = _command(found, "eval", "--data=DIR", "--html=report.html")
        step = "Score the model on a folder of labelled pictures that it did not train on."
        return Advice(_warnings(found), [trend_text] * bool(trend_text), step, command)
    scarce = _scarce_classes(found)
    findings = [_comparison(found), *_weakest(found.scores), scarce, trend_text, _suspects(found)]
    step, command = _next_step(found, trend, bool(scarce))
    return Advice(_warnings(found), [text for text in findings if text], step, command)


def mistaken_for(scores: Scores, index: int) -> tuple[int, float] | None:
    """The wrong class that gets the most of a class's pixels, and its share of them."""
    wrong = np.where(np.arange(len(scores.names)) == index, 0, scores.matrix[index])
    other = int(wrong.argmax())
    return (other, wrong[other] / scores.matrix[index].sum()) if wrong[other] else None


def _quoted(name: str) -> str:
    return f"“{clipped(name)}”"


def _warnings(found: Evaluation) -> list[str]:
    scores, texts = found.scores, [clipped(text, 600) for text in found.warnings]
    if not scores.pixels:
        texts.append("There is no validation data, so there are no scores and no pictures.")
    elif found.trained_on:
        share = "these" if found.trained_on >= scores.images else f"{found.trained_on:,} of these"
        texts.append(
            f"The model trained on {share} pictures, so the score is higher than it will be on new "
            "ones. For a true score, give it validation data of its own."
        )
    elif scores.images < FEW_PICTURES:
        texts.append(
            f"The score rests on only {counted(scores.images, 'picture')}, so other pictures "
            f"may give quite another. Validate on at least {FEW_PICTURES}."
        )
    if pairs := found.neighbours.found:
        texts.append(
            f"Of {counted(found.neighbours.compared, 'validation picture')} that were compared, "
            f"{len(pairs)} look like neighbours of training frames, as {clipped(pairs[0][0])} does "
            f"of {clipped(pairs[0][1])}. That flatters the score. Validate on other recordings."
        )
    if len(scores.names) == 1:
        texts.append(
            "The model has one class, so it cannot be wrong, and its scores mean nothing. Label "
            "the background as a class too."
        )
    absent = [
        _quoted(x) for x, row in zip(scores.names, scores.matrix, strict=True) if not row.any()
    ]
    if absent and scores.pixels:
        texts.append(
            f"None of these pictures is labelled with {summarise(absent)}, so nothing says whether "
            f"the model finds {'it' if len(absent) == 1 else 'them'}."
        )
    more = len(found.missing) - 5
    texts += [f"Left out: {clipped(text, 600)}" for text in found.missing[:5]]
    return texts + [f"{counted(more, 'more picture')} could not be scored either."] * (more > 0)


def _weakest(scores: Scores) -> list[str]:
    """Of the classes that are labelled somewhere."""
    rows = enumerate(scores.iou.values())
    ranked = sorted((iou or 0, index) for index, iou in rows if scores.matrix[index].any())
    if ranked[0][0] >= _GOOD:
        return [f"Every class has an IoU of at least {points(ranked[0][0])}."]
    texts: list[str] = []
    for iou, index in ranked[: min(3, max(1, len(ranked) - 1))]:
        if iou < _GOOD:
            rank = (
                "Next is" if len(texts) == 1 else "Then comes" if texts else "The weakest class is"
            )
            name = _quoted(scores.names[index])
            texts.append(f"{rank} {name}, with an IoU of {points(iou)}: {_fault(scores, index)}.")
    return texts


def _fault(scores: Scores, index: int) -> str:
    """What the model misses of a class, unless it adds far more."""
    missed, added, hits = scores.matrix[index], scores.matrix[:, index], scores.matrix[index, index]
    if 2 * (missed.sum() - hits) >= added.sum() - hits and (mistake := mistaken_for(scores, index)):
        return f"{mistake[1]:.0%} of it is mistaken for {_quoted(scores.names[mistake[0]])}"
    other = int(np.where(np.arange(len(added)) == index, 0, added).argmax())
    share = added[other] / added.sum()
    name = _quoted(scores.names[other])
    return f"{share:.0%} of the pixels that the model gives it are in fact {name}"


def _scarce_classes(found: Evaluation) -> str:
    counts = found.run.class_pictures if found.run else ()
    scarce = sorted(
        (n, x) for n, x in zip(counts, found.labels.names, strict=False) if n < FEW_EXAMPLES
    )
    names = summarise([f"{_quoted(name)} ({count})" for count, name in scarce])
    return names and f"Too few examples: under {FEW_EXAMPLES} training pictures have {names}."


def _trend(run: RunHistory) -> tuple[str, str]:
    """One of "unfinished", "improving", "overfitting" and "", and a sentence on it."""
    if run.step < (steps := run.config["train.steps"]):
        return "unfinished", f"The run is unfinished, at step {run.step:,} of {steps:,}."
    scores, losses = [x for x in run.curve("miou") if x[0]], run.curve("val_loss")
    earlier = [(step, miou) for step, miou in scores if 3 * step <= 2 * run.step]
    if not earlier:
        return "", (
            "The run was not validated before its last third, so nothing says whether it was still "
            "improving. A smaller train.eval_every shows that."
        )
    (then, before), last = max(earlier, key=lambda x: x[1]), scores[-1][1]
    if last - before >= LEAST_LEAD:
        return "improving", (
            f"The run was still improving: its mIoU rose from {points(before)} at step {then:,} to "
            f"{points(last)} at the end."
        )
    peak, lowest = max(scores, key=lambda x: x[1]), min(losses, key=lambda x: x[1], default=None)
    if lowest and lowest[1] > 0 and losses[-1][1] > _LOSS_RISE * lowest[1]:
        return "overfitting", (
            f"The run was overfitting: its validation loss rose from {lowest[1]:.3g} at step "
            f"{lowest[0]:,} to {losses[-1][1]:.3g}, and its mIoU had stopped rising."
        )
    if peak[1] - last >= LEAST_LEAD:
        return "overfitting", (
            f"The run may have been overfitting: its mIoU fell from {points(peak[1])} at step "
            f"{peak[0]:,} to {points(last)} at the end."
        )
    return "", "The run had levelled off: its last third gained under 1 point of mIoU."


def _suspects(found: Evaluation) -> str:
    count = sum(suspect.is_likely for suspect in found.suspects)
    return f"{counted(count, 'picture')} may have a wrong label." if count else ""


def _comparison(found: Evaluation) -> str:
    if not found.against:
        return ""
    (change, ends), name = found.change, clipped(found.against.name)
    text = f"Against {name}, the mIoU changes by {signed(change)}"
    if ends:
        noise = ", which is within noise" if ends[0] <= 0 <= ends[1] else ""
        text += f"{noise} (95% interval: {signed(ends[0])} to {signed(ends[1])})"
    theirs = found.against.details.scores.iou
    each = {k: x - (theirs[k] or 0) for k, x in found.scores.iou.items() if x is not None}
    most = max(each, key=lambda k: abs(each[k]))
    return f"{text}." + f" {_quoted(most)} changes most, by {signed(each[most])}." * bool(
        each[most]
    )


def _next_step(found: Evaluation, trend: str, has_scarce: bool) -> tuple[str, str]:
    run, is_good = found.run, found.scores.miou >= _GOOD and not found.trained_on
    if run and (trend == "unfinished" or (trend == "improving" and not is_good)):
        return _train_on(found, run, trend == "improving")
    if not is_good or has_scarce:
        data = run.config["data.path"] if run else ""
        words = ["select", "--count=16", f"--data={data or 'DIR'}", "--output=to-label"]
        return (
            "Label more pictures. This picks those that add the most, from a folder or a video.",
            shlex.join(["hyperseg-jax", *words, "FOLDER_OR_VIDEO"]),
        )
    if (found.model.origin or "").lower().endswith(".hsg"):
        return "Try the model on new pictures.", _command(
            found, "predict", "--output=out", "FOLDER"
        )
    words = ["--format=native", "--precision=int8", "--output=model.hsg"]
    return "Export the model, to run it in real time.", _command(found, "export", *words)


def _train_on(found: Evaluation, run: RunHistory, is_finished: bool) -> tuple[str, str]:
    steps = 2 * run.config["train.steps"]
    if run.from_python:
        more = f', with extend=True and overrides={{"train.steps": {steps}}}' * is_finished
        return f"Call train again as before{more}.", ""
    words = ["hyperseg-jax", "train", f"--workdir={found.model.origin}"]
    if is_finished:
        words += ["--extend", f"--config.train.steps={steps}"]
    return "Train for twice as long." if is_finished else "Finish the run.", shlex.join(words)


def _command(found: Evaluation, name: str, *words: str) -> str:
    return shlex.join(["hyperseg-jax", name, f"--model={found.model.origin or 'MODEL'}", *words])
