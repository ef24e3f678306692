"""Where the collection meets Ansible: the shared options, and results and errors on their way out."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from ansible.module_utils.basic import AnsibleModule

from ..._protocol.errors import Code
from ..._sandbox import process
from ..storage import flags

if TYPE_CHECKING:
    from .params import Params
    from .task import Task

_Options = TypeVar("_Options")

COMMON_OPTIONS: dict[str, dict[str, Any]] = {
    "format": {"type": "str"},
    "sandbox": {"type": "str", "default": "auto", "choices": ["auto", "kvm", "seccomp"]},
    "allowed_paths": {"type": "list", "elements": "path", "default": ["."]},
}
STATE_OPTIONS: dict[str, dict[str, Any]] = {"state_dir": {"type": "path"}}
MOVER_OPTIONS: dict[str, dict[str, Any]] = {
    **STATE_OPTIONS,
    "progress_file": {"type": "path"},
    "rate_limit": {"type": "raw"},
    "max_cores": {"type": "int"},
}
SEARCH_OPTIONS: dict[str, dict[str, Any]] = {
    "search_paths": {"type": "list", "elements": "path"},
    "ignore_unreadable": {"type": "bool", "default": False},
}
DEPENDENTS_OPTIONS: dict[str, dict[str, Any]] = {
    **SEARCH_OPTIONS,
    "ignore_dependents": {"type": "bool", "default": False},
}
GUARD_OPTIONS: dict[str, dict[str, Any]] = {
    **DEPENDENTS_OPTIONS,
    "ignore_snapshots": {"type": "bool", "default": False},
}
SOURCE_OPTIONS: dict[str, dict[str, Any]] = {
    "member": {"type": "raw"},
    "checksum": {"type": "str"},
    "untrusted": {"type": "bool", "default": False},
    "max_size": {"type": "raw"},
}
FILE_OPTIONS: dict[str, dict[str, Any]] = {
    "mode": {"type": "raw"},
    **{name: {"type": "str"} for name in ("owner", "group", "seuser", "serole", "selevel", "setype")},
    "attributes": {"type": "str", "aliases": ["attr"]},
}
_SET_BY_THE_FILESYSTEM = set("eEINV")
_PROTECTING = set("ia")
"""With these attributes a draft could be neither written nor renamed."""


class _AnsibleModule(AnsibleModule):  # type: ignore[misc]
    def fail_json(self, msg: Any, **fields: Any) -> Any:
        """Ansible's own complaints about the arguments get an error code too."""
        fields.setdefault("error_code", Code.INVALID_ARGUMENT.value)
        super().fail_json(msg, **fields)

    def set_file_options(self, path: str, is_draft: bool) -> bool:
        wanted = {**self.load_file_common_arguments(self.params, path), "path": path}  # It is expanded already.
        if wanted.get("attributes"):
            wanted["attributes"] = self._attributes_to_set(path, wanted["attributes"], is_draft)
        return bool(self.set_fs_attributes_if_different(wanted, False, expand=False))

    def _attributes_to_set(self, path: str, given: str, is_draft: bool) -> str | None:
        """None if they are as asked. Ansible compares the texts, and so would report a change on every run."""
        sign = given[0] if given[0] in "+-" else ""
        letters = set(given.lstrip("+-="))
        present = set(self.get_file_attributes(path, include_version=False).get("attr_flags", ""))
        if sign == "+":
            wanted = present | letters
        elif sign == "-":
            wanted = present - letters
        else:
            wanted = letters | (present & _SET_BY_THE_FILESYSTEM)
        if is_draft:
            wanted -= _PROTECTING
        elif "C" in wanted ^ present and os.path.getsize(path) and flags.has_nocow(os.path.dirname(path)):
            self.warn(_printable(f"The attribute C of {path} stays as it is: only an empty file can have it changed."))
            wanted ^= {"C"}
        if wanted == present:
            return None
        if not present - wanted:
            return "+" + "".join(sorted(wanted - present))
        if not wanted - present:
            return "-" + "".join(sorted(present - wanted))
        return "".join(sorted(wanted))


class Module:
    """Its options are `spec` and the common ones, less those that it does `without`.

    Under Ansible every import is compiled afresh, which is most of a small task. So a module that `always_parses` an
    image starts its sandbox here, and imports its job only afterwards.
    """

    def __init__(
        self,
        spec: dict[str, dict[str, Any]],
        *,
        without: tuple[str, ...] = (),
        always_parses: bool = True,
        **constraints: Any,
    ) -> None:
        common = {name: option for name, option in COMMON_OPTIONS.items() if name not in without}
        self._ansible = _AnsibleModule(argument_spec={**common, **spec}, supports_check_mode=True, **constraints)
        self._has_file_options = FILE_OPTIONS.keys() <= spec.keys()
        self._early = process.start_early(self._ansible.params["sandbox"]) if always_parses else None

    def run(self, job: Callable[[Task, _Options], object], read_options: Callable[[Params], _Options]) -> None:
        """This does not return."""
        from .execution import execute
        from .params import Params

        module, early = self._ansible, self._early
        params = Params(module.params, module.set_file_options if self._has_file_options else None)
        report = execute(job, read_options, params, check_mode=module.check_mode, write_log=module.log, early=early)
        if early:
            early.close()
        for warning in report.warnings:
            module.warn(_printable(warning))
        if not (module._diff and report.changed):
            report.fields.pop("diff", None)
        result = _printable({**report.fields, "changed": report.changed, "sandbox": report.sandbox})
        if "error_code" in result:
            module.fail_json(**result)
        module.exit_json(**result)


def _printable(value: Any) -> Any:
    """Names in images are bytes. Those that are not UTF-8 are shown as escapes."""
    if isinstance(value, str):
        try:
            return value.encode(errors="surrogateescape").decode(errors="backslashreplace")
        except UnicodeEncodeError:
            return value.encode(errors="backslashreplace").decode()
    if isinstance(value, dict):
        return {_printable(key): _printable(item) for key, item in value.items()}
    return [_printable(item) for item in value] if isinstance(value, list) else value
