"""`compare`, and the table that `launch/paper.sh` makes with it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hyperseg_jax.config.loader import dotted, load_config
from hyperseg_jax.formats import orbax_model, workdir
from tests.runs import ROOT, rows


def store_run(folder, miou, keys=None, *, without=(), **fields):
    """The JSON items of a run's last checkpoint. Its first step scored better than its last."""
    config = dotted(load_config({"train": {"steps": 10}}, keys).to_dict())
    history = [{"step": 1, "miou": miou + 0.1}, {"step": 10, "miou": miou}]
    progress = {"step": 10, "train_images": 5, "train_names": 7, "history": history}
    progress |= {"best_miou": miou + 0.1, "config": {k: config[k] for k in config.keys() - without}}
    for item, value in (("progress", progress | fields), ("card", {})):
        path = orbax_model.json_file(workdir.checkpoint_path(Path(folder), 10), item)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(value))


@pytest.fixture
def compare(cli, tmp_path, monkeypatch):
    """Gives the table's cells, all the text, and the JSON."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status, text = cli("compare", "--json=out.json", *words)
        assert status == 0, text
        lines = [line[2:-2] for line in text.splitlines() if line.startswith("| ")]
        cells = [[cell.strip() for cell in line.split(" | ")] for line in lines]
        return [cells[0], *cells[2:]], text, json.loads(Path("out.json").read_text())

    return run


def test_seeds_are_averaged_and_rows_are_ordered_by_value(compare):
    store_run("r/a", 0.5, {"train.batch_size": 16})
    for seed, miou in enumerate((0.6, 0.7, 0.8)):
        keys = {"train.batch_size": 8, "seed": seed, "train.workers": seed, "train.log_every": 3}
        store_run(f"r/b{seed}", miou, keys)
    table, text, stored = compare("r/*", "r/../r/a")
    assert table == [
        ["train.batch_size", "mIoU", "std", "seeds", "runs"],
        ["8", "70.00", "10.00", "3", "r/b0, r/b1, r/b2"],
        ["16", "50.00", "-", "1", "r/a"],
    ]
    assert "sample standard deviation" in text and "last step" in text
    assert [group["std"] for group in stored["groups"]] == [pytest.approx(0.1), None]
    assert compare("r")[0] == table
    assert [row[1] for row in compare("r", "--checkpoint=best")[0][1:]] == ["80.00", "60.00"]


def test_what_has_no_final_score_is_named_and_left_out(compare):
    store_run("r/done[1]", 0.5)
    store_run("r/halfway", 0.9, {"train.steps": 20})
    store_run("r/unscored", 0.9, history=[{"step": 5, "miou": 0.9}, {"step": 10}])
    store_run("r/damaged", 0.9, history=None)
    Path("r/new").mkdir()
    Path("r/new", workdir.MARKER).touch()
    Path("r/log.txt").touch()
    table, text, stored = compare(*Path("r").iterdir())
    assert table[1:] == [["50.00", "-", "1", "r/done[1]"]] and len(stored["left_out"]) == 5
    for reason in ("halfway: It is unfinished, at step 10 of 20", "unscored: Its last step"):
        assert reason in text
    assert "new: It has no checkpoint" in text and "log.txt: It is no work directory" in text


def test_keys_that_an_earlier_release_lacked_have_the_values_that_it_ran_as(compare):
    store_run("old", 0.5, without={"train.dice", "augment.rare"}, train_names=0)
    store_run("new", 0.7, {"seed": 1})
    store_run("dice", 0.8, {"train.dice": 1})
    assert [row[:2] for row in compare("old", "new", "dice")[0]] == [
        ["train.dice", "mIoU"],
        ["0.0", "60.00"],
        ["1.0", "80.00"],
    ]
    store_run("older", 0.5, without={"train.warm_statistics"})
    assert compare("older", "new")[2]["keys"] == ["train.warm_statistics"]


@pytest.mark.parametrize(
    ("keys", "fields", "column"),
    [
        ({"train.pretrained": "none"}, {}, "train.pretrained"),
        ({"train.init": "other"}, {}, "train.init"),
        ({"data.path": "other"}, {}, "data.path"),
        ({}, {"train_images": 6}, "pictures"),
        ({}, {"train_names": 8}, "pictures"),
        ({}, {"from_python": {"loss": "focal_loss"}}, "python.loss"),
    ],
)
def test_runs_that_learned_differently_are_not_averaged(keys, fields, column, compare):
    store_run("a", 0.5)
    store_run("b", 0.7, keys | {"seed": 1}, **fields)
    table, text, _ = compare("a", "b")
    assert table[0][:2] == [column, "mIoU"] and len(table) == 3
    assert ("differ in their data" in text) == (column in ("data.path", "pictures"))
    assert compare("a", "b", f"--ignore-key={column}")[0][1][0] == "60.00"


def test_one_folder_is_the_same_data_under_any_spelling(compare, tmp_path):
    Path("data").mkdir()
    store_run("a", 0.5, {"data.path": "data/"})
    store_run("b", 0.7, {"data.path": "../data", "seed": 1}, started_in=str(tmp_path / "a"))
    assert compare("a", "b")[2]["keys"] == []


def test_a_repeated_seed_is_not_averaged(compare):
    store_run("a", 0.5)
    store_run("b", 0.7)
    table, text, _ = compare("a", "b")
    assert [row[0] for row in table[1:]] == ["50.00", "70.00"] and "the same seed" in text


def test_many_keys_are_listed_where_they_are_unusual(compare):
    changes = {"train.dice": 1.0, "train.power": 2.0, "train.beta1": 0.9, "train.average": 0.5}
    for index, (key, value) in enumerate([*changes.items(), ("data.mask_suffix", "a|b")]):
        store_run(f"r/{index}", 0.5, {key: value})
    table, text, _ = compare("r")
    want = {f"{key}={value}" for key, value in changes.items()} | {r"data.mask_suffix=a\|b"}
    assert {row[0] for row in table[1:]} == want and "train.power=0.9" in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a gone", "There is no gone"),
        ("b*", "There is no b*"),
        ("a/checkpoints", "no finished run"),
        ("a --ignore-key=data.pth", "Did you mean 'data.path'"),
        ("a --json=a/config.json", "part of a run"),
    ],
)
def test_mistakes(words, message, compare, cli):
    store_run("a", 0.5)
    status, text = cli("compare", *words.split())
    assert status == 1 and message in text


def test_it_imports_no_heavy_library(tmp_path):
    store_run(tmp_path, 0.5)
    code = "import sys, hyperseg_jax.main as m; assert not m.main(); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code, "compare", tmp_path], cwd=ROOT)
    assert not {b"jax", b"flax", b"orbax", b"numpy"} & set(output.split())


@pytest.mark.slow
def test_a_real_run(trained_run, compare):
    (group,) = compare(trained_run)[2]["groups"]
    assert group["miou"] == pytest.approx(float(rows(trained_run)[-1]["miou"]), abs=1e-5)


STAND_IN = """#!{python}
import os, sys, pathlib
if sys.argv[3] != "train":
    os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
