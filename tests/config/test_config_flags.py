"""Config files and flags give what `ml_collections.config_flags` gives."""

import copy
import hashlib
import sys
import textwrap
import types
from pathlib import Path

import pytest
from absl import flags
from ml_collections import ConfigDict, FieldReference, config_flags

from hyperseg_jax import HyperSegError
from hyperseg_jax.cli.flags import config_from, split_overrides
from hyperseg_jax.config import loader
from hyperseg_jax.config.loader import config_origin, default_workdir, dotted, load_config
from tests.runs import ROOT

FILES = {
    "lazy.py": """
        from hyperseg_jax.config.defaults import base_config

        def get_config(batch="2"):
            config = base_config()
            train = config.train
            train.batch_size = int(batch.partition(":")[0] or 1)
            config.data.mask_suffix = batch
            train.eval_every = train.get_ref("steps") // 2
            train.log_every = train.get_ref("eval_every") // 5 + train.get_ref("batch_size")
            train.checkpoint_every = train.get_ref("steps") / 4
            train.learning_rate = train.get_ref("batch_size").to_float() * 1e-4
            train.beta2 = train.get_ref("beta1")
            config.eval.size = config.augment.get_oneway_ref("crop")
            config.data.sbd_path = config.data.get_ref("path") + "/sbd"
            return config
    """,
    "plain.py": """
        from ml_collections import ConfigDict, FieldReference, config_dict

        def get_config():
            steps = config_dict.placeholder(int)
            train = {"steps": steps, "warmup_steps": steps // 10, "power": FieldReference(1)}
            return ConfigDict({"train": train, "augment": {"crop": [64, 128]}})
    """,
}


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(textwrap.dedent(text))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        write(name, text)


def ours(line):
    words, overrides = split_overrides(line.split())
    source = words.pop().partition("=")[2]
    assert all(word.startswith("--config=") for word in words)
    return dotted(config_from(types.SimpleNamespace(config=source, overrides=overrides)).to_dict())


def theirs(line):
    values, argv = flags.FlagValues(), ["program", *line.split()]
    holder = config_flags.DEFINE_config_file("config", flag_values=values, sys_argv=argv)
    assert values(argv) == ["program"]
    return dotted(holder.value.to_dict())


