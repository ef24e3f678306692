"""A host whose folder is in memory. The planners call its real `Session` directly, with no thread or socket."""

import contextlib
import io

from ansible_collections.hermetic.disk.plugins.module_utils._formats.device import Host
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.session import Session
from ansible_collections.hermetic.disk.plugins.module_utils._operations import coder, server
from ansible_collections.hermetic.disk.plugins.module_utils._protocol import patches
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.requests import Done
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.values import as_json, validate
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.wire import BACKING, NEW_PART, PARENT, Wire

from .bounds import Fault, require
from .memory_file import MemoryFile

server.load_all_formats()


class _Loop(Wire):
    """What is sent can then be received."""

    def __init__(self):
        self._buffer = io.BytesIO()
        super().__init__(self._buffer, self._buffer)

    def send(self, *arguments, **fields):
        self._buffer.seek(0)
        super().send(*arguments, **fields)
        self._buffer.seek(0)


class _Coder:
    """Stands in for the sandbox, of which a session here needs only a codec sandbox, and for that."""

    cores = 1

    def coder(self, number):
        return self

    def await_greeting(self):
        pass

    def conversation(self):
        return contextlib.nullcontext(self)

    def send(self, *arguments, **fields):
        request, self._answer = io.BytesIO(), io.BytesIO()
        Wire(None, request).send(*arguments, **fields)
        with contextlib.suppress(EOFError):
            coder.serve(Wire(io.BytesIO(request.getvalue()), self._answer))

    send_value = Wire.send_value

    def receive(self):
        return Wire(io.BytesIO(self._answer.getvalue()), None).receive()


class _Chain:
    def __init__(self, folder, name):
        self._folder = folder
        self._followed = {}
        self.layers = [folder[name]]
        self.is_sealed = False

    def follow(self, owner, reference, role):
        key, name = (owner, reference, role in (BACKING, PARENT)), reference.removeprefix("./")
        if key not in self._followed:
            if name not in self._folder and role != NEW_PART:
                raise DiskError(Code.NOT_FOUND, f"{name!r} of {owner.name} does not exist.")
            file = self._folder.setdefault(name, MemoryFile(name))
            if file is self.layers[0] or file in self._followed.values():
                raise DiskError(Code.CORRUPT, f"{name!r} of {owner.name} leads back: the chain has a loop.")
            require(not self.is_sealed, "the performance opened a file that the rehearsal did not")
            self._followed[key] = file
        return self._followed[key]


class MemoryHost:
    """One task. `folder` has the files by their names, and `images` are those that the task names."""

    def __init__(self, folder, **images):
        self._folder = folder
        self._chains = {key: _Chain(folder, name) for key, name in images.items()}
        self._session = Session(_Coder())
        self._calls, self._answers = _Loop(), _Loop()
        self._allowances = {}

    def device(self):
        """The `image`, as a planner gets it."""
        return Host(self).device(self._session.introduce(self._chains["image"]))

    def facts(self, key):
        return self._session.introduce(self._chains[key])

    def ask(self, request, answer):
        try:
            result = server._handle(Host(self), {"kind": type(request).__name__, **as_json(request)})
        finally:
            self._session._stop_threads()
        self._calls.send_value("result", result)
        return validate(answer, self._calls.receive()[0])

    def change(self, rehearsal, answer, performance):
        """Rehearse, perform, and hold the one against the other. Returns the rehearsal's answer."""
        answer = self.ask(rehearsal, answer)
        effects = {self._session.files[effect.device]: effect for effect in answer.effects}
        if not effects:
            return answer
        self._allowances = {file: max(effect.reach, file.length) for file, effect in effects.items()}
        self._session.executor = self
        for chain in self._chains.values():
            chain.is_sealed = True
        try:
            self.ask(performance(*rehearsal), Done)
        except DiskError as error:
            raise Fault("the performance was refused, and the rehearsal was not") from error
        for file, effect in effects.items():
            require(file.length == effect.length, "a file's length is not the one that was forecast")
        return answer

    def send(self, *arguments, **fields):
        self._calls.send(*arguments, **fields)
        self._session._serve(self._answers, *self._calls.receive())

    def receive(self):
        return self._answers.receive()

    def expect(self, batch):
        pass

    def note_reading(self, pieces):
        pass

    def stop(self):
        pass

    def apply(self, patch):
        if isinstance(patch, patches.Sync):
            return
        file = self._session.files[patch.device]
        require(patches.end_of(patch) <= self._allowances.get(file, -1), "a patch oversteps the forecast")
        if isinstance(patch, patches.Write):
            file.write(patch.offset, patch.data)
        elif isinstance(patch, patches.Truncate):
            file.truncate(patch.length)
        elif isinstance(patch, patches.Delete):
            file.truncate(0)
            del self._folder[file.name]
        elif isinstance(patch, patches.Copy):
            self._copy(patch, file, self._session.files[patch.source])
        elif not isinstance(patch, patches.Allocate):
            file.zero(patch.offset, patch.length)
        if isinstance(patch, (patches.Copy, patches.Fill)):
            file.length = max(file.length, patches.end_of(patch))

    def _copy(self, patch, file, source):
        data = [
            (low, source.read(low, high - low)) for _, low, high in source.pieces(patch.source_offset, patch.length)
        ]
        file.zero(patch.offset, patch.length)
        for low, piece in data:
            file.write(low + patch.offset - patch.source_offset, piece)
