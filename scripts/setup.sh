# Sourced by run, test and bench: makes .venv and installs system packages.

ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
VENV="$ROOT/.venv"
PYTHON="${PYTHON:-python3}"

# Installs Debian packages if that can be done without asking; otherwise says how, and fails.
apt_install() {
    local sudo=()
    if [ "$(id -u)" != 0 ]; then sudo=(sudo -n); fi
    if command -v apt-get >/dev/null && ${sudo[@]+"${sudo[@]}"} true 2>/dev/null; then
        echo "Installing $* with apt-get" >&2
        ${sudo[@]+"${sudo[@]}"} apt-get update -qq >&2 || true
        ${sudo[@]+"${sudo[@]}"} env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "$@" >/dev/null && return
    fi
    echo "Could not install $*. On Debian or Ubuntu: sudo apt-get install $*" >&2
    return 1
}

# uv is ten times as quick as pip, but it would not heed an index that pip is set to use.
pip_install() {
    local pinned=(--quiet --no-compile --constraint constraints.txt)
    if [[ "$("$VENV/bin/pip" config list)" != *.index-url=* ]] &&
        "$VENV/bin/pip" install "${pinned[@]}" uv &&
        "$VENV/bin/uv" pip install --python "$VENV/bin/python" "${pinned[@]}" "$@"; then
        return
    fi
    "$VENV/bin/pip" install "${pinned[@]}" "$@"
}

# Installs the package, with the extras in $1, unless that has been done for these same files.
make_environment() {
    "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        { echo "otfs-testbed needs Python 3.11 or later; point PYTHON at one." >&2; exit 2; }
    if [ ! -x "$VENV/bin/pip" ]; then
        # Debian keeps this part of Python in a package of its own.
        "$PYTHON" -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
        "$PYTHON" -m venv --clear "$VENV"
    fi
    local stamp="$VENV/installed-${1:-plain}" wanted
    wanted="$(echo "$ROOT" | cat - "$ROOT/pyproject.toml" "$ROOT/constraints.txt" | cksum)"
    if ! grep -qsxF "$wanted" "$stamp" "$VENV/installed-dev"; then  # dev has every extra
        echo "Installing into $VENV" >&2
        (cd "$ROOT" && pip_install --editable ".${1:+[$1]}") >&2
        echo "$wanted" >"$stamp"
    fi
    export PATH="$VENV/bin:$PATH"
    unset PYTHONDONTWRITEBYTECODE  # a run starts several processes, which would each compile it all
}

has_libiio() {
    python -c 'from hil.radios.library import load_iio; load_iio()' 2>/dev/null
}

need_libiio() {
    has_libiio || { apt_install libiio0 && has_libiio; }
}
