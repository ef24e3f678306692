"""The host's handle on a worker: start it, watch it, and explain its end."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from .._protocol.errors import Code, DiskError, MissingLibraryError
from .._protocol.units import MIB, show_size
from .._protocol.wire import Wire, error_from
from . import limits

if TYPE_CHECKING:
    from . import worker  # noqa: F401  Ansible ships only what is imported somewhere.

KVM_DEVICE = "/dev/kvm"

_SO_SNDBUFFORCE = 32
_WORKER = __name__.rpartition(".")[0] + ".worker"
"""Python 3.9 leaves `__package__` unset while it runs a module from a zip file, which is how Ansible ships them."""
_PACKAGES = {"_cffi_backend": "cffi", "construct": "construct"}
_BOOTSTRAP = """
import gc, importlib, sys, zipimport

class Importer(zipimport.zipimporter):
    def get_filename(self, name):  # The standard one compiles the module for this, and then again to run it.
        ending = "/__init__.py" if self.is_package(name) else ".py"
        return self.archive + "/" + self.prefix + name.rpartition(".")[2] + ending

gc.disable()
sys.modules["construct.debug"] = type(sys)("debug")  # It would load a debugger, which is a tenth of the start.
sys.path_hooks.insert(0, Importer)
sys.path[:] = sys.argv[5:]
importlib.import_module(sys.argv[4]).main()
"""


class Sandbox:
    """A worker that is confined and waits for requests. `kind` is `kvm` or `seccomp`."""

    cores = min(len(os.sched_getaffinity(0)), limits.MOST_CORES)
    """How many its bulk work may keep busy."""

    def __init__(self, kind: str, program: str = _WORKER, load: str = "common", *, waits: bool = True) -> None:
        self.kind = kind
        self._program = program
        self._coders: list[Sandbox] = []
        self._spawn(load)
        if waits:
            self.await_greeting()

    def reload(self) -> None:
        """Start again, with all formats. Raises ValueError if that has been done."""
        if self._load == "all":
            raise ValueError("a second request to reload")
        self.close()
        self._spawn("all")
        self.await_greeting()

    def coder(self, number: int) -> Sandbox:
        """A sandbox of the same kind that only compresses and decompresses. It may still be starting."""
        if number == len(self._coders):
            self._coders.append(Sandbox(self.kind, load="coder", waits=False))
        return self._coders[number]

    def _spawn(self, load: str) -> None:
        self._load, self._has_greeted = load, False
        arguments = [self.kind, str(os.getpid()), load, self._program, *_import_roots()]
        self._socket, theirs = socket.socketpair()
        with theirs:
            for end in (self._socket, theirs):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 * MIB)  # Fewer exits from the guest.
                with contextlib.suppress(OSError):  # Only root may go past the system's limit, which is far lower.
                    end.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 2 * MIB)
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _BOOTSTRAP, *arguments],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                env={},
                cwd="/",
            )
        self._socket.settimeout(limits.WATCHDOG_SECONDS)
        self._stream = self._socket.makefile("rwb", buffering=0)
        self._wire = Wire.over(self._stream)

    def await_greeting(self) -> None:
        if self._has_greeted:
            return
        self._has_greeted = True
        try:
            with self.conversation() as wire:
                greeting = wire.receive()[0]
                if greeting["kind"] != "ready":
                    raise error_from(greeting)
        except DiskError as error:
            self.close()
            if isinstance(error, MissingLibraryError):
                raise
            raise _unavailable(self.kind, error.msg) from None

    @contextlib.contextmanager
    def conversation(self) -> Iterator[Wire]:
        """The wire. A worker that dies, stalls or talks nonsense on it is ended, and becomes `sandbox_failed`."""
        try:
            yield self._wire
        except socket.timeout:
            cause = f"made no progress for {limits.WATCHDOG_SECONDS:g} seconds and was stopped"
        except (EOFError, ConnectionError):
            cause = self._cause_of_death()
        except ValueError as error:
            cause = f"broke the protocol ({error}) and was stopped"
        else:
            return
        self.close()
        raise DiskError(Code.SANDBOX_FAILED, f"The {self.kind} sandbox {cause}.")

    @property
    def is_closed(self) -> bool:
        return self._process.returncode is not None

    def close(self) -> None:
        while self._coders:
            self._coders.pop().close()
        self._process.kill()
        self._process.wait()
        for stream in (self._stream, self._socket, self._process.stderr):
            if stream:
                with contextlib.suppress(OSError):
                    stream.close()

    def _cause_of_death(self) -> str:
        try:
            complaint = self._process.communicate(timeout=5)[1]  # The worker closes stderr before it is confined.
        except subprocess.TimeoutExpired:
            return "hung up"
        status = self._process.returncode
        if status == limits.EXIT_OUT_OF_MEMORY:
            return f"ran out of memory at its cap of {show_size(limits.MEMORY_CAP)}"
        if status < 0:
            return f"crashed ({signal.strsignal(-status)})"
        if complaint.strip():
            return f"crashed ({complaint.strip().splitlines()[-1].decode(errors='replace')})"
        return "crashed"


def start_early(choice: str) -> Sandbox | None:
    """A worker that loads while the host does. `start` takes it over, and tells what is wrong if there is none."""
    with contextlib.suppress(DiskError, OSError):
        kind = _first_kind(choice)
        if kind == "kvm":
            _require_kvm()
        return Sandbox(kind, waits=False)
    return None


def start(choice: str, warn: Callable[[str], None], early: Sandbox | None = None) -> Sandbox:
    """A sandbox for the `sandbox` option. No image has been read yet, so `auto` can still fall back."""
    for module, package in _PACKAGES.items():
        if not importlib.util.find_spec(module):
            raise MissingLibraryError(package)
    kind = _first_kind(choice)
    try:
        if early:
            early.await_greeting()
            return early
        if kind == "kvm":
            _require_kvm()
        return Sandbox(kind)
    except DiskError as error:
        if choice == kind or kind == "seccomp" or isinstance(error, MissingLibraryError):
            raise
        warn(f"{error.msg} Using the seccomp sandbox instead.")
        return Sandbox("seccomp")


def _first_kind(choice: str) -> str:
    if choice != "auto":
        return choice
    return "kvm" if os.path.exists(KVM_DEVICE) else "seccomp"


def _require_kvm() -> None:
    machine = os.uname().machine
    if machine != "x86_64" or sys.maxsize < 1 << 32:
        raise _unavailable("kvm", f"it needs a 64-bit Python on x86-64, and this host is {machine}")
    if not os.path.exists(KVM_DEVICE):
        raise _unavailable("kvm", f"{KVM_DEVICE} does not exist. Enable virtualization and load the kvm module")
    if not os.access(KVM_DEVICE, os.R_OK | os.W_OK):
        raise _unavailable("kvm", f"this user may not open {KVM_DEVICE}. Add it to the group that owns the device")


def _unavailable(kind: str, reason: str) -> DiskError:
    return DiskError(Code.SANDBOX_UNAVAILABLE, f"The {kind} sandbox cannot start: {reason.rstrip('.')}.")


def _import_roots() -> list[str]:
    """Where this collection came from (a folder, or Ansible's payload zip), then all else that this process sees."""
    root = os.path.abspath(__file__)
    for _level in __name__.split("."):
        root = os.path.dirname(root)
    return [root, *(entry for entry in sys.path if os.path.isabs(entry))]
