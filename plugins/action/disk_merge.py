# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Polls an async disk_merge as Ansible would, but shows the job's progress_file on the way."""

from __future__ import annotations

import hashlib
import json
import posixpath
import shlex
import time
import uuid
from typing import Any

from ansible.errors import AnsibleConnectionFailure
from ansible.plugins.action import ActionBase
from ansible.utils.display import Display

from ..module_utils._protocol.units import short_size

Result = dict[str, Any]

_BY_DOMAIN = {"domain", "all_domains"}
_FIRST_PAUSE = 0.25
_MISSED_POLLS = 3
_GRACE = 300
"""The seconds that a job may be without its lock, as it starts or ends, before it is taken for dead."""
_KILL_DELAY = 10
"""Ansible's wrapper looks at the clock every five seconds, and in older releases leaves no result when it kills."""
_JOB_FIELDS = (
    "ansible_job_id",
    "results_file",
    "started",
    "finished",
    "stdout",
    "stderr",
    "stdout_lines",
    "stderr_lines",
)


class ActionModule(ActionBase):  # type: ignore[misc]
    module_name = "hermetic.disk.disk_merge"

    def run(self, tmp: None = None, task_vars: Result | None = None) -> Result:
        task, self._variables = self._task, task_vars or {}
        self._supports_async = True
        if task.check_mode:
            task.async_val = 0
        super().run(tmp, task_vars)
        arguments = {**self._inherited(), **task.args}
        try:
            if task.async_val and task.poll:
                return self._run_and_poll(arguments)
            return self._module(self.module_name, arguments, wrap_async=bool(task.async_val))
        finally:
            self._remove_tmp_path(self._connection._shell.tmpdir)

    def _inherited(self) -> Result:
        """The `module_defaults` of image_merge hold here too, or the two would not see each other's journals."""
        inherited: Result = {}
        for defaults in self._task.module_defaults or []:
            inherited.update(self._templar.template(defaults.get("hermetic.disk.image_merge", {})))
        by_path_only = ("path", "format", "top", "base", "defer_delete") if self._task.args.keys() & _BY_DOMAIN else ()
        return {key: value for key, value in inherited.items() if key not in by_path_only}

    def _run_and_poll(self, arguments: Result) -> Result:
        task, host = self._task, self._variables["inventory_hostname"]
        disk = _subject(arguments)
        folder = self.get_shell_option("async_dir", default="~/.ansible_async")
        digest = hashlib.sha256(json.dumps([host, disk]).encode()).hexdigest()[:32]
        defaults = {"lock_file": f"hermetic.disk.{digest}.lock", "progress_file": f"hermetic.disk.{uuid.uuid4()}.json"}
        own = {option: name for option, name in defaults.items() if arguments.get(option) is None}
        files = {option: posixpath.join(folder, name) for option, name in own.items()}
        job = self._module(self.module_name, {**arguments, **files}, wrap_async=True)
        timeout, interval = task.async_val, task.poll
        task.async_val = 0  # Or Ansible would poll as well.
        if "results_file" not in job:
            return job
        folder = posixpath.dirname(job["results_file"])  # With ~ expanded, as the job's user sees it.
        lock, report = (posixpath.join(folder, own[key]) if key in own else arguments[key] for key in defaults)
        ticket = {"jid": job["ansible_job_id"], "_async_dir": folder}

        started = alive = time.monotonic()
        pause, missed, shown = _FIRST_PAUSE, 0, ""
        while True:
            time.sleep(pause)
            pause = min(pause * 2, interval)
            try:
                result = self._module("ansible.legacy.async_status", {**ticket, "mode": "status"})
                if result.get("finished"):
                    if result.get("msg") == "Timeout exceeded":  # All that Ansible's wrapper says.
                        result = _unfinished(arguments, f"has had its {timeout} seconds")
                    break
                is_alive, progress = self._look(lock, report)
            except AnsibleConnectionFailure:
                if (missed := missed + 1) == _MISSED_POLLS:
                    raise
                continue
            missed, now = 0, time.monotonic()
            alive = now if is_alive else alive
            if now - alive > _GRACE or now - started > timeout + _KILL_DELAY:
                cause = "has died" if now - alive > _GRACE else f"has had its {timeout} seconds"
                result = _unfinished(arguments, cause)
                break
            if progress and progress != shown:
                Display().display(f"progress: [{host}] {disk!r}: {progress}")
                shown = progress
        temp_files = [job["results_file"], *([report] if "progress_file" in own else [])]
        self._low_level_execute_command(shlex.join(["rm", "-f", "--", *temp_files]))
        return {key: value for key, value in result.items() if key not in _JOB_FIELDS or (value and "std" in key)}

    def _look(self, lock: str, report: str) -> tuple[bool, str]:
        """Whether the job still holds its lock, and what it reports."""
        script = f"flock -n -s {_quoted(lock)} echo unlocked; head -c 1000 {_quoted(report)}"
        text = self._low_level_execute_command(shlex.join(["sh", "-c", script]))["stdout"]
        try:
            progress = json.loads(text[text.index("{") : text.rindex("}") + 1])
            phase, done, total = progress["phase"], int(progress["done"]), int(progress["total"])
        except (ValueError, LookupError, TypeError):
            return "unlocked" not in text, ""
        share = f", {100 * done // total}% of {short_size(total)}" if total else ""
        return "unlocked" not in text, f"{phase}{share}"

    def _module(self, name: str, arguments: Result, *, wrap_async: bool = False) -> Result:
        return dict(self._execute_module(name, module_args=arguments, task_vars=self._variables, wrap_async=wrap_async))


def _subject(arguments: Result) -> Any:
    return arguments.get("domain") or arguments.get("path") or "all domains"


def _unfinished(arguments: Result, cause: str) -> Result:
    msg = f"The job for {_subject(arguments)} {cause}. Run the task again to finish it."
    if arguments.keys() & _BY_DOMAIN and "restart" in (arguments.get("if_running"), arguments.get("if_saved")):
        msg += " If it has shut the domain down, that stays off until then."
    return {"failed": True, "changed": True, "error_code": "io_error", "msg": msg}


def _quoted(path: str) -> str:
    if path.startswith("~/"):
        return "~/" + shlex.quote(path[2:])
    return shlex.quote(path if posixpath.isabs(path) else "./" + path)
