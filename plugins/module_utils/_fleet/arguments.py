"""The options that disk_merge and disk_resize share, as Ansible checks them."""

from __future__ import annotations

from typing import Any, Literal, get_args

IfRunning = Literal["skip", "restart", "live"]
IfSaved = Literal["skip", "restart"]

FLEET_OPTIONS: dict[str, dict[str, Any]] = {
    "path": {"type": "path"},
    "domain": {"type": "str"},
    "uri": {"type": "str"},
    "if_running": {"type": "str", "default": "skip", "choices": list(get_args(IfRunning))},
    "if_saved": {"type": "str", "default": "skip", "choices": list(get_args(IfSaved))},
    "shutdown_timeout": {"type": "int", "default": 300},
    "lvm_extend": {"type": "bool", "default": True},
}
