import shlex

import numpy as np
import pytest

from hyperseg_jax import main
from hyperseg_jax.report.advice import advise
from tests import painted
from tests.report.samples import clean, evaluated, model_of_run, with_square, write_folder


def poor():
    """Half of the green is painted blue."""
    data = clean(3)
    for image, label, _ in data:
        image.reshape(-1, 3)[np.flatnonzero(label == 2)[::2]] = painted.COLOURS[3]
    return data


def test_the_weakest_classes_are_named_with_their_faults(tmp_path):
    model = model_of_run(tmp_path, "data", class_pictures=[50, 3, 10, 0])
    weakest, second, scarce, *_ = advise(evaluated(poor(), model)).findings
    assert (
        "weakest class is “green”, with an IoU of 50.0: 50% of it is mistaken for “blue”" in weakest
    )
    assert "“blue”" in second and "are in fact “green”" in second
    assert scarce.endswith("under 10 training pictures have “blue” (0), “red” (3).")


@pytest.mark.parametrize(
    ("miou", "val_loss", "data", "finding", "command"),
    [
        ((0.2, 0.5, 0.6), (3, 2, 1), poor, "rose from 50.0 at step 200 to 60.0", "steps=600"),
        ((0.2, 0.5, 0.5), (3, 1, 2), poor, "was overfitting: its validation loss rose", "select"),
        ((0.2, 0.6, 0.5), (3, 2, 2), poor, "fell from 60.0 at step 200", "select"),
        ((0.5, 0.5, 0.5), (1, 1, 1), clean, "levelled off", "export"),
        ((0.2, 0.5), (3, 2), clean, "unfinished, at step 200 of 300", "train"),
    ],
)
def test_the_curves_decide_the_next_command(tmp_path, miou, val_loss, data, finding, command):
    model = model_of_run(tmp_path / "it's a $run", "my data", miou, val_loss)
    advice = advise(evaluated(data(), model))
    assert finding in " ".join(advice.findings) and command in advice.command
    args = main._parse(shlex.split(advice.command)[1:])
    assert {model.origin, "my data"} & set(map(str, vars(args).values()))


def test_a_run_from_python_is_not_told_to_use_the_command(tmp_path):
    advice = advise(evaluated(poor(), model_of_run(tmp_path, "", from_python={"data": "3 items"})))
    assert "extend=True" in advice.next_step and not advice.command


def test_warnings_on_few_pictures_and_on_classes_that_none_has():
    assert advise(evaluated(clean(20, (64, 64)))).warnings == []
    (sample,) = clean(1)
    few, absent = advise(
        evaluated([with_square(sample._replace(label=0 * sample.label), 1, 1)])
    ).warnings
    assert "only 1 picture," in few and "labelled with “green”, “blue”" in absent


@pytest.mark.parametrize("is_neighbour", [True, False])
def test_neighbouring_frames_are_noticed_by_their_look(tmp_path, is_neighbour):
    pictures = [
        sample._replace(name=f"{10 * i:03}") for i, sample in enumerate(clean(12, (96, 128)))
    ]
    train, val = pictures[::2], pictures[1::2]
    if is_neighbour:
        val = [b._replace(image=np.roll(a.image, 1, 1)) for a, b in zip(train, val, strict=True)]
    data = write_folder(tmp_path / "data", {"train": train, "val": val})
    warnings = " ".join(advise(evaluated(None, model_of_run(tmp_path / "run", data))).warnings)
    assert ("4 look like neighbours" in warnings) == ("neighbours" in warnings) == is_neighbour
