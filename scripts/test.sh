#!/usr/bin/env bash
# Set up if needed, then run the tests. Arguments go to pytest: `-m slow` runs the long ones instead.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"
use_venv dev
cd "$root"
exec python -m pytest -n 2 --dist worksteal -m "not slow" "$@"
