"""The training loop."""

import collections
import contextlib
import logging
import math
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from hyperseg_jax import process
from hyperseg_jax.config.defaults import base_config
from hyperseg_jax.data.feeding.loader import Batches, training_batches
from hyperseg_jax.errors import HyperSegError, counted
from hyperseg_jax.evaluation.inputs import ScoringInputs
from hyperseg_jax.evaluation.metrics import Bootstrap, Scores, percent
from hyperseg_jax.files import PathLike, user_path, write_text
from hyperseg_jax.formats.sources import read_any
from hyperseg_jax.formats.workdir import REPORT, UNLIKE_PAPER
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.models.variables import count_parameters
from hyperseg_jax.process import Interrupted, StopRequest, catching_signals
from hyperseg_jax.report.evaluation import run_evaluation
from hyperseg_jax.report.page import is_our_page, render_page
from hyperseg_jax.terminal import TrainingProgress
from hyperseg_jax.training import checkpoints, devices, loss_scale, resume
from hyperseg_jax.training.checkpoints import Progress
from hyperseg_jax.training.logs import RunLogs
from hyperseg_jax.training.plan import Plan, make_plan, nested
from hyperseg_jax.training.resume import RunRequest
from hyperseg_jax.training.step import State
from hyperseg_jax.training.validation import validate

_log = logging.getLogger(__name__)
# Steps that are queued before the oldest one's metrics are read, so the devices never wait for us.
_AHEAD = 2
_POLL_SECONDS = 0.002


def train(config: ConfigDict | None, workdir: PathLike, *, extend: bool = False) -> Progress:
    """Trains, or continues the run in `workdir`; without a `config`, with its stored one.

    `extend` allows a larger `train.steps`. `hyperseg_jax.train` does this and more.

    Raises:
        Interrupted: After SIGTERM or Ctrl-C, once a checkpoint has been saved.
    """
    if config is None:
        return run_training(RunRequest(origin=None), base_config(), workdir)
    return run_training(RunRequest(extend=extend), config, workdir)


def run_training(request: RunRequest, config: ConfigDict, workdir: PathLike) -> Progress:
    """`train`, for a caller that knows where the config's values came from."""
    folder = user_path(workdir)
    with contextlib.ExitStack() as stack:
        restored = _take_over(folder, stack)
        if request.origin is None and not restored:
            raise HyperSegError(
                f"{folder} has no checkpoint to resume. To start a run, add --config."
            )
        plan, state = make_plan(config, restored, request, folder)
        _describe(plan, folder)
        run = _Loop(plan, devices.replicate(state), folder, stack, request.python.on_log)
        del state, restored
        was_finished = plan.progress.step == plan.recipe.train.steps
        run.to_the_end()
    is_written = was_finished and not run.has_validated and (folder / REPORT).exists()
    if plan.progress.step == plan.recipe.train.steps:
        if devices.is_leader() and not is_written:
            _leave_report(plan, folder)
        devices.barrier()
    return plan.progress


def _leave_report(plan: Plan, folder: Path) -> None:
    """The model and the metrics are saved by now, and no failure here makes the run fail."""
    path = folder / REPORT
    try:
        if path.exists() and not is_our_page(path):
            raise HyperSegError("Another file has that name.")
        model = Segmenter(*read_any(folder, "best"))
        model.origin, model.step, model.quiet = str(folder), plan.progress.best_step, True
        inputs = ScoringInputs(model, plan.val, plan.recipe.data.val_split, plan.labelled)
        found = run_evaluation(inputs, page=True, batch_size=plan.recipe.eval.batch_size)
        write_text(path, render_page(found))
    except Exception as error:
        _log.warning(
            "The run is saved, but %s was not written: %s To try again, use eval with --html.",
            *(path, str(error) if isinstance(error, HyperSegError) else f"{error!r}."),
        )


def _take_over(folder: Path, stack: contextlib.ExitStack) -> checkpoints.Restored | None:
    """Locks and tidies the work directory. Other processes look only once the leader is done."""
    restored = None
    with devices.failing_together("opening the work directory"):
        if devices.is_leader():
            stack.enter_context(resume.lock_workdir(folder))
            checkpoints.remove_unfinished(folder)
            restored = checkpoints.restore_newest(folder, set_aside=True)
    if not devices.is_leader():
        restored = checkpoints.restore_newest(folder, set_aside=False)
    steps = devices.gather(np.array(restored.progress.step if restored else 0))
    visible = devices.gather(np.array(folder.is_dir()))
    if len(set(steps.tolist())) > 1 or not visible.all():
        raise HyperSegError(
            f"The processes do not all see the same {folder}. Put --workdir on shared storage."
        )
    return restored


def _describe(plan: Plan, folder: Path) -> None:
    recipe, step = plan.recipe, plan.progress.step
    _log.info(
        "%s, %s parameters, %d classes; %d training and %d validation images; %d %s device(s).",
        recipe.model.backbone,
        f"{count_parameters(recipe.model):,}",
        recipe.model.num_classes,
        plan.progress.train_images,
        len(plan.val),
        jax.device_count(),
        jax.default_backend(),
    )
    if step == recipe.train.steps:
        _log.info(
            "The run in %s has finished its %d steps. To go on, raise train.steps and add "
            "--extend. To start again, choose a new --workdir.",
            folder,
            step,
        )
    else:
        _log.info("%s in %s.", f"Resuming from step {step}" if step else "Starting", folder)


