"""Generated from guest/entry.s by `make guest`. Do not edit."""

from __future__ import annotations

CODE = bytes.fromhex("8805fa0f0000ffe1ffd031ffb8e70000000f050f0b")
START = 8
SYSTEM_CALL = 0
