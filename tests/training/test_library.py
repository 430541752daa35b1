"""`hyperseg_jax.train`: data in memory, a user's loss and optimiser, and the callback."""

import gc
import json
import logging
import platform
import shutil
import signal
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hyperseg_jax as hs
from hyperseg_jax.config.loader import load_config
from hyperseg_jax.config.options import TrainOptions
from hyperseg_jax.formats import orbax_model, workdir
from hyperseg_jax.models.backbones import all_backbones
from hyperseg_jax.training import checkpoints, devices, loop, optimiser, resume
from hyperseg_jax.training.losses import Loss, OwnLoss, trace_loss
from hyperseg_jax.training.plan import make_plan
from hyperseg_jax.training.resume import PythonArguments, RunRequest
from tests import runs, small_models
from tests.data.helpers import label, make_folder
from tests.models.test_registered import OfOurLayers

SHORT = runs.SMALL | {"train.steps": 8, "train.log_every": 2, "train.eval_every": 0}
MASKS = [np.roll(np.arange(64 * 64).reshape(64, 64) < 1500, 9 * i, 0).astype(int) for i in range(6)]
PAIRS = [(np.uint8(60 + 120 * mask[..., None].repeat(3, 2)), mask) for mask in MASKS]
DATA = {"data": PAIRS[:4], "val_data": PAIRS[4:], "class_names": ["soil", "leaf"]}
PARAMS = {"backbone": {"w": np.ones((2, 3), "f")}, "decoder": {"b": np.ones(3, "f")}}


def entropy(logits, labels, power=1):
    each = optax.softmax_cross_entropy_with_integer_labels(logits, jnp.maximum(labels, 0))
    return jnp.mean(each**power, where=labels >= 0)


def frozen_adamw(rate=1e-2):
    adamw = optax.adamw(optax.cosine_decay_schedule(rate, 8))
    return optax.multi_transform(
        {True: optax.set_to_zero(), False: optax.chain(optax.clip_by_global_norm(1.0), adamw)},
        lambda params: {part: part == "backbone" for part in params},
    )


def own_run(folder, **changes):
    own = {"loss": entropy, "tx": frozen_adamw(), "overrides": SHORT | {"train.accumulate": 2}}
    return hs.train("demo", folder, **DATA | own | changes)


@pytest.fixture
def no_compiling(monkeypatch):
    monkeypatch.setattr(devices, "parallel", lambda *_, **__: pytest.fail("it got to the step"))


@pytest.mark.slow
def test_an_own_run_stops_in_every_way_and_resumes_to_the_same_numbers(tmp_path, cli):
    seen, tx = [], frozen_adamw()
    whole = own_run(tmp_path / "whole", on_log=seen.append, tx=tx)
    in_the_step = weakref.ref(tx.update)
    del tx
    gc.collect()
    assert in_the_step() is None, "a finished run keeps its compiled step"
    assert whole.finished and seen == whole.history and "iou/leaf" in seen[-1]
    assert [row["step"] for row in seen] == [2, 4, 6, 8] and "learning_rate" not in seen[0]

    stopped = own_run(folder := tmp_path / "broken", on_log=lambda row: np.bool_(True))
    assert (stopped.step, stopped.finished, stopped.model.step) == (2, False, 2)
    frozen = [
        run.model.variables["params"]["backbone"]["stem"]["kernel"] for run in (whole, stopped)
    ]
    np.testing.assert_allclose(*frozen, 1e-6)

    status, text = cli("train", f"--workdir={folder}")
    assert status == 1 and "its own data= and val_data= and loss= and tx=" in text
    for changes, words in (
        ({"tx": None}, "was given its own tx="),
        ({"tx": optax.sgd(0.1)}, "tx: it does not compute"),
        ({"tx": frozen_adamw(1e-3)}, "tx: it does not compute"),
        ({"loss": lambda *x: entropy(*x, power=2)}, "loss: it does not compute"),
        (
            {"tx": optax.sgd(0.1), "extend": True}
            | {"overrides": SHORT | {"train.accumulate": 2, "train.steps": 9}},
            "tx is not the optimiser .* differ at",
        ),
    ):
        with pytest.raises(hs.HyperSegError, match=words):
            own_run(folder, **changes)
    assert workdir.saved_steps(folder) == [2]

    with pytest.raises(ZeroDivisionError):
        own_run(folder, on_log=lambda row: 1 / 0)
    assert workdir.saved_steps(folder)[-1] == 4
    with pytest.raises(KeyboardInterrupt, match="saved at step 8"):
        own_run(folder, on_log=lambda row: row["step"] == 6 and signal.raise_signal(signal.SIGINT))
    assert own_run(folder, loss=lambda *x: entropy(*x), class_names=None).finished
    runs.assert_same_run(folder, tmp_path / "whole")

    tuned = own_run(tmp_path / "tuned", init=whole, class_names=None)
    assert tuned.model.class_names == ("soil", "leaf")
    assert all(row.keys() >= {"step", "loss"} for row in tuned.history)
    assert tuned.history[0]["loss"] < whole.history[0]["loss"]


