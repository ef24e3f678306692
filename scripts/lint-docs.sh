#!/bin/bash
# Checks the documentation of modules and roles with antsibull-docs, on a copy: it would follow the link in collections/.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

cp -r galaxy.yml README.md meta plugins roles "$work"
cd "$work"
antsibull-docs lint-collection-docs --plugin-docs --validate-collection-refs self .
