"""The target for one format: a damaged image, a task on it, and what must hold afterwards."""

import contextlib

from ansible_collections.hermetic.disk.plugins.module_utils._formats.chain import open_chain
from ansible_collections.hermetic.disk.plugins.module_utils._formats.stack import Stack
from ansible_collections.hermetic.disk.plugins.module_utils._host.jobs import check, info, measure, resize
from ansible_collections.hermetic.disk.plugins.module_utils._host.merge import locked_chain
from ansible_collections.hermetic.disk.plugins.module_utils._host.users import reader
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.references import HEAD_LENGTH
from support.qemu import G, K, M

from . import seeds
from .bounds import Fault, require
from .memory_file import MemoryFile
from .memory_host import MemoryHost
from .mutations import Seed
from .script import Script
from .seeds import TOP

_COMPARED = 4 * M
_CONVERSIONS = [
    ("qcow2", {"cluster_size": 4 * K}, False),
    ("qcow2", {}, True),
    ("vmdk", {"subformat": "streamOptimized"}, False),
    *((format, {}, False) for format in ("raw", "vmdk", "vhd", "vhdx")),
]
_CHANGE, _BUILD = ("rehearse", "perform"), ("rehearse-build", "build")


class ImageTarget:
    """Calling it with a script raises a `Fault` or the product's own crash, or returns how the task ended."""

    def __init__(self, format):
        self._format = format
        self._seeds = [
            Seed(folder, "big" if format in ("qcow2", "vhd") else "little") for folder in seeds.generate(format)
        ]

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

    def ask(self, kind, shape, **request):
        return MemoryHost(self.folder, image=TOP).ask(kind, shape, format=self.format, **request)

    def change(self, name, shape, **request):
        host = MemoryHost(self.folder, image=TOP)
        return host.change(_CHANGE, {"result": shape}, change=name, format=self.format, **request)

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
    if error := case.ask("info", info._ANSWER, backing_chain=True, in_part=True)["error"]:
        raise DiskError(Code(error["code"]), error["msg"])


def _measure(case, option):
    target, snapshot = _choices(option, ("qcow2", "raw", "vmdk", "vhd", "vhdx"), (None, None, "1"))
    case.ask("measure", measure._RESULT, size=None, snapshot=snapshot, target_format=target, target_options={})


def _check(case, option):
    (repair,), shape = _choices(option, ("all", "leaks", "none")), {"found": check._REPORT, "left": check._REPORT}
    answer = case.change("check", shape, repair=repair)
    require(repair != "none" or not answer["effects"], "a check without repair writes")
    if answer["effects"]:
        with _parsing_again():
            found = case.change("check", shape, repair="none")["result"]["found"]
        require(found["corruptions"] <= answer["result"]["left"]["corruptions"], "a repair leaves corruptions behind")


def _resize(case, option):
    (meaning, size), preallocation = _choices(
        option,
        [
            *(("relative", size) for size in (64 * K, -64 * K, 512, -512, 0, 3 * M)),
            *(("exact", size) for size in (5 * K, 132 * K, M, 40 * M)),
            ("minimum", 2 * M),
        ],
        ("off", "off", "metadata", "falloc", "full"),
    )
    content = case.content()
    request = {"meaning": meaning, "size": size, "preallocation": preallocation, "shrink": True, "discard_data": True}
    answer = case.change("resize", resize._RESULT, **request)
    if answer["effects"]:
        case.require_content(content, answer["result"]["new"])


def _commit(case, option):
    fate, bitmaps, ignore_snapshots = _choices(
        option,
        ("empty", "keep", "drop"),
        (None, {"prune": True, "new": [], "merged_before": False}),
        (True, False),
    )
    layers = case.ask("survey", {"layers": [{"format": str, "backing_file": str}]})["layers"]
    if len(layers) == 1:
        raise DiskError(Code.INVALID_ARGUMENT, f"{TOP} has no backing file.")
    content = case.content()
    request = {
        "top": 0,
        "base": 1,
        "fate": fate,
        "steps": ["absorb", "link"],
        "lost": [0] * (fate == "drop"),
        "bitmaps": bitmaps,
        "takes_over": False,
        "ignore_snapshots": ignore_snapshots,
        "link": layers[0]["backing_file"] if fate == "empty" else None,
    }
    if case.change("commit", locked_chain._RESULT, **request)["effects"]:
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
    request = {
        **dict.fromkeys(("size", "snapshot", "backing_file", "backing_format")),
        "target_format": target,
        "target_options": options,
        "compress": compress,
        "format": case.format,
        "name": "new",
    }
    host = MemoryHost(case.folder, source=TOP, draft="new")
    size = host.ask("outline", {"space": int, "moved": int, "description": info.LAYER}, **request)["description"]
    host.change(_BUILD, {"bytes_copied": int}, **request)
    return case.require_content(content, size["virtual_size"], "new", target)


def _references(case, _option):
    """The search for a file's users gets an answer from any neighbour, however damaged."""
    host = MemoryHost(case.folder, file=TOP)
    head = case.folder[TOP].read(0, HEAD_LENGTH).rstrip(b"\0").hex()
    try:
        host.ask(
            "references", reader._ANSWER, files=[{"file": host.facts("file"), "head": head, "format": case.format}]
        )
    except DiskError as error:
        raise Fault("a neighbour's references could not be read") from error


TASKS = [_references, _info, _measure, _check, _resize, _commit, _convert]
