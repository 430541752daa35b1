import csv
import io

import numpy as np
import pytest

from hyperseg_jax.evaluation.suspects import examine, suspects_csv
from hyperseg_jax.inference.segmenter import Strategy
from tests import painted
from tests.report.samples import clean, evaluated, with_square


@pytest.mark.parametrize("strategy", [Strategy(), Strategy(flip=True)])
def test_each_kind_of_error_is_found_and_described(strategy):
    data = clean(8)
    with_square(with_square(data[2], 0, 0, 24), 0, 1)
    data[4].label[:] = np.array([0, 1, 3, 2])[data[4].label]
    data[6].label[:] = np.roll(data[6].label, (-3, 5), (0, 1))
    ranked = evaluated(data, strategy=strategy).suspects
    found = {suspect.number: suspect for suspect in ranked[:3]}
    assert (found[2].kind, found[2].classes, found[2].box) == ("region", (0, 1), (24, 8, 40, 24))
    assert found[2].describe(painted.NAMES) == "Labelled “background”, but likely “red”."
    assert (found[4].kind, set(found[4].classes)) == ("swap", {2, 3})
    assert found[6].describe(()) == "The mask fits better about 5 pixels left and 3 pixels down."
    assert [(x.number, x.suspicion, x.kind) for x in ranked[3:]] == [
        (i, 0, "") for i in (0, 1, 3, 5, 7)
    ]


def test_a_confusion_that_the_model_makes_everywhere_ranks_below_a_smaller_rare_one():
    data = [with_square(with_square(x, 1, 1, 34), 1, 2, 30) for x in clean(10)]
    data[7] = with_square(with_square(clean(1)[0], 0, 0), 0, 3, 8)
    first, second = evaluated(data).suspects[:2]
    assert first.number == 7 and first.suspicion > 2 * second.suspicion


def test_a_class_that_the_model_draws_too_large_is_no_shift():
    def gain(top, bottom):
        truth, predicted = (np.digitize(np.arange(100), x) for x in ([30, 60], [top, bottom]))
        logits = np.eye(3)[np.tile(predicted[:, None], 100)]
        return examine(0, "", np.tile(truth[:, None], 100), logits).shift_gain

    assert gain(36, 66) > 1 and gain(30, 66) == 0 == gain(28, 66)


@pytest.mark.parametrize("size", [(1, 1), (2, 300), (5, 5)])
def test_tiny_and_unlabelled_pictures_are_no_suspects(size):
    data = clean(2, size)
    data[0].label[:] = -1
    assert [suspect.suspicion for suspect in evaluated(data).suspects] == [0, 0]


def test_the_table_has_a_row_for_each_picture_and_keeps_names_as_text():
    data = [sample._replace(name=f'=1,"{i}"\n') for i, sample in enumerate(clean(3))]
    with_square(with_square(data[1], 0, 0, 24), 0, 1)
    table = suspects_csv(evaluated(data).suspects, ["-a", "@b", "c", "d"])
    header, first, *others = csv.reader(io.StringIO(table))
    assert header[0] == "picture" and {len(row) for row in (first, *others)} == {len(header)}
    assert first[0] == '\'=1,"1"\n' and len(others) == 2
    assert first[2:9] == ["region", "'-a", "'@b", "24", "8", "40", "24"]
