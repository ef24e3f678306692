"""The options that disk_merge and disk_resize share."""

from __future__ import annotations

from typing import Any

FLEET_OPTIONS: dict[str, dict[str, Any]] = {
    "path": {"type": "path"},
    "domain": {"type": "str"},
    "uri": {"type": "str"},
    "if_running": {"type": "str", "default": "skip", "choices": ["skip", "restart"]},
    "if_saved": {"type": "str", "default": "skip", "choices": ["skip", "restart"]},
    "shutdown_timeout": {"type": "int", "default": 300},
    "lvm_extend": {"type": "bool", "default": True},
}