@pytest.mark.slow
def test_a_pytorch_dataset_with_an_own_loss_on_two_devices_equals_one(tmp_path):
    code = """
import sys, optax, torch, hyperseg_jax as hs
from tests.training.test_library import MASKS, PAIRS, SHORT, entropy, np
masks = np.array(MASKS)
masks[::2, :40] = -1
images = np.array([image for image, _ in PAIRS])
data = torch.utils.data.TensorDataset(torch.tensor(images), torch.tensor(masks))
overrides = SHORT | {"train.steps": 2, "train.dropout": False}
own = {"loss": entropy, "tx": optax.sgd(1e-3)}
run = hs.train("demo", sys.argv[1], data=data, overrides=overrides, **own)
print(run.history[0]["loss"])
"""
    losses = []
    for count in "12":
        command = ["env", f"JAX_NUM_CPU_DEVICES={count}", sys.executable, "-c", code]
        losses.append(float(subprocess.check_output([*command, tmp_path / count], cwd=runs.ROOT)))
    assert losses[0] == pytest.approx(losses[1], abs=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")
def test_after_jax_has_computed_the_allocator_still_reaches_the_step(tmp_path):
    code = """
import sys, jax, optax, hyperseg_jax as hs
from hyperseg_jax import process
from hyperseg_jax.training import devices
from tests.training.test_library import DATA, SHORT, entropy
weights = jax.numpy.arange(1.0, 3.0).reshape(1, 1, 1, 2)

def check(row):
    assert devices.replicate(0.0).devices().isdisjoint(jax.devices())
    assert process.keeps_freed_memory()

own = {"loss": lambda x, y: entropy(x * weights, y), "on_log": check}
run = hs.train("demo", sys.argv[1], **DATA, **own, overrides=SHORT)
assert run.history[-1]["loss"] < run.history[0]["loss"] and not process.keeps_freed_memory()
"""
    command = ["env", "HYPERSEG_KEEP_MEMORY=1", sys.executable, "-c", code, tmp_path]
    subprocess.run(command, cwd=runs.ROOT, check=True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"loss": lambda x, y: x.sum(-1)}, r"loss returns float32 of shape \(2, 64, 64\).*scalar"),
        ({"loss": lambda x, y: (x.sum(), 1)}, "loss returns a tuple"),
        ({"loss": lambda x, y: x[y >= 0].sum()}, r"loss fails \(test_library.py.*jnp.where"),
        ({"loss": lambda x, y: x.reshape(2, 4096, 2).sum()}, "one picture at a time"),
        ({"overrides": ["train.steps=3"]}, "must be a dictionary"),
        ({"loss": "dice"}, "train.loss"),
        ({"tx": optax.adamw}, r"Call it, as in adamw\(1e-3\)"),
        ({"tx": optax.masked(optax.sgd(1), {"encoder": True})}, "keys backbone, context"),
        ({"overrides": {"train.learning_rate": 1}}, "train.learning_rate would do nothing"),
        ({"overrides": {"train.stepz": 1}}, "train.steps"),
        ({"on_log": 3}, "on_log is 3"),
        ({"init": 3}, "init is a int"),
        ({"data": [*PAIRS, (PAIRS[0][0], MASKS[0] + 1)]}, r"data\[6\]"),
        ({"val_data": [(PAIRS[0][0] / 255, MASKS[0])]}, r"val_data\[0\]"),
    ],
)
def test_a_mistake_is_named_before_compiling_and_leaves_nothing(
    changes, words, tmp_path, no_compiling
):
    with pytest.raises(hs.HyperSegError, match=words):
        own_run(tmp_path / "run", **changes)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_failed_validation_loses_no_step_and_a_folders_names_are_stored(tmp_path, monkeypatch):
    data, folder = make_folder(tmp_path / "data", [label()] * 6), tmp_path / "run"
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(loop, "validate", lambda *_, **__: 1 / 0)
        hs.train("demo", folder, data=data, class_names=["a", "b", "c"], overrides=SHORT)
    assert workdir.saved_steps(folder) == [8]
    run = hs.train(workdir=folder)
    assert "iou/c" in run.history[-1] and hs.load(run).class_names == ("a", "b", "c")
    assert hs.export_model(run, "native", tmp_path / "a.hsg", precision="int8", pictures=PAIRS)


