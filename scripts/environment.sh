# Sourced by the other scripts. `prepare EXTRA` makes .venv if needed and installs the project with that extra.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
bin="$root/.venv/bin"

prepare() {
    local stamp="$root/.venv/installed-$1"
    # The stamp is a copy of pyproject.toml, so a changed dependency installs again.
    cmp -s "$root/pyproject.toml" "$stamp" && return
    echo "Installing torchopt-lab[$1] into .venv ..." >&2
    [ -x "$bin/pip" ] || "${PYTHON:-python3}" -m venv "$root/.venv"
    "$bin/python" -c "import importlib.util as u, sys; sys.exit(not u.find_spec('torch'))" ||
        "$bin/pip" install -qq --no-compile torch==2.13.0 >&2
    "$bin/pip" install -qq --no-compile -e "$root[$1]" >&2
    # pip would compile on one core, and the packages' own tests too. Some ship files that are not meant to compile.
    "$bin/python" -m compileall -qq -j 0 -x '/tests?/' "$root/.venv/lib" >/dev/null 2>&1 || true
    cp "$root/pyproject.toml" "$stamp"
}
