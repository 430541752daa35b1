"""The page's sections of numbers: the classes, the confusion matrix, and a second model."""

from collections.abc import Collection

import numpy as np

from hyperseg_jax.media.drawing import hex_colour, pack
from hyperseg_jax.report.advice import mistaken_for
from hyperseg_jax.report.evaluation import Evaluation
from hyperseg_jax.report.markup import points, section, signed, table, text

_MOST_ROWS, _LARGEST_MATRIX, _MOST_CHANGES = 300, 40, 10
Confusions = Collection[tuple[int, int]]  # The true and predicted classes in the shown pictures.


def class_table(found: Evaluation, shown: Confusions) -> str:
    scores, details = found.scores, found.model.details
    linked, totals = {index for cell in shown for index in cell}, scores.matrix.sum(1)
    iou, *others = (
        list(x.values())
        for x in (scores.iou, scores.precision, scores.recall, details.boundary_iou)
    )
    counts = {"scored pictures": details.examples.tolist()}
    if found.run and len(found.run.class_pictures) == len(iou):
        counts["training pictures"] = found.run.class_pictures
    rows = []
    for index in sorted(range(len(iou)), key=lambda i: (iou[i] is None, iou[i] or 0))[:_MOST_ROWS]:
        name, mistake = _class_name(found, index), ""
        if index in linked:
            name = f'<a href="#pictures" data-class="{index}">{name}</a>'
        if (wrong := mistaken_for(scores, index)) and wrong[1] >= 0.005:
            mistake = f"{text(scores.names[wrong[0]], 40)} ({wrong[1]:.0%})"
        bar = f'<span class="bar"><i style="width:{iou[index] or 0:.1%}"></i></span>'
        numbers = [points(iou[index]) + bar, *(points(column[index]) for column in others)]
        share = f"{100 * totals[index] / scores.pixels:.2f}"
        rows.append([name, *numbers, share, *(f"{x[index]:,}" for x in counts.values()), mistake])
    head = ["class", "IoU", "precision", "recall", "boundary IoU", "share of pixels", *counts]
    note = (
        "In per cent, from the weakest class on. Precision is how much of what the model takes for "
        "a class is right, and recall is how much of the class it finds. Boundary IoU counts only "
        "the pixels near an outline."
    )
    note += f" Only the {_MOST_ROWS} weakest are listed." * (len(iou) > _MOST_ROWS)
    body = table("Scores by class", [*head, "most often mistaken for"], rows, "classes")
    return section("classes", "Classes", note, body)


def confusion_table(found: Evaluation, shown: Confusions) -> str:
    matrix, names = found.scores.matrix, found.labels.names
    errors = matrix.sum(0) + matrix.sum(1) - 2 * matrix.diagonal()
    kept = np.sort(np.argsort(-errors, kind="stable")[:_LARGEST_MATRIX]).tolist()
    totals = matrix.sum(1)

    def cell(true: int, predicted: int) -> str:
        if not (count := matrix[true, predicted]):
            return ""
        share = count / totals[true]
        number = f"{100 * share:.0f}" if share >= 0.005 else "·"
        look = f'class="{"dark" * int(share > 0.45)}" style="--share:{share**0.5:.2f}"'
        told = f"{share:.1%} of {text(names[true], 30)} is taken for {text(names[predicted], 30)}"
        if (true, predicted) not in shown or (share < 0.005):
            return f'<span {look} title="{told}">{number}</span>'
        target = f'href="#pictures" data-class="{true}" data-predicted="{predicted}"'
        return f'<a {look} {target} title="{told}" aria-label="{told}">{number}</a>'

    rows = ([text(names[i], 30), *(cell(i, j) for j in kept)] for i in kept)
    head = ["label ↓ prediction →", *(text(names[i], 30) for i in kept)]
    note = (
        "Each row gives the per cent of a class's pixels that the model takes for each class. An "
        "underlined number leads to pictures of that confusion."
    )
    if len(kept) < len(names):
        note += f" Of {len(names):,} classes, the {len(kept)} with the most errors are shown."
    return section("confusion", "Confusion matrix", note, table("Confusions", head, rows, "matrix"))


def comparison_tables(found: Evaluation) -> str:
    assert found.against
    ours, theirs = found.model.details, found.against.details

    def row(name: str, a: float | None, b: float | None) -> list[str]:
        change = "" if a is None or b is None else signed(a - b)
        return [name, points(a), points(b), change]

    pairs = list(enumerate(zip(ours.scores.iou.values(), theirs.scores.iou.values(), strict=True)))
    pairs.sort(key=lambda pair: -abs((pair[1][0] or 0) - (pair[1][1] or 0)))
    by_class = [row("<b>mIoU</b>", ours.scores.miou, theirs.scores.miou)]
    by_class += [row(_class_name(found, index), *both) for index, both in pairs[:_MOST_ROWS]]
    changes = {number: change for number, change in found.picture_changes().items() if change}
    pictures = {a.number: (a, b) for a, b in zip(ours.pictures, theirs.pictures, strict=True)}
    by_picture = []
    for number in sorted(changes, key=lambda x: -abs(changes[x]))[:_MOST_CHANGES]:
        a, b = pictures[number]
        name = text(a.name, 60)
        link = f'<a href="#picture-{number}" data-picture-link>{name}</a>'
        by_picture.append(row(link if number in found.shown else name, a.miou, b.miou))
    better = sum(change > 0 for change in changes.values())
    note = (
        f"The second model is {text(found.against.name)}. This one scores higher on {better:,} "
        f"pictures, lower on {len(changes) - better:,}, and the same on "
        f"{ours.images - len(changes):,}. The greatest changes come first."
    )
    head = ["this model", "second model", "change"]
    body = table("Change by class", ["class", *head], by_class)
    body += table("Change by picture", ["picture", *head], by_picture) if by_picture else ""
    return section("comparison", "Two models", note, f'<div class="pair">{body}</div>')


def _class_name(found: Evaluation, index: int) -> str:
    colour = hex_colour(pack(found.labels.palette[index]))
    return (
        f'<i class="swatch" style="background:{colour}"></i>{text(found.labels.names[index], 60)}'
    )
