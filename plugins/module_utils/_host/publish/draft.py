"""A new image. It is written under a hidden name, and gets its own in one step, once it is complete and durable."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Sequence

from ..._protocol.wire import NEW_PART
from .. import log
from ..storage import atomic
from ..storage.chain import MAX_FILES
from ..storage.files import File, os_errors_as, sync_folder
from ..storage.new_file import NewFile
from . import stale_files


class Draft:
    """As a chain, it is one layer. Its lock keeps other tasks from making the same image at the same time."""

    def __init__(self, name: str) -> None:
        self.image = _Hidden(name)
        self.layers: list[File] = [self.image]
        self.has_changed = False
        """Whether the old image is gone, or the new one in its place."""
        self._parts: dict[str, _Hidden] = {}
        self._temp_files: list[str] = []
        """What `close` is to remove, last first."""

    @property
    def parts(self) -> list[File]:
        return list(self._parts.values())

    @property
    def files(self) -> list[File]:
        return [self.image, *self.parts]

    def follow(self, owner: File, reference: str, role: str) -> File:
        """The sandbox may add files that are named after the image, and only until anything is writable."""
        own, name = self.image.real, reference.removeprefix("./")
        if name not in self._parts:
            is_allowed = role == NEW_PART and stale_files.is_named_after(os.path.basename(own), name)
            if not is_allowed or self.image.write_fd is not None or len(self._parts) >= MAX_FILES:
                raise ValueError("a request to open a file out of turn")
            path = os.path.join(os.path.dirname(self.image.name), name)
            with os_errors_as(f"{path} cannot be created"):
                self._parts[name] = _Hidden(path, stale_files.hidden_beside(own, len(self._parts) + 1))
        return self._parts[name]

    def open(self, model: File | None, mode: int, configure: Callable[[File, str], None]) -> None:
        """Create the hidden files, like `model` or else with `mode` less the umask, and as `configure` changes that.

        Whoever opens a file once can read all that it will ever hold. So the permissions are worked out on one that
        stays empty, and the others are private until they get them.
        """
        with os_errors_as(f"{self.image.name} cannot be created"):
            for file in (self.image, *self._parts.values()):
                self._create(file, 0o600)
            with contextlib.closing(_Hidden(self.image.name, stale_files.hidden_beside(self.image.real, 0))) as sample:
                self._create(sample, 0o600 if model else mode)
                if model:
                    sample.take_after(model)
                configure(sample, sample.hidden)
                for made in (self.image, *self._parts.values()):
                    made.take_after(sample, exactly=True)
            os.unlink(self._temp_files.pop())
            sync_folder(self.image.folder)  # Once the image has its name, no task looks for the sample.

    def publish(self, replaced: Sequence[File]) -> None:
        """`replaced` are the old image and its parts. The name never leads to a mixture of the two images.

        If they need the same names, it leads nowhere for a moment. `StaleDraftFiles` clears up after an interruption.
        """
        image, old = self.image, {file.real: file for file in replaced}
        record = stale_files.record_of(image.real) if self._parts or len(old) > 1 else None
        with os_errors_as(f"{image.name} cannot be created"):
            for file in self.files:
                os.fsync(file.fd)
            for file in (*self.files, *replaced):
                file.require_in_place()
            log.line(f"replacing {', '.join(old)}" if old else f"creating {image.real}")
            if record:
                self._temp_files += [record, atomic.scratch_for(record)]
                stale_files.write_record(image.real, replaced, self.files)
            if any(part.real in old for part in self.parts):
                os.unlink(old.pop(image.real).real)
                self.has_changed = True
                self._temp_files.remove(stale_files.record_of(image.real))  # Now only that tells of the old parts.
                sync_folder(image.folder)
            for part in self._parts.values():
                atomic.rename(part.hidden, part.real, replace=old.pop(part.real, None) is not None)
                self._temp_files.append(part.real)
            if self._parts:
                sync_folder(image.folder)
            atomic.rename(image.hidden, image.real, replace=old.pop(image.real, None) is not None)
            self._temp_files, self.has_changed = [], True
            sync_folder(image.folder)
            for unused in old.values():
                unused.delete()
            if record:
                os.unlink(record)
                sync_folder(image.folder)

    def close(self) -> None:
        while self._temp_files:
            with contextlib.suppress(OSError):
                os.unlink(self._temp_files.pop())
        for file in self.files:
            file.close()

    def _create(self, file: _Hidden, mode: int) -> None:
        file.create_hidden(mode)
        self._temp_files.append(file.hidden)


class _Hidden(NewFile):
    def __init__(self, name: str, hidden: str | None = None) -> None:
        super().__init__(name, self)
        self.hidden = hidden or self.hidden

    def create_hidden(self, mode: int) -> None:
        self._create(mode)
