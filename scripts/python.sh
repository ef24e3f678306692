#!/bin/bash
# Usage: python.sh [INTERPRETER]
# Prints the interpreter for .venv: the one in .python-version, or else a newer python3, unless one is named.
#
# The path has no links in it. Those of pyenv lead through a home folder, which is closed to the other users that
# tests run as.
set -euo pipefail
wanted=$(<"$(dirname "$0")/../.python-version")
probe='
import os, sys
if sys.version_info < tuple(map(int, sys.argv[1].split("."))):
    sys.exit(1)
print(os.path.realpath(sys.executable))'

(($#)) || set -- "python$wanted" python3
for candidate; do
  # Also from /, because pyenv's python3 fails beside a .python-version that it does not have.
  for folder in . /; do
    (cd "$folder" && "$candidate" -c "$probe" "$wanted" 2>/dev/null) && exit
  done
done
echo "Python $wanted or later is needed, and was not found as: $*." >&2
echo "Install it, for example with pyenv or uv. If it is not on PATH, run: make SYSTEM_PYTHON=/path/to/python" >&2
exit 1
