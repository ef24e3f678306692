"""The target for one format: a damaged image, a task on it, and what must hold afterwards."""

import contextlib

from ansible_collections.hermetic.disk.plugins.module_utils._formats.chain import open_chain
from ansible_collections.hermetic.disk.plugins.module_utils._formats.stack import Stack
from ansible_collections.hermetic.disk.plugins.module_utils._protocol import changes, requests
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.compaction import CompactRequest
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from support import esxi
from support.qemu import G, K, M

from . import seeds
from .bounds import Fault, require
from .memory_file import MemoryFile
from .memory_host import MemoryHost
from .mutations import Seed
from .script import Script
from .seeds import TOP

_COMPARED = 4 * M


class ImageTarget:
    """Calling it with a script raises a `Fault` or the product's own crash, or returns how the task ended."""

    def __init__(self, name):
        self._format = "vmdk" if name in esxi.GRAINS else name
        self._seeds = [Seed(folder, "big" if name in ("qcow2", "vhd") else "little") for folder in seeds.generate(name)]

    def openings(self):
        """A script for each task on each sound image."""
        return [bytes([seed, task, 0, 0]) for seed in range(len(self._seeds)) for task in range(len(TASKS))]

    def __call__(self, data):
        script = Script(data)
        seed, task, option, declared = script.pick(self._seeds), script.pick(TASKS), script.number(), script.number()
        try:
            task(_Case(seed.mutated(script), None if declared & 1 else self._format), option)
        except DiskError as error:
            require(error.code is not Code.SANDBOX_FAILED, "a planner crashed")
            return error.code.value
        return "done"


class _Case:
    def __init__(self, folder, format):
        self.folder = folder
        self.format = format

    def ask(self, kind, answer, **fields):
        host = MemoryHost(self.folder, image=TOP)
        return host.ask(kind(requests.ImageFile(host.facts("image"), self.format), **fields), answer)

    def change(self, change):
        host = MemoryHost(self.folder, image=TOP)
        rehearsal = requests.Rehearse(requests.ImageFile(host.facts("image"), self.format), None, change)
        return host.change(rehearsal, requests.Rehearsal, requests.Perform)

    def view(self, name=TOP, format=None):
        return Stack(open_chain(MemoryHost(self.folder, image=name).device(), format or self.format))

    def content(self):
        """The start of what a guest sees, or None if that cannot be read."""
        with contextlib.suppress(DiskError):
            view = self.view()
            return view.read(0, min(view.size, _COMPARED))
        return None

    def require_content(self, content, size=None, name=TOP, format=None):
        with _parsing_again():
            view = self.view(name, format)
            require(size in (None, view.size), "the result has another size than was reported")
            if content is not None:
                length = min(view.size, len(content))
                require(view.read(0, length) == content[:length], "the guest sees something else afterwards")


@contextlib.contextmanager
def _parsing_again():
    try:
        yield
    except DiskError as error:
        raise Fault("the result does not parse again") from error


def _choices(option, *lists):
    for choices in lists:
        option, index = divmod(option, len(choices))
        yield choices[index]


def _info(case, _option):
    if error := case.ask(requests.Describe, requests.Description, backing_chain=True, in_part=True).error:
        raise DiskError(Code(error.code), error.msg)


def _measure(case, option):
    target, snapshot = _choices(option, ("qcow2", "raw", "vmdk", "vhd", "vhdx"), (None, None, "1"))
    case.ask(requests.Measure, requests.Measured, size=0, snapshot=snapshot, target_format=target, target_options={})


def _check(case, option):
    (repair,) = _choices(option, ("all", "leaks", "none"))
    answer = case.change(changes.CheckRequest(repair, in_chain=False))
    require(repair != "none" or not answer.effects, "a check without repair writes")
    if answer.effects:
        with _parsing_again():
            found = case.change(changes.CheckRequest("none", in_chain=False)).outcome.found
        require(found.corruptions <= answer.outcome.left.corruptions, "a repair leaves corruptions behind")


