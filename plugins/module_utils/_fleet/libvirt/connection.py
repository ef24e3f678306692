"""Which libvirt a task talks to. It must be this host's, since the paths in its XML are opened here.

The URI is worked out as virsh would, and then given to virsh, so that the one that was judged is the one that is used.
"""

from __future__ import annotations

import ipaddress
import os
import re
import socket
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from ..._host.storage.files import os_errors_as
from ..._protocol.errors import Code, DiskError

SYSTEM_CONFIG = "/etc/libvirt/libvirt.conf"
_VARIABLES = ("VIRSH_DEFAULT_CONNECT_URI", "LIBVIRT_DEFAULT_URI")
_TOKEN = re.compile(r"""#[^\n]*|"(?P<double>[^"]*)"|'(?P<single>[^']*)'|(?P<setting>\w+)\s*=""")
_REMEDY = "Its disks are not the files that this host has under those names. Run the task on that host instead."


class Connection(NamedTuple):
    uri: str | None
    """None if nothing names one. libvirt then looks for a driver on this host."""
    origin: str
    """Where the URI comes from, for messages."""
    uses_network: bool
    """It leads to a port of this host, which may still be a tunnel."""

    def require_own_daemon(self, daemons_host: str) -> None:
        if daemons_host.partition(".")[0].lower() != socket.gethostname().partition(".")[0].lower():
            raise DiskError(
                Code.INVALID_ARGUMENT, f"{self.origin} leads to the libvirt of another host, {daemons_host}. {_REMEDY}"
            )


def resolve(option: str | None) -> Connection:
    """Refuses the URI of another host, without connecting to anything."""
    uri, origin = _chosen(option)
    if not uri:
        return Connection(None, origin, uses_network=False)
    if ":" not in uri:
        uri, origin = _behind_alias(uri, origin), f"{origin}, the alias {uri},"
    return Connection(uri, origin, _require_local(uri, origin))


def _chosen(option: str | None) -> tuple[str | None, str]:
    if option:
        return option, "The uri"
    for variable in _VARIABLES:
        if os.environ.get(variable):
            return os.environ[variable], variable
    return next(iter(_setting("uri_default")), None), f"uri_default in {_config_path()}"


def _behind_alias(alias: str, origin: str) -> str:
    for entry in _setting("uri_aliases"):
        name, _, uri = entry.partition("=")
        if name == alias and ":" in uri:
            return uri
    raise DiskError(
        Code.INVALID_ARGUMENT,
        f"{origin} is {alias!r}, which is neither a URI nor an alias in {_config_path()}. "
        "Set uri to one such as qemu:///system.",
    )


def _require_local(uri: str, origin: str) -> bool:
    """Returns whether it goes through the network."""
    try:
        parts = urlsplit(uri)
    except ValueError as error:
        raise DiskError(Code.INVALID_ARGUMENT, f"{origin} is not a URI: {error}.") from None
    transport = parts.scheme.partition("+")[2]
    if transport == "ext":
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"{origin} runs a command that may lead to any host. Set uri to a local one, such as qemu:///system.",
        )
    if parts.hostname and not _is_this_host(parts.hostname):
        raise DiskError(Code.INVALID_ARGUMENT, f"{origin} names another host, {parts.hostname}. {_REMEDY}")
    for key, value in parse_qsl(parts.query.replace(";", "&").replace("+", "%2B")):
        if key.lower() == "name":  # The URI that the daemon is asked to open.
            _require_local(value, origin)
    return bool(parts.hostname) or transport not in ("", "unix")


def _is_this_host(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        own = socket.gethostname().lower()
    if host in ("localhost", own, own.partition(".")[0]):
        return True
    return host.startswith(own + ".") and host == socket.getfqdn().lower()


def _config_path() -> str:
    if os.geteuid() == 0:
        return SYSTEM_CONFIG
    return os.path.join(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "libvirt/libvirt.conf")


def _setting(name: str) -> list[str]:
    """The strings that libvirt.conf gives a setting. If it is set twice, the first counts."""
    path = _config_path()
    if not os.path.exists(path):
        return []
    with os_errors_as(f"{path} cannot be read"):
        text = Path(path).read_text(errors="surrogateescape")
    settings: dict[str, list[str]] = {}
    strings: list[str] = []
    for token in _TOKEN.finditer(text):
        if token.lastgroup == "setting":
            strings = []
            settings.setdefault(token["setting"], strings)
        elif token.lastgroup:
            strings.append(token[token.lastgroup])
    return settings.get(name, [])
