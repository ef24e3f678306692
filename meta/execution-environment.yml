---
# Only needed where the execution environment is itself the managed host.
version: 1
dependencies:
  python: meta/ee-requirements.txt
  system: meta/ee-bindep.txt