class _Loop:
    def __init__(
        self,
        plan: Plan,
        state: State,
        folder: Path,
        stack: contextlib.ExitStack,
        on_log: Callable[[dict[str, float]], Any] | None,
    ) -> None:
        self.plan, self.state, self.folder, self.on_log = plan, state, folder, on_log
        self.has_callback = bool(devices.gather(np.array(on_log is not None)).any())
        self.options, self.progress = plan.recipe.train, plan.progress
        self.update = devices.parallel(plan.step.__call__)
        stack.callback(devices.release, plan.step.__call__)
        self.stop: StopRequest = stack.enter_context(catching_signals())
        self.stopping = False  # Unlike `stop`, all processes agree on it.
        self.has_validated = False
        self.memory_guard = process.GrowthGuard()
        self.logs = None
        if devices.is_leader():
            logs = RunLogs(folder, nested(self.progress.config), self.progress.history)
            self.logs = stack.enter_context(contextlib.closing(logs))
            if plan.unlike_paper:
                write_text(folder / UNLIKE_PAPER, f"{plan.unlike_paper}\n")
        saver = checkpoints.Checkpointer(folder, plan.step.card, self.progress)
        self.saver = stack.enter_context(contextlib.closing(saver))
        sizes = self.progress.step, self.options.steps, self.options.batch_size
        self.display = stack.enter_context(TrainingProgress(*sizes, visible=devices.is_leader()))
        self.clock = time.monotonic()

    def to_the_end(self) -> None:
        self._finish_postponed_evaluation()
        if self.progress.step < self.options.steps and not self.stopping:
            self.display.say("Compiling the training step. The first time, that can take minutes.")
        queued: collections.deque[dict[str, jax.Array]] = collections.deque()
        # An allocator that keeps freed memory would hold the working memory of every queued step.
        ahead = 0 if devices.gather(np.array(process.keeps_freed_memory())).any() else _AHEAD
        with feeding(self.plan, self.progress.step) as feed:
            while self.progress.step < self.options.steps and not self.stopping:
                running = queued[-1]["loss"] if queued else None
                batch = feed.take(stop=bool(self.stop), running=running)
                self.state, metrics = self.update(self.state, batch)
                queued.append(metrics)
                step = self.progress.step + len(queued)
                saves = self._evaluates(step) or self._is_due(step, self.options.checkpoint_every)
                reports = self.has_callback and self._logs(step)
                while len(queued) > (0 if saves or reports or self.stopping else ahead):
                    self._record(queued.popleft(), feed.idle_seconds)
                if saves or self.stopping:
                    self._checkpoint()
                if reports and self._callback_stops():
                    return
        if self.progress.unevaluated or self.progress.step < self.options.steps:
            raise Interrupted(
                f"Stopped and saved at step {self.progress.step}. Run the same command to go on.",
                self.stop.signal_number or signal.SIGTERM,
            )

    def _is_due(self, step: int, every: int) -> bool:
        return step == self.options.steps or (every > 0 and step % every == 0)

    def _evaluates(self, step: int) -> bool:
        return self._is_due(step, self.options.eval_every)

    def _logs(self, step: int) -> bool:
        return self._is_due(step, self.options.log_every) or self._evaluates(step)

    def _callback_stops(self) -> bool:
        """Gives `on_log` the newest row. If it says True or raises, the run is saved first."""
        answer, failure = None, None
        if self.on_log and devices.is_leader():
            try:
                with self.display.paused():
                    answer = self.on_log(dict(self.progress.history[-1]))
            except BaseException as error:
                failure = error
        is_true = getattr(answer, "dtype", type(answer)) == np.dtype(bool) and bool(answer)
        stops = bool(devices.gather(np.array(is_true or failure is not None)).any())
        if stops:
            self.saver.save(devices.to_host(self.state), self.progress)
            self.display.say(
                f"on_log has stopped the run, which is saved at step {self.progress.step}."
            )
        if failure is not None:
            raise failure
        self.clock = time.monotonic()
        return stops

    def _record(self, metrics: dict[str, jax.Array], idle_seconds: float) -> None:
        values, progress = devices.to_host(metrics), self.progress
        loss, now = float(values["loss"]), time.monotonic()
        if values.get("skipped"):
            self._note_overflow(float(values["loss_scale"]))
        elif not math.isfinite(loss):
            raise checkpoints.diverged("The loss is", progress.step + 1, self.folder)
        progress.add_step(loss, now - self.clock)
        self.clock, self.stopping = now, self.stopping or bool(values["stop"])
        self.display.show(progress.step, loss, idle_seconds)
        self.memory_guard.check()
        if self._logs(progress.step):
            progress.add_row(float(values["learning_rate"]) if "learning_rate" in values else None)
            self.saver.check()
            if self.logs:
                self.logs.write_rows(progress.history)

    def _note_overflow(self, scale: float) -> None:
        step = self.progress.step + 1
        if scale <= loss_scale.SMALLEST:
            raise checkpoints.diverged("At any loss scale, the gradients are", step, self.folder)
        self.display.say(
            f"step {step}: skipped, since it overflowed float16. "
            f"The loss scale is now {scale / 2:g}."
        )

    def _checkpoint(self) -> None:
        if self.progress.step == self.options.steps and self.options.reestimate:
            self._reestimate()
        state = devices.to_host(self.state)
        if self._evaluates(self.progress.step):
            self.progress.unevaluated = True
            try:
                self._evaluate(state)
            except Exception:
                if jax.process_count() == 1:  # Others would not come to the save.
                    self.saver.save(state, self.progress)
                raise
        self.saver.save(state, self.progress)
        self.clock = time.monotonic()

    def _finish_postponed_evaluation(self) -> None:
        if self.progress.unevaluated:
            self._evaluate(state := devices.to_host(self.state))
            if self.progress.unevaluated:
                return
            if self.progress.step:
                self.saver.amend(self.progress)
            else:  # The model that fine-tuning starts from may stay the best.
                self.saver.save(state, self.progress)
            self.clock = time.monotonic()

    def _evaluate(self, state: State) -> None:
        """A stop request cuts it short. It is then made up for when the run resumes."""
        progress = self.progress
        model = Segmenter(self.plan.step.card, checkpoints.usable_variables(state))
        model.quiet = True
        if not self.has_validated:
            self.has_validated, count = True, counted(len(self.plan.val), "picture")
            self.display.say(f"Validating on {count}. The first time, each size is compiled.")
        bootstrap, batch_size = Bootstrap(model.spec.num_classes), self.plan.recipe.eval.batch_size
        loss: Any = {"loss": self.plan.step.loss, "crop": self.plan.recipe.augment.crop}
        result = validate(model, self.plan.val, batch_size, self.stop.__bool__, bootstrap, **loss)
        progress.unevaluated = result is None
        if result is None:
            self.stopping = True
            return
        scores, pictures = result
        progress.add_scores(scores.miou, scores.pixel_accuracy, bootstrap.draws())
        more = {"val_loss": scores.loss} | {f"iou/{name}": x for name, x in scores.iou.items()}
        progress.history[-1] |= {
            k: x for k, x in more.items() if x is not None and math.isfinite(x)
        }
        self.display.say(_summary(scores, progress, final=progress.step == self.options.steps))
        if self.plan.course and progress.step == self.options.steps and devices.is_leader():
            with self.display.paused():
                self.plan.course.compare(model)
        if self.logs:
            self.logs.write_rows(progress.history)
            self.logs.write_curves(progress.history)
            self.logs.write_samples(progress.step, pictures)

    def _reestimate(self) -> None:
        """Replaces the running statistics with those of the final weights, on the last batches."""
        count = min(self.options.reestimate, self.options.steps)
        variables = checkpoints.usable_variables(self.state)
        measure = devices.parallel(self.plan.step.batch_statistics, donate=False)
        with feeding(self.plan, self.options.steps - count, cached=False) as feed:
            each = [devices.to_host(measure(variables, feed.take())) for _ in range(count)]
        devices.release(self.plan.step.batch_statistics)
        variables["batch_stats"] = devices.replicate(jax.tree.map(lambda *x: np.mean(x, 0), *each))