def test_a_preset_that_trains_from_scratch_takes_given_weights(caplog):
    module, images = OfOurLayers(), np.zeros((1, 64, 64, 3), "f")
    shapes = jax.eval_shape(lambda: module.init(jax.random.key(0), images, False))
    hs.register_backbone("mine", module, weights=jax.tree.map(lambda x: np.ones(x.shape), shapes))
    config = load_config("demo", runs.SMALL | {"model.backbone": "mine"})
    try:
        for explicit in (set(), {"train.pretrained"}):
            request = RunRequest("demo", frozenset(explicit), python=PythonArguments(**DATA))
            body = make_plan(config, None, request)[1]["variables"]["params"]["backbone"]["body"]
            assert (body["ConvBN_0"]["kernel"] == 1).all() != bool(explicit)
            assert ("are not used" in caplog.text) == bool(explicit)
    finally:
        del all_backbones()["mine"]


def test_a_default_run_takes_no_other_optimiser(trained_run, tmp_path, no_compiling):
    with pytest.raises(hs.HyperSegError, match="began without tx="):
        hs.train(None, shutil.copytree(trained_run, tmp_path / "run"), tx=optax.adam(1e-3))


def test_the_call_shows_its_messages_and_leaves_logging_alone(trained_run, tmp_path, capsys):
    log = logging.getLogger("hyperseg_jax")
    log.setLevel(logging.NOTSET)
    run = hs.train(workdir=shutil.copytree(trained_run, tmp_path / "run"))
    assert "has finished its 60 steps" in capsys.readouterr().err
    assert not log.handlers and not log.level and log.propagate
    assert run.config["model.num_classes"] == 6 and len(run.history) == 15
    assert hs.evaluate(run.model).miou == pytest.approx(run.history[-1]["miou"], abs=1e-4)


def test_a_reference_follows_a_value_that_is_chosen_from_the_data():
    config = load_config("demo", runs.SMALL | {"train.steps": 0})
    config.train.eval_every = config.train.get_ref("steps") // 2
    plan, _ = make_plan(config, None, RunRequest(python=PythonArguments(**DATA)))
    assert (plan.recipe.train.steps, plan.recipe.train.eval_every) == (500, 250)


