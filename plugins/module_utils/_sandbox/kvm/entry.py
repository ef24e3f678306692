"""Generated from guest/entry.s by `make guest`. Do not edit."""

from __future__ import annotations

CODE = bytes.fromhex("483de4000000750583ff0174088805ed0f0000ffe131c048890648894608ffe1ffd031ffb8e70000000f050f0b")
START = 32
SYSTEM_CALL = 0