def _summary(scores: Scores, progress: Progress, *, final: bool) -> str:
    line = f"step {progress.step}: validation mIoU {percent(scores.miou)}"
    if progress.peak and progress.peak["step"] != progress.step:
        line += f" (highest {percent(progress.peak['miou'])}, at step {progress.peak['step']})"
    return f"{scores.to_text()}\n{line}" if final else line


class Feed:
    """`idle_seconds` adds up the time in which the devices had nothing to do and no batch."""

    def __init__(self, batches: Batches, step: int) -> None:
        self._batches, self._step = batches, step
        self.idle_seconds = 0.0

    def take(self, *, stop: bool = False, running: Any = None) -> dict[str, Any]:
        """The next batch, on the devices. `running` is an array from their latest step."""
        while running is not None and not running.is_ready():
            if self._batches.wait(_POLL_SECONDS):
                break
        start, is_late = time.monotonic(), not self._batches.wait(0)
        images, labels = next(self._batches)
        self.idle_seconds += is_late * (time.monotonic() - start)
        batch = {"images": images, "labels": labels, "step": np.int32(self._step), "stop": stop}
        self._step += 1
        return devices.distribute(batch)


@contextlib.contextmanager
def feeding(plan: Plan, start: int, *, cached: bool = True) -> Iterator[Feed]:
    """This process's share of the plan's batches, from number `start` on."""
    recipe = plan.recipe
    with training_batches(
        plan.train,
        recipe.augment,
        batch_size=recipe.train.batch_size,
        seed=recipe.seed,
        start_step=start,
        workers=recipe.train.workers,
        shard=devices.process_shard(),
        cache_gb=recipe.train.cache_gb if cached else 0,
        class_pixels=plan.class_pixels,
    ) as batches:
        yield Feed(batches, start)
