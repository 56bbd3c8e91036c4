# Sourced by the other scripts. `use_venv EXTRAS` makes .venv, installs the project if needed, and activates it.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_venv() {
    local venv="$root/.venv" stamp wanted
    stamp="$venv/installed-$1"
    wanted=$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)
    if [ ! -x "$venv/bin/pip" ]; then
        "${PYTHON:-python3}" -m venv "$venv"
    fi
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing into $venv ..." >&2
        (cd "$root" && "$venv/bin/python" -m pip install --quiet --no-compile -c constraints.txt -e ".[$1]")
        # Compiling is most of pip's time. This uses every core, and skips the libraries' own tests.
        "$venv/bin/python" -m compileall -qq -j 0 -x '/tests/' "$venv/lib" "$root"/{ctrl_agents,envs,conf} || true
        echo "$wanted" >"$stamp"
    fi
    export PATH="$venv/bin:$PATH"
}
