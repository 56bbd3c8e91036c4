#!/usr/bin/env bash
# Set up if needed, then run ctrl-train with the given arguments.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"
use_venv parquet,onnx,sweep
exec ctrl-train "$@"
