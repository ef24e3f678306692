"""Running a job, and turning its result or its error into the fields that a playbook sees."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ansible.module_utils.basic import missing_required_lib

from ..._protocol.errors import Code, DiskError, MissingLibraryError
from ..._sandbox.process import Sandbox
from .. import log
from .params import Params
from .results import fields_of
from .task import Task

_Options = TypeVar("_Options")


class Report(NamedTuple):
    """What a task has to say. It has failed if its `fields` have an `error_code`."""

    fields: dict[str, Any]
    changed: bool
    warnings: list[str]
    sandbox: str | None


def execute(
    job: Callable[[Task, _Options], object],
    read_options: Callable[[Params], _Options],
    params: Params,
    *,
    check_mode: bool,
    write_log: Callable[[str], None],
    early: Sandbox | None = None,
) -> Report:
    try:
        task = Task(params.settings(), params.scope(), check_mode=check_mode, early=early)
    except DiskError as error:
        return Report(_failure(error), changed=False, warnings=[], sandbox=None)
    task.warn(*params.warnings())
    subject = None if check_mode else params.subject()
    with contextlib.nullcontext() if subject is None else log.written_to(write_log, subject):
        try:
            fields = fields_of(task.run(lambda task: job(task, read_options(params))))
        except DiskError as error:
            fields = _failure(error)
        except OSError as error:
            fields = _failure(DiskError(Code.IO_ERROR, str(error)))
        if "error_code" in fields:
            log.line(f"{fields['error_code']}: {fields['msg']}")
    return Report(fields, task.changed, task.warnings, task.sandbox_kind)


def _failure(error: DiskError) -> dict[str, Any]:
    msg = error.msg
    if isinstance(error, MissingLibraryError):
        msg = f"{missing_required_lib(error.library)}. The role hermetic.disk.host_setup installs it."
    return {**error.details, "msg": msg, "error_code": error.code.value}
