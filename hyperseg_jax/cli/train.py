"""Train a model, or resume the run in the work directory."""

import argparse
import logging
import shlex
from pathlib import Path

from hyperseg_jax import process
from hyperseg_jax.cli.flags import (
    add_config_flag,
    add_data_flags,
    config_from,
    data_overrides,
    run_imports,
)
from hyperseg_jax.errors import HyperSegError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_flag(parser, required=False)
    parser.add_argument(
        "--workdir",
        metavar="DIR",
        help="where the run is kept (default: runs/CONFIG); enough by itself to resume",
    )
    parser.add_argument("--init", metavar="M", help="fine-tune this model, also for other classes")
    parser.add_argument(
        "--unlabelled",
        "--unlabeled",
        metavar="FOLDER|VIDEO",
        help="learn from these pictures too: a teacher that is fitted to --data labels them",
    )
    parser.add_argument("--extend", action="store_true", help="resume with a larger train.steps")
    add_data_flags(parser)
    group = parser.add_argument_group("several machines (one process on each)")
    group.add_argument("--coordinator", default="", metavar="HOST:PORT", help="process 0's address")
    group.add_argument("--processes", type=int, default=1, metavar="N", help="how many there are")
    group.add_argument("--process-id", type=int, default=0, metavar="I", help="this one, from 0")


def run(args: argparse.Namespace) -> int:
    if not (args.config or args.workdir):
        raise HyperSegError(
            "train needs --config, such as --config=custom --data=DIR, or the --workdir of a run "
            "to resume."
        )
    process.keep_freed_memory()
    from hyperseg_jax.training import devices

    if args.coordinator or args.processes != 1:
        devices.connect(args.coordinator, args.processes, args.process_id)
        if not devices.is_leader():
            logging.getLogger("hyperseg_jax").setLevel(logging.WARNING)
    run_imports(args)
    flags = {f"data.{key}": value for key, value in data_overrides(args).items()}
    flags |= {"train.init": args.init} if args.init else {}
    flags |= {"teacher.unlabelled": args.unlabelled} if args.unlabelled else {}
    config = config_from(args, flags)
    process.start_jax()
    from hyperseg_jax.config.loader import config_origin, default_workdir, overridden_keys
    from hyperseg_jax.formats.workdir import REPORT, why_best
    from hyperseg_jax.training.loop import run_training
    from hyperseg_jax.training.resume import RunRequest

    workdir = args.workdir or default_workdir(args.config)
    origin = config_origin(args.config) if args.config else None
    request = RunRequest(origin, overridden_keys(args.overrides | flags), args.extend)
    progress = run_training(request, config, workdir)
    if devices.is_leader():
        imports = [f"--import={name}" for name in getattr(args, "imports", None) or ()]
        model = shlex.join([*imports, f"--model={workdir}"])
        print(f"The model is {why_best(vars(progress))}")
        if (report := Path(workdir, REPORT)).is_file():
            print(f"Open {report} to see where it goes wrong, and what to try next.")
        print(f"Overlays are in {Path(workdir, 'samples')}. To use and deploy the model:")
        print(f"  hyperseg-jax predict {model} --output=out IMAGE...")
        print(f"  hyperseg-jax export {model} --format=native --precision=int8 --output=model.hsg")
    return 0
