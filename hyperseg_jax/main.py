"""The command line: `hyperseg-jax [COMMAND] ...`, which trains if no command is given."""

import argparse
import logging
import os
import shlex
import sys
import traceback
from collections.abc import Sequence

from hyperseg_jax import __version__, process
from hyperseg_jax.cli import (
    check,
    compare,
    evaluate,
    export,
    predict,
    prepare,
    profile,
    select,
    train,
)
from hyperseg_jax.cli.flags import add_import_flag, run_imports, settle_paths, split_overrides
from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.process import cudnn_advice, memory_advice
from hyperseg_jax.terminal import printing_as_text

COMMANDS = {
    "train": train,
    "eval": evaluate,
    "compare": compare,
    "predict": predict,
    "select": select,
    "check": check,
    "prepare": prepare,
    "export": export,
    "profile": profile,
}
_OWN_FLAGS = ("-h", "--help", "--version")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status. A user's mistake gives a message, and 1 or 2."""
    process.name_unlisted_ids()
    with printing_as_text():
        return _run(sys.argv[1:] if argv is None else argv)


def _run(argv: Sequence[str]) -> int:
    log, handler = logging.getLogger("hyperseg_jax"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        args = _parse(argv)
        if args.command != "train":  # It must first set up the allocator and `jax.distributed`.
            run_imports(args)
        return int(COMMANDS[args.command].run(args))
    except Exception as error:
        if not (message := _wording(error)) and not _is_distributed():
            raise
        print(f"error: {message or traceback.format_exc()}", file=sys.stderr)
        return _leave_alone(1)
    except KeyboardInterrupt as stop:
        print(str(stop) or "Interrupted.", file=sys.stderr)
        return getattr(stop, "exit_status", None) or _leave_alone(130)
    finally:
        log.removeHandler(handler)
        log.propagate = True


def _is_distributed() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def _leave_alone(status: int) -> int:
    """Among several processes, an orderly exit would wait for the others, which wait for us."""
    if _is_distributed():
        sys.stderr.flush()
        os._exit(status)
    return status


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("hyperseg-jax", description="HyperSeg semantic segmentation.")
    vars(parser)["color"] = False  # Python 3.14 colours the help, and the codes would be shown.
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        text = str(module.__doc__).splitlines()[0]
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        module.add_arguments(command)
        add_import_flag(command)
    words, overrides = split_overrides(argv or ["--help"])
    args, unknown = parser.parse_known_args(_command_first(words))
    actions = commands.choices[args.command]._actions
    if unknown:
        flags = [flag for action in actions for flag in action.option_strings]
        word = unknown[0].partition("=")[0]
        parser.exit(2, f"error: {args.command} takes no '{word}'. {_advice(word, flags)}\n")
    if overrides and args.command != "train" and not getattr(args, "config", None):
        parser.exit(2, f"error: --config.{next(iter(overrides))} needs a command with --config.\n")
    args.overrides = overrides
    settle_paths(args, actions)
    return args


def _command_first(words: list[str]) -> list[str]:
    """Moves the command before any `--import` that precedes it, or adds the default command."""
    start = 0
    while start < len(words) and words[start].partition("=")[0] == "--import":
        start += 1 if "=" in words[start] else 2
    if start < len(words) and (words[start] in _OWN_FLAGS or not words[start].startswith("-")):
        return [words[start], *words[:start], *words[start + 1 :]]
    return ["train", *words]


def _advice(word: str, flags: Sequence[str]) -> str:
    """What was probably meant by a word that a command with these flags does not take."""
    if not word.startswith("-") and "--data" in flags:
        return f"If that is the dataset, write --data={shlex.quote(word)}."
    if "--config" in flags:
        from hyperseg_jax.config.loader import key_called

        if key := key_called(word.lstrip("-").replace("-", "_").rpartition(".")[2]):
            return f"Did you mean '--config.{key}'?"
    return suggest(word, flags)


def _wording(error: Exception) -> str | None:
    """The message for an error that is no fault of the program."""
    if isinstance(error, HyperSegError):
        return str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return (
            f"Out of memory ({' '.join(str(error).split())[:200]}). In training, raise "
            "train.accumulate or set train.remat=true; otherwise use a smaller --size or --window."
            + ("" if isinstance(error, MemoryError) else memory_advice())
        )
    if not isinstance(error, OSError):
        return cudnn_advice(error)
    place = f"{error.filename}: " if error.filename else ""
    return f"{place}{error.strerror or error}. Check the path, its permissions and the free space."


if __name__ == "__main__":
    sys.exit(main())