def test_the_parts_of_an_own_loss_add_up_and_an_unlabelled_one_counts_nothing():
    rng, loss = np.random.default_rng(0), OwnLoss(entropy)
    logits, labels = rng.normal(size=(3, 4, 4, 5)).astype("f"), rng.integers(-1, 5, (3, 4, 4))
    labels[1], labels[2, 1:] = -1, -1

    parts = [(slice(i, i + 1)) for i in range(3)]
    ours = jax.value_and_grad(
        lambda x: sum(loss.share(x[p], labels[p], loss.mass(labels, 5)) for p in parts)
    )(logits)
    for a, b in zip(ours, jax.value_and_grad(Loss())(logits, labels), strict=True):
        np.testing.assert_allclose(a, b, 1e-5, 1e-7)


def test_a_fingerprint_follows_the_arithmetic_alone():
    def of(function):
        return resume.fingerprint(trace_loss(function, (1, 2, 2, 3)))

    def weighted(*weights):
        return lambda x, y: entropy(x * np.float32([[[weights]]]), y)

    others = lambda *x: entropy(*x, 2), lambda *x: entropy(*x, 3), lambda *x: entropy(*x, 2.5)
    assert len({*map(of, (entropy, *others, weighted(1, 2, 3), weighted(1, 2, 4)))}) == 6
    assert of(lambda x, y: (s := x.sum(), m := x.max(), s - m)[2]) != of(
        lambda x, y: (s := x.sum(), m := x.max(), m - s)[2]
    )
    assert of(entropy) == of(lambda x, y: entropy(x, y))


@pytest.mark.parametrize(
    "tx",
    [
        optax.sgd(0.1),
        optax.adam(0.1, mu_dtype=jnp.bfloat16),
        optax.noisy_sgd(0.1, key=0),
        optax.MultiSteps(optax.adafactor(0.1), 2),
        optax.inject_hyperparams(optax.lion)(optax.linear_schedule(0.1, 0, 4)),
        optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau(patience=1)),
        frozen_adamw(),
    ],
)
def test_any_optimisers_state_survives_a_checkpoint(tx, tmp_path):
    card = small_models.segmenter().card
    tx_state, want = tx.init(PARAMS), PARAMS
    state = {"variables": {"params": PARAMS}} | optimiser.initial_opt_state(tx, PARAMS)
    update = jax.jit(lambda p, state: optimiser.apply_update(tx, p, p, state, 0, 1.0))
    plain = jax.jit(optax.with_extra_args_support(tx).update)
    for step in range(4):
        if step == 2:
            saver = checkpoints.Checkpointer(
                tmp_path, card, progress := checkpoints.Progress({}, 1)
            )
            saver.save(jax.tree.map(np.array, state), progress)
            saver.close()
            state = checkpoints.restore_newest(tmp_path, set_aside=False).state
        params, own = update(state["variables"]["params"], state)
        state = {"variables": {"params": params}} | own
        updates, tx_state = plain(want, tx_state, want, value=1.0)
        want = optax.apply_updates(want, updates)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6), params, want)
    assert params["decoder"]["b"][0] != 1
    assert (optimiser.injected_rate(state) is not None) == ("hyperparams" in str(state))


def test_a_checkpoint_of_version_1_gets_its_counters():
    options = TrainOptions(steps=20, warmup_steps=3)
    tx, state = optimiser.default_tx(options), optimiser.zero_opt_state(options, PARAMS)
    for step in range(5):
        _, state = optimiser.apply_update(tx, PARAMS, PARAMS, state, step)
    migrated = optimiser.zero_opt_state(options, PARAMS, 5) | {"moments": state["moments"]}
    jax.tree.map(np.testing.assert_array_equal, migrated, state)


def test_a_newer_checkpoint_asks_for_an_upgrade_and_stays(trained_run, tmp_path):
    folder = shutil.copytree(trained_run, tmp_path / "run")
    file = orbax_model.json_file(workdir.checkpoint_path(folder, 60), "progress")
    progress = json.loads(file.read_text())
    assert progress["format_version"] == 2
    file.write_text(json.dumps(progress | {"format_version": 3, "novel": 1}))
    with pytest.raises(hs.HyperSegError, match="format version 3.*Upgrade"):
        hs.train(None, folder)
    assert workdir.saved_steps(folder)[-1] == 60