@pytest.mark.filterwarnings("ignore:.*load_module:DeprecationWarning")
@pytest.mark.parametrize(
    "line",
    [
        "lazy.py",
        "lazy.py:8",
        "lazy.py:",
        "lazy.py:8:a,b=c",
        "lazy.py:8 --config.train.steps=40",
        "lazy.py --config.train.steps=40 --config.train.batch_size=6",
        "lazy.py --config.train.steps=40 --config.train.eval_every=35",
        "lazy.py --config.train.eval_every=35 --config.train.steps=40",
        "lazy.py --config.train.steps=40 --config.train.steps=80",
        "lazy.py --config.train.steps 40 --config.augment.rare -1",
        "lazy.py --config.train.steps=0x10",
        "lazy.py --config.train.beta2=0.7",
        "lazy.py --config.train.beta1=0.1 --config.train.beta2=0.2 --config.train.beta1=0.3",
        "lazy.py --config.train.remat --noconfig.train.dropout --config.augment.flip=f",
        "lazy.py --noconfig.train.remat --config.train.remat",
        "lazy.py --config.train.remat=True --noconfig.train.remat",
        "lazy.py --config.data.path=a=b:c --config.data.classes=1,2 --config.train.pretrained=",
        "lazy.py --config.augment.crop=(64,128)",
        "lazy.py --config.augment.crop=[64,128] --config.eval.size=32,96",
        "lazy.py --config.augment.crop=64 --config.augment.crop 128",
        "lazy.py --config.train.class_weights=(1,2.5) --config.train.class_weights=1e-3",
        "lazy.py --config.model.mapper_groups=16 --config.model.signal_widths=()",
        "lazy.py --config.model.mapper_groups=(16,)",
        "plain.py --config.train.steps=50",
        "plain.py --config.train.steps=50 --config.augment.crop[0]=32",
        "plain.py --config.train.steps=50 --config.augment.crop[-1] 32",
    ],
)
def test_the_same_file_and_flags_give_the_same_values(line):
    got, want = ours(f"--config={line}"), theirs(f"--config={line}")
    assert {key: got[key] for key in want} == {
        key: tuple(value) if isinstance(value, list) else value for key, value in want.items()
    }


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("lazy.py --config.train.steps=40", "train.checkpoint_every", 10),
        ("lazy.py --config.augment.crop=64x96", "eval.size", (64, 96)),
        ("lazy.py --config.augment.crop[1]=64", "eval.size", (512, 64)),
        ("lazy.py --config.eval.size[0]=32 --config.augment.crop=64,96", "eval.size", (32, 96)),
        ("lazy.py --config.eval.size[0]=32", "augment.crop", (512, 512)),
        ("lazy.py --config.eval.size[0]=32 --config.eval.size=64x64", "eval.size", (64, 64)),
        ("lazy.py --config.eval.size=32x32 --config.eval.size=64x64", "eval.size", (64, 64)),
        ("lazy.py --config.augment.scale[1]=2", "augment.scale", (1.0, 2.0)),
        ("lazy.py --config.train.dropout false", "train.dropout", False),
        ("plain.py --config.train.steps=1 --config.train.power=0.5", "train.power", 0.5),
    ],
)
def test_what_we_accept_besides(line, key, value):
    assert repr(ours(f"--config={line}")[key]) == repr(value)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plain.py", "train.steps is a placeholder with no value"),
        ("plain.py:8", "takes no parameter: leave out ':8'"),
        ("demo:8", "takes no parameter"),
        ("lazy.py:x", r"lazy.py, line 7: ValueError: invalid literal"),
        ("gone.py:8", "neither a file nor a preset"),
        ("lazy.py --config.train.steps=10", "checkpoint_every must be a whole number, not 2.5"),
        ("lazy.py --config.eval.size[2]=1", r"no entry \[2\]"),
        ("lazy.py --config.eval.size[0]=1,2", r"eval.size\[0\] must be a whole number"),
        ("lazy.py --config.train.steps[0]=1", "not a list"),
        ("lazy.py --config.train={'steps':1}", "is a section"),
        ("lazy.py --config.mine=1", "no config key 'mine'"),
        ("lazy.py --config.data.path", "has no value"),
        ("lazy.py --noconfig.train.steps", "not true or false"),
        ("lazy.py --noconfig.train.remat=1", "takes no value"),
    ],
)
def test_mistakes(line, message):
    with pytest.raises(HyperSegError, match=message):
        ours(f"--config={line}")


def test_references_follow_data_flags():
    args = types.SimpleNamespace(config="lazy.py", overrides={})
    assert config_from(args, {"data.path": "voc"}).data.sbd_path == "voc/sbd"


