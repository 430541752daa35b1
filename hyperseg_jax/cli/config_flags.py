"""`--config` and its overrides, `--config.KEY=VALUE`."""

import argparse
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hyperseg_jax.errors import HyperSegError

if TYPE_CHECKING:
    from ml_collections import ConfigDict

_PREFIX = "--config."


def add_config_flag(parser: argparse.ArgumentParser, *, required: bool) -> None:
    """Adds `--config`."""
    parser.add_argument(
        "--config",
        required=required,
        metavar="FILE|PRESET",
        help="a config file, or a preset: custom (for your own data), demo, camvid_fast, "
        "camvid_cpu, voc, cityscapes_m, cityscapes_s, camvid_s or camvid_l. Set any key with "
        "--config.KEY=VALUE, as in --config.train.steps=2000",
    )


def split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Separates the overrides, whose names argparse cannot know, from the other arguments."""
    others, overrides, words = [], {}, iter(argv)
    for word in words:
        if word == "--":
            others += [word, *words]
        elif word.startswith(_PREFIX):
            key, equals, value = word.removeprefix(_PREFIX).partition("=")
            overrides[key] = value if equals else next(words, "--")
            if not equals and overrides[key].startswith("--"):
                raise HyperSegError(f"{word} has no value. Write {word}=VALUE.")
        else:
            others.append(word)
    return others, overrides


def config_from(args: argparse.Namespace, more: Mapping[str, Any] | None = None) -> "ConfigDict":
    """The config that the command line describes, with `more` keys set."""
    from hyperseg_jax.config.defaults import base_config
    from hyperseg_jax.config.loading import load_config, set_values

    config = load_config(args.config) if args.config else base_config()
    set_values(config, {**args.overrides, **(more or {})})
    return config
