"""What an audit can find, and the tasks that mend it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, get_args

Kind = Literal[
    "broken_chain",
    "corrupt",
    "definition_differs",
    "writable_parent",
    "stale_snapshot",
    "broken_checkpoint",
    "unfinished_merge",
    "stuck_job",
    "unrecorded_format",
    "deep_chain",
    "old_snapshot",
    "low_space",
    "orphan",
]
Severity = Literal["error", "warning", "info"]
"""Data is lost or at risk; something will fail or fill up; or something can be tidied up."""

_USUAL_SEVERITY: dict[Kind, Severity] = {
    "broken_chain": "error",
    "corrupt": "error",
    "definition_differs": "error",
    "writable_parent": "error",
    "orphan": "info",
}
LASTING: tuple[Kind, ...] = ("unrecorded_format", "deep_chain", "old_snapshot", "low_space")
"""The others can be seen for a moment on a sound host, while a guest, libvirt or another tool is between two steps."""


class Remedy(NamedTuple):
    module: str
    arguments: Mapping[str, object]

    def as_result(self) -> dict[str, object]:
        return {f"hermetic.disk.{self.module}": self.arguments}


class Remedies(NamedTuple):
    """Each gets those of the audit's own options that it needs."""

    uri: str | None
    state_dir: str | None

    def on_image(self, module: str, path: str, **arguments: object) -> Remedy:
        return Remedy(module, {"path": path, **_given({**arguments, "state_dir": self.state_dir})})

    def on_domain(self, module: str, domain: str, allowed: Sequence[str], **arguments: object) -> Remedy:
        """`allowed` are the files that the task could not reach otherwise."""
        common = {"uri": self.uri, "state_dir": self.state_dir, "allowed_paths": [".", *allowed] if allowed else None}
        return Remedy(module, {"domain": domain, **_given({**arguments, **common})})


def _given(arguments: Mapping[str, object]) -> dict[str, object]:
    return {name: value for name, value in arguments.items() if value is not None}


class Finding(NamedTuple):
    """`name` is that of a snapshot or a checkpoint."""

    kind: Kind
    msg: str
    remedy: Remedy | None = None
    path: str | None = None
    domain: str | None = None
    target: str | None = None
    name: str | None = None
    unusual_severity: Severity | None = None

    @property
    def severity(self) -> Severity:
        return self.unusual_severity or _USUAL_SEVERITY.get(self.kind, "warning")

    @property
    def subject(self) -> tuple[str, ...]:
        """The same for the same fault, whenever it is seen."""
        return self.kind, self.domain or "", self.target or "", self.name or "", self.path or ""

    @property
    def rank(self) -> tuple[object, ...]:
        return get_args(Severity).index(self.severity), get_args(Kind).index(self.kind), *self.subject

    def as_result(self) -> dict[str, object]:
        names = ("kind", "severity", "domain", "target", "name", "path", "msg", "remedy")
        return {name: getattr(self, name) for name in names}