def test_a_value_that_cannot_be_computed_is_named():
    steps = FieldReference(5)
    config = {"train": {"steps": steps, "log_every": 100 // steps}}
    with pytest.raises(HyperSegError, match=r"train\.log_every cannot be computed"):
        load_config(config, {"train.steps": 0})


def test_a_config_object_is_copied_with_its_references():
    config = load_config("lazy.py")
    before = copy.deepcopy(config.to_dict())
    changed = loader.with_values(config, {"train.steps": 40, "augment.crop[0]": 64})
    again = loader.with_values(changed, {"train.steps": 80, "train.beta2": 0.25})
    assert (changed.train.eval_every, changed.eval.size) == (20, (64, 512))
    assert (again.train.eval_every, again.train.beta1) == (40, 0.25)
    assert repr(again.train.checkpoint_every) == "20" and config.to_dict() == before
    assert load_config(ConfigDict({"seed": 3})).seed == load_config({"seed": "3"}).seed == 3
    assert config_origin(config) == config_origin({}) == "python"
    assert loader.overridden_keys({"eval.size[0]": 1, "seed": 2}) == {"eval.size", "seed"}


def test_a_file_can_fill_the_placeholder_of_a_config_that_it_loads():
    write(
        "child.py",
        """
        from hyperseg_jax.config.loader import load_config
        def get_config():
            config = load_config("plain.py")
            config.train.steps = 70
            return config
        """,
    )
    assert load_config(Path("child.py")).train.warmup_steps == 7
    assert load_config("child.py", {"train.steps": 90}).train.warmup_steps == 9


@pytest.mark.parametrize("name", ["C:/configs/mine.py", "at 12:30.py", "lazy.py:8.py"])
def test_a_files_name_may_hold_a_colon(name):
    write(name, FILES["lazy.py"])
    assert load_config(name).train.batch_size == 2
    if not name.startswith("lazy.py:"):
        assert load_config(f"{name}:8").train.batch_size == 8


def test_a_preset_gets_its_parameter(monkeypatch, tmp_path):
    monkeypatch.setattr(loader, "PRESET_FOLDER", tmp_path)
    assert load_config("lazy:8").train.batch_size == 8 and config_origin("lazy:8") == "lazy:8"


def test_parameters_have_their_own_origin_and_work_directory():
    sources = [
        f"lazy.py{end}" for end in ("", ":", ":8", ":16", ":a/b", ":a_b", ":../" + "x" * 300)
    ]
    assert len({*map(config_origin, sources)}) == len({*map(default_workdir, sources)}) == 7
    assert {Path(default_workdir(source)).parent for source in sources} == {Path("runs")}
    assert [Path(default_workdir(s)).name for s in ("lazy.py:8", "voc_l")] == ["lazy-8", "voc_l"]
    digest = hashlib.sha256(Path("lazy.py").read_bytes()).hexdigest()[:16]
    assert (config_origin("lazy.py"), config_origin("voc_l")) == (digest, "voc")


USES_SIBLING = "def get_config():\n    {}\n    return {{'seed': SEED}}\n"


@pytest.mark.parametrize("sibling", ["common.py", "common/__init__.py", "common/base.py"])
def test_each_config_gets_its_own_siblings(sibling):
    module = sibling.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    for seed, folder in enumerate("abc"):
        write(f"{folder}/mine.py", USES_SIBLING.format(f"from {module} import SEED"))
        if folder != "c":
            write(f"{folder}/{sibling}", f"SEED = {seed}")
    path = list(sys.path)
    assert [load_config(f"{folder}/mine.py").seed for folder in "aba"] == [0, 1, 0]
    with pytest.raises(HyperSegError, match=r"mine\.py, line 2: .*No module named 'common'"):
        load_config("c/mine.py")
    assert sys.path == path


def test_an_edited_sibling_is_read_again_and_changes_the_origin():
    write("a/mine.py", USES_SIBLING.format("from common import SEED"))
    results = []
    for seed in (1, 2):
        write("a/common.py", f"SEED = {seed}")
        results.append((load_config("a/mine.py").seed, config_origin("a/mine.py")))
    assert [seed for seed, _ in results] == [1, 2] and results[0][1] != results[1][1]
    write("a/common.py", "\nSEED = (")
    with pytest.raises(HyperSegError, match=r"common\.py, line 2: SyntaxError"):
        load_config("a/mine.py")


def test_siblings_neither_replace_nor_yield_to_other_modules(monkeypatch):
    theirs = types.ModuleType("taken")
    theirs.__file__ = "elsewhere/taken.py"
    monkeypatch.setitem(sys.modules, "taken", theirs)
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    write("a/taken.py", "SEED = 4")
    write("a/colorsys.py", "raise SystemExit")
    write("a/mine.py", USES_SIBLING.format("import colorsys; from taken import SEED"))
    assert load_config("a/mine.py").seed == 4 and sys.modules["taken"] is theirs


@pytest.mark.parametrize("first", ["", "import common; "])
def test_a_config_that_loads_another_keeps_its_own_siblings(first):
    write("a/common.py", "SEED = 1")
    write("b/common.py", "SEED = 20")
    write("b/mine.py", USES_SIBLING.format("from common import SEED"))
    line = "from hyperseg_jax.config.loader import load_config; b = load_config('b/mine.py'); "
    write("a/mine.py", USES_SIBLING.format(f"{first}{line}from common import SEED; SEED += b.seed"))
    assert load_config("a/mine.py").seed == 21


def test_the_example():
    config = load_config(f"{ROOT}/examples/experiment.py:4", {"train.steps": 30})
    assert (config.train.learning_rate, config.train.eval_every) == (pytest.approx(2.5e-3), 15)
