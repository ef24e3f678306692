#!/bin/bash
# Usage: together.sh COMMAND COMMAND
# Runs two shell commands side by side, and fails if either does. The output of the second is shown at the end.
set -euo pipefail
report=$(mktemp)
trap 'rm -f "$report"' EXIT

env --default-signal=INT,QUIT bash -c "$2" >"$report" 2>&1 &  # A background job would otherwise outlive Ctrl-C.
second=$!
status=0
bash -c "$1" || status=$?
wait "$second" || status=$?
cat "$report"
exit "$status"
