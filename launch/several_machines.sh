#!/usr/bin/env bash
# Run this once on each machine, with its own INDEX from 0 to COUNT - 1. HOST is machine 0, and the
# work directory must be on a file system that all of them share.
#
#   launch/several_machines.sh HOST:PORT COUNT INDEX CONFIG [FLAG...]
set -euo pipefail

config=${4:?usage: several_machines.sh HOST:PORT COUNT INDEX CONFIG [FLAG...]}
exec "${PYTHON:-python}" -m hyperseg_jax.main train "--config=$config" \
    "--coordinator=$1" "--processes=$2" "--process-id=$3" "${@:5}"
