#!/bin/bash
# Usage: pytest.sh PYTHON [ARGUMENT...]
# Runs pytest. Where /dev/kvm is not usable, the tests marked `kvm` need the nested kernel. Each takes some twenty
# seconds there, so they then run only if LONG is set.
set -euo pipefail
# Container images often set these. Each module would then be compiled anew, or read from its pipe a byte at a time.
unset PYTHONDONTWRITEBYTECODE PYTHONUNBUFFERED
# Three workers on two cores, since many tests wait for a disk or a daemon.
pytest=("$1" -m pytest -n 3 --dist worksteal "${@:2}")

if [[ -c /dev/kvm ]] && (: <>/dev/kvm) 2>/dev/null; then
  exec "${pytest[@]}"
fi
if [[ -z ${LONG:-} ]]; then
  "${pytest[@]}" -m "not kvm"
  echo "SKIPPED: the tests marked kvm, since /dev/kvm is not usable here. make test-nested runs those of the sandbox."
  exit
fi
echo "/dev/kvm is not usable here. The tests marked kvm will run afterwards, under software emulation."
"${pytest[@]}" -m "not kvm"
# The nested kernel starts with an empty environment. Status 5 means that none of the chosen tests is marked kvm.
"$(dirname "$0")/nested.sh" env CURRENT_TREE="${CURRENT_TREE:-}" "${pytest[@]}" -m kvm || (($? == 5))
