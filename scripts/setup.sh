#!/usr/bin/env bash
# Makes .venv with the package and its test tools, then runs the given command in it, if there is one.
# A torch that is already in .venv is kept. Otherwise the CPU build is installed, unless TORCH says what to take.
set -euo pipefail
cd "$(dirname "$0")/.."

[ -d .venv ] || python3 -m venv .venv
source .venv/bin/activate

exec 3>&1 >&2 # standard output belongs to the command
if ! pip show --quiet torch 2>/dev/null; then
  if [ -n "${TORCH:-}" ]; then
    pip install "$TORCH"
  elif [ "$(uname)" != Linux ]; then
    pip install torch # away from Linux, PyPI's build carries no CUDA
  # pip's own settings may offer a CPU build already; PyPI's alone would bring gigabytes of CUDA.
  elif ! pip install --quiet "torch==2.13.0+cpu" 2>/dev/null &&
    ! pip install torch --index-url https://download.pytorch.org/whl/cpu; then
    echo "No CPU build of torch could be had. To take PyPI's, with CUDA, run this again with TORCH=torch." >&2
    exit 1
  fi
fi

if ! cmp -s pyproject.toml .venv/installed.toml; then
  pip install --quiet --editable ".[formats,sbml,test]"
  torch-iip compile
  cp pyproject.toml .venv/installed.toml
fi
exec "${@:-true}" >&3
