"""A repository as its users see it, with qemu-img as the judge of its content and of its garbage."""

import contextlib
import json
import os
import signal
import traceback
from collections import defaultdict
from pathlib import Path
from unittest import mock

from ansible_collections.hermetic.disk.plugins.module_utils._repository.directory.engine import Directory
from support.qemu import Disk, K, assert_same, fingerprint

SIZE = 512 * K
PRIMITIVES = [
    (Directory, name)
    for name in (
        *("create", "write_volume", "set_writable", "delete_volume", "create_tag", "write_tag", "move_tag"),
        *("set_strong", "restore_path", "delete_tag", "write_user_data", "sweep"),
    )
]
SYSTEM_CALLS = [(os, name) for name in ("mkdir", "replace", "rename", "unlink", "fchmod", "fdatasync")]
"""Between two of these, nothing that a reader could see changes more than once."""


class Site:
    """`expected` is what each image should read as. Only `write` and the test itself change it."""

    def __init__(self, folder, runner):
        self.folder = folder
        self.runner = runner
        self.expected = {}

    def __fspath__(self):
        return str(self.folder)

    def image(self, name, **options):
        return self.runner("repo_image", repo=self, name=name, **options)

    def snapshot(self, image, name, **options):
        result = self.runner("repo_snapshot", repo=self, image=image, name=name, **options)
        self.expected[name] = self.expected[image]
        return result

    def revert(self, image, name, **options):
        """For one that is to take effect. Without `save_as` it discards."""
        save_as = options.get("save_as")
        options = {"state": "reverted", "discard_data": not save_as, **options}
        result = self.runner("repo_snapshot", repo=self, image=image, name=name, **options)
        if save_as:
            self.expected[save_as] = self.expected[image]
        self.expected[image] = self.expected[name]
        return result

    def prune(self, image, match, **options):
        result = self.runner("repo_snapshot", repo=self, image=image, state="absent", match=match, **options)
        for name in [] if options.get("check_mode") else result.snapshots_removed:
            del self.expected[name]
        return result

    def info(self, **options):
        return self.runner("repo_info", repo=self, **options)

    def fix(self, **options):
        return self.runner("repo_fix", repo=self, **options)

    def refused(self, code, module="repo_image", **options):
        """In check mode too, and without a trace."""
        before = self.fingerprint()
        for check_mode in (True, False):
            result = self.runner.refused(code, module, repo=self, check_mode=check_mode, **options)
            assert not result.changed
        assert self.fingerprint() == before
        return result

    def create(self, name, *writes, **options):
        self.image(name, size=SIZE, **options)
        self.expected[name] = bytes(SIZE)
        return self.write(name, *writes)

    def clone(self, parent, name, *writes, **options):
        self.image(name, parent=parent, **options)
        self.expected[name] = self.expected[parent]
        return self.write(name, *writes)

    def delete(self, *names):
        for name in names:
            assert self.image(name, state="absent").changed
            self.expected.pop(name)

    def write(self, name, *writes):
        """Each write is (first KiB, KiB, byte)."""
        disk, content = self.disk(name), bytearray(self.expected[name])
        for start, length, byte in writes:
            disk.io(f"write {f'-P {byte}' if byte else '-z'} {start}K {length}K")
            content[start * K : (start + length) * K] = bytes([byte]) * length * K
        self.expected[name] = bytes(content)
        return disk

    def images(self, **options):
        return {image["name"]: image for image in self.info(**options).images}

    def disk(self, name):
        return disk_of(self.images(verify=False)[name])

    def fixes(self):
        return [(fix["type"], fix["action"]) for fix in self.info().fixes]

    def volume(self, name):
        return self.disk(name).path.resolve()

    def fingerprint(self):
        return fingerprint(self.folder), sorted(self.folder.rglob("*"))

    def judge(self):
        images = self.images()
        assert images.keys() == self.expected.keys()
        for name, image in images.items():
            assert image["state"] != "broken", image
            assert_same(disk_of(image).content(), self.expected[name], name)
        return images

    def judge_tidy(self):
        """Every file is one that qemu needs for some image, and no layer is left that could be merged."""
        found, children, tops = self.info(), defaultdict(set), set()
        assert (found.fixes, found.warnings) == ([], [])
        for image in found.images:
            chain = chain_of(disk_of(image))
            tops.add(chain[0])
            for child, parent in zip(chain, chain[1:]):
                children[parent].add(child)
            for layer, is_writable in zip(chain, [image["mutable"], *[False] * len(chain)]):
                assert bool(layer.stat().st_mode & 0o222) == is_writable
        links = tops | children.keys()
        assert all(len(children[link]) > 1 for link in links - tops)
        assert set(self.folder.glob("disks/*")) == links | {link.resolve() for link in links}
        assert len(list(self.folder.glob("volumes/*"))) == len(links)
        records = {f"{link.stem}.{'strong' if link in tops else 'weak'}" for link in links}
        assert (
            records
            <= {file.name for file in self.folder.glob("tags/*")}
            <= records | {f"{link.stem}.data" for link in links}
        )

    def heal(self):
        assert self.fix().remaining == []
        self.judge_tidy()
        return self.judge()


def disk_of(image):
    return Disk(image["path"], image["format"])


def without_identity(image):
    """What check mode can tell of an image that it has not made."""
    return {**image, "id": None, "path": None, "created": None}


def chain_of(disk):
    layers = json.loads(disk.img("info", "-U", "--backing-chain", "--output=json", "-f", disk.format, disk.path))
    return [Path(layer["filename"]) for layer in layers]


def start(action, points=(), count=None):
    """Run `action` in a process of its own, which gets SIGKILL before the call number `count` to any of `points`."""
    if pid := os.fork():
        return pid
    calls = iter(range(1 << 30))

    def fatal(real):
        def call(*arguments, **options):
            if real.__name__ != "unlink" or os.path.lexists(arguments[0]):
                next(calls) == count and os.kill(os.getpid(), signal.SIGKILL)
            return real(*arguments, **options)

        return call

    try:
        with contextlib.ExitStack() as patches:
            for owner, name in points:
                patches.enter_context(mock.patch.object(owner, name, fatal(getattr(owner, name))))
            action()
        os._exit(0)
    except BaseException:  # noqa: BLE001
        os.write(2, traceback.format_exc().encode())
        os._exit(1)


def was_killed(pid):
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert status in (0, -signal.SIGKILL), "see the captured stderr"
    return status != 0
