"""The names of a repository's files. All are made of ids. docs/repository.md describes the format."""

from __future__ import annotations

import os
import re

from ..._host.storage.atomic import SCRATCH_SUFFIX

ID = "[0-9a-f]{32}"
TAG_RECORD = re.compile(rf"({ID})\.(strong|weak)")
VOLUME_RECORD = re.compile(rf"({ID})\.json")
LINK = re.compile(rf"({ID})\.(qcow2|raw)")
SLAB = re.compile(rf"volume-({ID})\.(qcow2|raw)")
SCRATCH = re.compile(rf"\.((?:volume-)?{ID}\.[a-z0-9]+){re.escape(SCRATCH_SUFFIX)}")


def link_name(tag: str, format: str) -> str:
    return f"{tag}.{format}"


def slab_name(volume: str, format: str) -> str:
    return f"volume-{volume}.{format}"


class Layout:
    def __init__(self, root: str) -> None:
        self.root = root
        self.marker = os.path.join(root, "repository.json")
        self.lock = os.path.join(root, "repository.lock")
        self.folders = [os.path.join(root, name) for name in ("tags", "volumes", "disks")]
        self.tags, self.volumes, self.disks = self.folders

    def tag_record(self, tag: str, is_strong: bool) -> str:
        return f"{self.tags}/{tag}.{'strong' if is_strong else 'weak'}"

    def user_data(self, tag: str) -> str:
        return f"{self.tags}/{tag}.data"

    def volume_record(self, volume: str) -> str:
        return f"{self.volumes}/{volume}.json"

    def link(self, tag: str, format: str) -> str:
        return f"{self.disks}/{link_name(tag, format)}"

    def slab(self, volume: str, format: str) -> str:
        return f"{self.disks}/{slab_name(volume, format)}"
