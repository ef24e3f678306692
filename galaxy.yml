---
namespace: hermetic
name: disk
version: 1.2.0
readme: README.md
authors:
  - The hermetic.disk maintainers
description: Merge, resize, convert and check virtual disk images without qemu-img, parsing them in a sandbox
license:
  - GPL-3.0-or-later
tags:
  - infrastructure
  - linux
  - storage
  - kvm
  - qcow2
build_ignore:
  - ".*"
  - ansible.cfg
  - audit_disks.yml
  - benchmarks
  - build
  - collections  # Holds a link back to this folder.
  - extensions
  - Makefile
  - merge_snapshots.yml
  - pyproject.toml
  - requirements*.txt
  - rotate_snapshots.yml
  - scripts
  - tests
