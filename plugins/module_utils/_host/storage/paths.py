"""Names of files, and where a name found inside an image may lead."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from pathlib import Path

from ..._protocol.errors import Code, DiskError


def absolute(name: str) -> str:
    """Tidy, but with links kept wherever that does not change the meaning: people know their files by them."""
    name = os.path.join(os.getcwd(), name) if not os.path.isabs(name) else name
    if ".." not in name.split("/"):
        return os.path.normpath(name)
    folder, last = os.path.split(name.rstrip("/"))
    return os.path.normpath(os.path.join(os.path.realpath(folder), last))


def folder_of(name: str) -> str:
    """Where relative references from a file start. As for qemu, that is beside a link and not beside its target."""
    return os.path.realpath(os.path.dirname(name))


def is_protocol(reference: str) -> bool:
    """qemu takes `nbd:...` or `json:{...}` for a way to reach an image, and not for a file."""
    return ":" in reference.partition("/")[0]


def reference_to(target: str, child: str, *, relative: bool) -> str:
    """The name under which `child` should record `target`."""
    if not relative:
        return target
    name = os.path.relpath(os.path.join(folder_of(target), os.path.basename(target)), folder_of(child))
    return "./" + name if is_protocol(name) else name


def leads_to(reference: str, folder: str, target: str) -> bool:
    """Whether a name that is recorded in an image, which was opened from `folder`, leads to the file `target`."""
    try:
        return not is_protocol(reference) and os.path.samefile(os.path.join(folder, reference), target)
    except (OSError, ValueError):
        return False


class Policy:
    """`allowed_paths`, for reading. `named` are the files that the task itself names."""

    def __init__(self, path: str, allowed: Iterable[str], named: Iterable[str] = ()) -> None:
        # A device has no folder of its own, and a folder that happens to hold a device node does not grant it.
        is_device = os.path.exists(path) and Path(path).is_block_device()
        folder = os.path.realpath(path) if os.path.isdir(path) else folder_of(path)
        usable = [entry for entry in allowed if os.path.isabs(entry) or not is_device]
        self._for_files = [os.path.realpath(os.path.join(folder, entry)) for entry in usable]
        self._for_devices = [os.path.realpath(entry) for entry in usable if os.path.isabs(entry)]
        self._named = {os.path.realpath(name) for name in (path, *named)}

    def require(self, real: str, is_block: bool, subject: str) -> None:
        roots = self._for_devices if is_block else self._for_files
        if real not in self._named and not any(_is_within(real, root) for root in roots):
            folder = os.path.dirname(real)
            entry = real if is_block or folder == "/" else folder
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{subject} leads to {real}, which is outside allowed_paths. If you trust it, add {entry} to "
                f"allowed_paths, as in allowed_paths: {json.dumps(['.', entry], ensure_ascii=False)}.",
            )


ANYWHERE = Policy("/", ["/"])


def _is_within(path: str, root: str) -> bool:
    """Both are real paths."""
    return (path + "/").startswith(root.rstrip("/") + "/")
