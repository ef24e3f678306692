#!/bin/bash
# Usage: pytest.sh PYTHON [ARGUMENT...]
# Runs pytest. Where /dev/kvm is not usable, tests marked `kvm` run in the nested kernel instead. Each takes some twenty
# seconds there, so only LONG runs them all.
set -euo pipefail
# Container images often set these. Each module would then be compiled anew, or read from its pipe a byte at a time.
unset PYTHONDONTWRITEBYTECODE PYTHONUNBUFFERED
# Three workers on two cores, since many tests wait for a disk or a daemon.
pytest=("$1" -m pytest -n 3 --dist worksteal "${@:2}")

if [[ -c /dev/kvm ]] && (: <>/dev/kvm) 2>/dev/null; then
  exec "${pytest[@]}"
fi
"${pytest[@]}" -m "not kvm"
# The nested kernel starts with an empty environment.
nested=("$(dirname "$0")/nested.sh" env CURRENT_TREE="${CURRENT_TREE:-}")
if [[ ${LONG:-} ]]; then
  echo "/dev/kvm is not usable here, so the tests marked kvm run under software emulation."
  "${nested[@]}" "${pytest[@]}" -m kvm || (($? == 5))  # 5 means that none of the chosen tests is marked kvm.
else
  echo "/dev/kvm is not usable here. Of the tests marked kvm, two run under software emulation, and the others are SKIPPED."
  echo "make test-long runs them all."
  "${nested[@]}" "$1" -m pytest tests/sandbox/test_kvm.py::test_the_code_really_runs_in_the_guest \
    'tests/sandbox/test_takeover.py::test_a_granted_write_lands[kvm]'
fi
