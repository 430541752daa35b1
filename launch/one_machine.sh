#!/usr/bin/env bash
# Trains on all GPUs of this machine. Run it again to resume.
#
#   launch/one_machine.sh CONFIG [FLAG...]
set -euo pipefail

config=${1:?usage: one_machine.sh CONFIG [FLAG...]}
exec "${PYTHON:-python}" -m hyperseg_jax.main train "--config=$config" "${@:2}"
