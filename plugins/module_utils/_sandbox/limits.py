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

MOST_CORES = 32
"""Unless the task allows more. One planner and one writer cannot keep more codec sandboxes busy."""

EXIT_CRASHED = 70
EXIT_OUT_OF_MEMORY = 71
