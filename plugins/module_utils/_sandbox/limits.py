"""What a worker may use, and how it says why it ended."""

from __future__ import annotations

from .._protocol.units import MIB

SOCKET = 0
"""The worker's only file descriptor."""

MEMORY_CAP = 512 * MIB
"""Beyond what the interpreter needs to start."""

WATCHDOG_SECONDS = 60.0
"""How long a worker may go without calling the host."""

MOST_HEARTBEATS = 1 << 18
"""How often in a row it may call the host only to say that it is alive."""

DECODERS = 3
"""Two cores need three to stay busy. The host, which writes what they decompress, cannot keep up with more."""

EXIT_CRASHED = 70
EXIT_OUT_OF_MEMORY = 71