def _resize(case, option):
    (meaning, size), preallocation = _choices(
        option,
        [
            *(("less" if size < 0 else "more", abs(size)) for size in (64 * K, -64 * K, 512, -512, 0, 3 * M)),
            *(("exact", size) for size in (5 * K, 132 * K, M, 40 * M)),
            ("minimum", 2 * M),
        ],
        ("off", "off", "metadata", "falloc", "full"),
    )
    content = case.content()
    answer = case.change(changes.ResizeRequest(size, meaning, preallocation, shrink=True, discard_data=True))
    if answer.effects:
        case.require_content(content, answer.outcome.new_size)


def _commit(case, option):
    action, bitmaps, ignore_snapshots = _choices(
        option,
        ("empty", "keep", "drop"),
        (None, changes.BitmapRules(prune=True, new=[], merged_before=False)),
        (True, False),
    )
    layers = case.ask(requests.Survey, requests.Surveyed).layers
    if len(layers) == 1:
        raise DiskError(Code.INVALID_ARGUMENT, f"{TOP} has no backing file.")
    content = case.content()
    request = changes.CommitRequest(
        top=0,
        base=1,
        overlay_action=action,
        link=layers[0].backing_file if action == "empty" else None,
        lost=[0] * (action == "drop"),
        bitmaps=bitmaps,
        takes_over=False,
        resumes=False,
        ignore_snapshots=ignore_snapshots,
        steps=["absorb", "link"],
    )
    if case.change(request).effects:
        case.require_content(content)


def _edit(case, option):
    (request,) = _choices(
        option,
        [
            changes.SnapshotRequest("new", None, "present", discard_data=False, time_ns=0),
            *(changes.SnapshotRequest("one", None, state, True, 0) for state in ("absent", "reverted")),
            changes.BitmapRequest("new", "present", enabled=None, granularity=None),
            changes.BitmapRequest("b", "present", enabled=False, granularity=None),
            changes.BitmapRequest("b", "absent", enabled=None, granularity=None),
            changes.AmendRequest({"compat": "0.10", "refcount_bits": 16}),
            *(changes.AmendRequest({"compat": "1.1", "refcount_bits": bits}) for bits in (2, 64)),
        ],
    )
    content = None if getattr(request, "state", None) == "reverted" else case.content()
    if case.change(request).effects:
        _require_sound(case, content)


def _compact(case, option):
    (free_space,) = _choices(option, (G, 16 * K, 0))
    content = case.content()
    answer = case.change(CompactRequest(free_space, block_size=4 * K, has_reserved_space=False))
    if answer.effects and answer.outcome.format == "qcow2":
        _require_sound(case, content)


def _require_sound(case, content):
    with _parsing_again():
        found = case.change(changes.CheckRequest("none", in_chain=False)).outcome.found
    require(not found.corruptions, "a change leaves corruptions behind")
    if content is not None:
        case.require_content(content)


def _convert(case, option):
    ((target, options, compress),) = _choices(
        option,
        [
            ("qcow2", {"cluster_size": 4 * K}, False),
            ("raw", {}, False),
            ("qcow2", {}, True),
            ("vhd", {}, False),
            ("vhdx", {}, False),
            ("vmdk", {}, False),
            ("vmdk", {"subformat": "streamOptimized"}, False),
        ],
    )
    if case.view().size > G:  # A sound image takes a conversion as long as it is large.
        return _measure(case, option)
    content, case.folder["new"] = case.content(), MemoryFile("new")
    host = MemoryHost(case.folder, source=TOP, draft="new")
    source = requests.ImageFile(host.facts("source"), case.format)
    image, draft = requests.NewImage("new", target, options, compress=compress, source=source), host.facts("draft")
    outline = host.ask(requests.OutlineBuild(image, draft), requests.BuildOutline)
    host.change(requests.RehearseBuild(image, draft), requests.Built, requests.PerformBuild)
    return case.require_content(content, outline.description.virtual_size, "new", target)


def _references(case, _option):
    """The search for a file's users gets an answer from any neighbour, however damaged."""
    host = MemoryHost(case.folder, file=TOP)
    head = case.folder[TOP].read(0, requests.HEAD_LENGTH).rstrip(b"\0").hex()
    try:
        host.ask(
            requests.ReadReferences([requests.Neighbour(host.facts("file"), head, case.format)]), requests.References
        )
    except DiskError as error:
        raise Fault("a neighbour's references could not be read") from error


TASKS = [_references, _info, _measure, _check, _resize, _commit, _convert, _edit, _compact]
