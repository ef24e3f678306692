"""The option `verify` of a conversion: the copy is read back from storage, and compared before it is published."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from ..._protocol.read_back import VerifyBuild, VerifyExtract
from ..._protocol.requests import NewImage
from ..._protocol.units import SECTOR
from ..session.read_back import MismatchError, ReadBack, find_mismatch
from ..session.session import Layers, Session
from ..storage.uncached import UncachedFile
from ..task.task import Task
from .device_draft import AsIfPublished, DeviceDraft, DeviceWriter
from .draft import Draft
from .source import Alone, Input

ImageIn = Callable[[Session], NewImage]
"""The request for the new image, with its source as a session knows it."""

_AGAIN = "Check the storage, and run the task again to copy again."


def draft(task: Task, written: Draft, source: Input, image_in: ImageIn) -> None:
    task.progress.enter("verify")
    with contextlib.closing(ReadBack(written, written.image)) as stored:
        mismatch = _find_mismatch(task, stored, source, image_in)
    if mismatch:
        raise mismatch.advising(f"The copy was thrown away, and no file was replaced. {_AGAIN}")


def publish_device(task: Task, written: DeviceDraft, writer: DeviceWriter, source: Input, image_in: ImageIn) -> None:
    """The write of the first sector publishes the image. So that sector alone is read back afterwards."""
    advice = f"The device is marked as unfinished, and the source is as it was. {_AGAIN}"
    task.progress.enter("verify")
    with contextlib.closing(AsIfPublished(written)) as stored:
        mismatch = _find_mismatch(task, Alone(stored), source, image_in)
    if mismatch:
        raise mismatch.advising(advice)
    writer.publish()
    with contextlib.closing(UncachedFile(written.device)) as device:
        if device.read(0, SECTOR) != written.read(0, SECTOR):
            writer.retract()
            raise MismatchError(f"Verification failed: the first sector of {device.name} is not as written.", 0, advice)


def _find_mismatch(task: Task, stored: Layers, source: Input, image_in: ImageIn) -> MismatchError | None:
    session, original = Session(task.sandbox), source.chain.layers[0].name
    request = VerifyBuild(image_in(session), session.introduce(stored))
    mismatch = find_mismatch(session, request, f"the copy for {stored.layers[0].name}", original)
    if mismatch or not source.extracted:
        return mismatch
    # So far the copy has only been compared with a temporary one, which was written to the same storage.
    holder, packing, copy = source.extracted
    unpacked = VerifyExtract(packing._replace(file=session.introduce(Alone(holder))), session.introduce(Alone(copy)))
    return find_mismatch(session, unpacked, f"the temporary copy in {copy.folder}", original)