from hyperseg_jax.cli.flags import split_overrides
from hyperseg_jax.config.auto import without_data
from hyperseg_jax.config.loader import dotted, load_config
from hyperseg_jax.config.options import Recipe
from tests.cli.test_compare import store_run
words, overrides = split_overrides(sys.argv[4:])
flags = dict(word.split("=") for word in words)
config = without_data(load_config(flags["--config"], overrides)).to_dict()
assert flags["--data"] == "my data/" + Recipe.from_dict(config).data.layout
store_run(flags["--workdir"], 0.5, dotted(config) | {{"train.steps": 10}})
if "camvid" in flags["--data"]:
    pathlib.Path(flags["--workdir"], "not-the-papers-data.txt").write_text("Too small.\\n")
"""


@pytest.mark.slow
def test_the_papers_table_keeps_the_rows_of_earlier_calls(tmp_path):
    (tmp_path / "python").write_text(STAND_IN.format(python=sys.executable))
    (tmp_path / "python").chmod(0o755)
    env = os.environ | {"PYTHON": str(tmp_path / "python"), "PYTHONPATH": str(ROOT)}
    for only in ("grid_1$|groups_16|l_pspnet50|s_ordinary", "^voc$"):
        words = [ROOT / "launch/paper.sh", "my data", tmp_path / "my runs"]
        subprocess.run(words, env=env | {"ONLY": only}, check=True)
    table = (tmp_path / "my runs/table.md").read_text().splitlines()
    assert len(table) == 7 and table[2] == "| voc | 50.0 | 80.6 |"
    assert table[3] == "| camvid_l_pspnet50 | 50.0 | 77.9 (**not comparable.** Too small.) |"
