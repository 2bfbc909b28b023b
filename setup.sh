#!/usr/bin/env bash
# Sets up napari-montage in .venv, installing what is missing, and then runs something in it.
#
#   ./setup.sh demo           open the sample section in napari
#   ./setup.sh test [ARGS]    run the tests
#   ./setup.sh benchmark      run the benchmarks, which need ../shared
#   ./setup.sh install ARGS   install more, as with pip install
#   ./setup.sh COMMAND ...    any other napari-montage command
#   ./setup.sh                only set up
#
# PYTHON chooses the interpreter that makes the environment.
set -euo pipefail
root=$(cd "$(dirname "$0")" && pwd)
venv=$root/.venv
python=${PYTHON:-python3}

say() { echo "setup: $*" >&2; }

install_system_packages() {
    if ! command -v apt-get >/dev/null; then
        say "no apt here, so system packages are left alone; see docs/install.md"
        return
    fi
    local wanted=(
        # Qt and OpenGL
        libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libglib2.0-0 libdbus-1-3 libfontconfig1
        fonts-dejavu-core libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0
        libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-xinerama0 libxcb-shape0
        # CHOLMOD, a fast BLAS for it, and a compiler for scikit-sparse
        libsuitesparse-dev libopenblas0-pthread g++
    )
    if [[ $1 == test || $1 == benchmark || -z ${DISPLAY:-}${WAYLAND_DISPLAY:-} ]]; then
        wanted+=(xvfb xauth)
    fi
    local complete='import ensurepip, os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")'
    "$python" -c "$complete" 2>/dev/null || wanted+=(python3-venv python3-dev)

    local missing=() name
    for name in "${wanted[@]}"; do
        # Newer releases add "t64" to some names.
        [[ $(dpkg-query -W -f '${Status}' "$name" "${name}t64" 2>/dev/null) == *'ok installed'* ]] ||
            missing+=("$name")
    done
    ((${#missing[@]})) || return 0
    say "installing with apt: ${missing[*]}"
    local as_root=()
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# uv is several times as fast as pip. It is given pip's index and the system's certificates.
install() {
    local index=${PIP_INDEX_URL:-$("$venv/bin/python" -m pip config get global.index-url 2>/dev/null || true)}
    "$venv/bin/uv" pip install --quiet --system-certs --compile-bytecode \
        --python "$venv/bin/python" ${index:+--default-index "$index"} "$@"
}

install_python_packages() {
    local stamp=$venv/installed.toml
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            say "Python 3.11 or newer is needed; name one with PYTHON=..."
            exit 1
        fi
        say "installing napari-montage, napari, PyQt6 and pytest into $venv"
        "$python" -m venv "$venv"
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check uv
        install --editable "${root}[qt,test]"
        say "building scikit-sparse, for CHOLMOD"
        # 0.4 builds against SuiteSparse 5, which Debian 12 has, and against 7.
        install 'scikit-sparse<0.5' || say "that failed, so the solver will use SciPy"
        cp "$root/pyproject.toml" "$stamp"
    fi
}

install_system_packages "${1:-}"
install_python_packages
case ${1:-} in
    "") say "done; the command is $venv/bin/napari-montage" ;;
    install) install "${@:2}" ;;
    test) cd "$root" && exec "$venv/bin/python" -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile "${@:2}" ;;
    benchmark) exec "$venv/bin/python" "$root/benchmarks/run.py" "${@:2}" ;;
    demo | open)
        if [[ $OSTYPE == linux* && -z ${DISPLAY:-}${WAYLAND_DISPLAY:-} ]]; then
            say "there is no display, so napari opens unseen on a virtual one; Ctrl+C ends it"
            exec xvfb-run -a -s '-screen 0 1440x900x24' "$venv/bin/napari-montage" "$@"
        fi
        exec "$venv/bin/napari-montage" "$@"
        ;;
    *) exec "$venv/bin/napari-montage" "$@" ;;
esac
