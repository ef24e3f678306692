"""Freezing a guest's filesystems through its agent. They are never left frozen.

A process of its own thaws them if the module is killed, and waits for libvirt if that is away. Should that process
die too, the domain's snapshot record tells the next task to thaw them.
"""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Iterator

from ..._protocol.errors import DiskError
from .. import detached
from ..libvirt.virsh import Domain
from ..programs import NoAnswerError

NO_AGENT = "it has no channel for a guest agent"

_CHANNEL = "devices/channel/target[@name='org.qemu.guest_agent.0']"
_DONE = b"!"
_RETRY_EVERY, _RETRY_FOR = 0.5, 600.0


def obstacle(domain: Domain) -> str | None:
    """Why the guest cannot be frozen. One that someone else has frozen does not answer, and so is not thawed."""
    channel = domain.running_xml().find(_CHANNEL)
    if channel is None:
        return NO_AGENT
    if (state := domain.state()) != "running":
        return f"it is {state}"
    if channel.get("state") != "connected":
        return "its guest agent is not running"
    try:
        domain.ask("domtime")
    except NoAnswerError:
        raise
    except DiskError as error:
        return f"its guest agent does not answer ({error.msg.rpartition('error: ')[2]})"
    return None


@contextlib.contextmanager
def thawed_on_failure(domain: Domain) -> Iterator[None]:
    """For a block that freezes the guest, and either thaws or stops it if it gets to its end."""
    orders, to_keeper = os.pipe()

    def keep() -> None:
        if os.read(orders, 1) == _DONE:
            return
        give_up = time.monotonic() + _RETRY_FOR
        while not thaw(domain) and time.monotonic() < give_up:
            time.sleep(_RETRY_EVERY)

    keeper = detached.start(keep, orders)
    os.close(orders)

    def dismiss() -> None:
        with contextlib.suppress(BrokenPipeError):
            os.write(to_keeper, _DONE)
        os.waitpid(keeper, 0)

    try:
        yield
    except DiskError:
        if thaw(domain):
            dismiss()
        raise
    else:
        dismiss()
    finally:
        os.close(to_keeper)


def thaw(domain: Domain) -> bool:
    """Returns whether the guest is known not to be frozen."""
    try:
        if domain in domain.libvirt.domains():
            domain.ask("domfsthaw")
    except DiskError:
        return False
    return True
