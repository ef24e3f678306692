#!/bin/bash
# Usage: packages.sh [--update] [PACKAGE...]
# Installs those Debian packages that are missing. --update refreshes apt's lists even if none is.
set -euo pipefail

if ! command -v dpkg-query >/dev/null; then
  echo "This is not Debian, so nothing is installed. The next steps need the equivalents of: $*" >&2
  exit 0
fi

update=false missing=()
for package; do
  if [[ $package == --update ]]; then
    update=true
  elif [[ $(dpkg-query --show --showformat='${db:Status-Status} ' "$package" 2>/dev/null) != installed* ]]; then
    update=true
    missing+=("$package")
  fi
done

apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
((EUID == 0)) || apt=(sudo "${apt[@]}")

if $update; then
  "${apt[@]}" update
fi
if ((${#missing[@]})); then
  echo "Installing ${missing[*]}"
  "${apt[@]}" install --yes --no-install-recommends "${missing[@]}"
fi
