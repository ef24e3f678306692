"""Two ways to run a module: as Ansible would, and inside the test's own process for speed and for spying."""

import contextlib
import importlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from unittest import mock

from ansible.module_utils.common.arg_spec import ArgumentSpecValidator
from ansible_collections.hermetic.disk.plugins.module_utils._formats import device
from ansible_collections.hermetic.disk.plugins.module_utils._host.task import module as glue
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.execution import execute
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.params import Params
from ansible_collections.hermetic.disk.plugins.module_utils._operations import coder, server
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.wire import Wire
from ansible_collections.hermetic.disk.plugins.module_utils._sandbox import process

from support import zygote

server.load_all_formats()
device._UNPACKED_HERE = 128 << 10  # So that small images take both ways.


ROOT = Path(__file__).resolve().parents[2]
MODULES = "ansible_collections.hermetic.disk.plugins.modules"
MODULE_NAMES = sorted(file.stem for file in ROOT.glob("plugins/modules/*.py") if "def main(" in file.read_text())
"""Of those that run on a managed host."""


class Result(dict):
    def __getattr__(self, name):
        if name not in self:
            raise AttributeError(f"no {name} in {self}")
        return self[name]


def plain(arguments):
    """With disks and paths as strings."""
    return json.loads(json.dumps(arguments, default=os.fspath))


class Runner:
    """`runner(module, **options)` must succeed, and `runner.refused(code, module, **options)` must fail."""

    def __call__(self, module, **options):
        result = self.attempt(module, **options)
        assert not result.get("failed"), f"{result.get('error_code')}: {result.get('msg')}"
        return result

    def refused(self, code, module, **options):
        result = self.attempt(module, **options)
        assert result.get("error_code") == code, result
        return result


class ModuleRunner(Runner):
    """The module as a process of its own, with a real sandbox."""

    def __init__(self, root=ROOT):
        self._root = root

    def command(self, module, folder, *, check_mode=False, diff=False, interpreter=(sys.executable, "-m"), **options):
        arguments = Path(folder, "arguments.json")
        options = {**plain(options), "_ansible_check_mode": check_mode, "_ansible_diff": diff}
        arguments.write_text(json.dumps({"ANSIBLE_MODULE_ARGS": options}))
        return ["env", f"PYTHONPATH={self._root / 'collections'}", *interpreter, f"{MODULES}.{module}", arguments]

    def attempt(self, module, *, wrapper=(), **options):
        with tempfile.TemporaryDirectory() as folder:
            command, streams = [*wrapper, *self.command(module, folder, **options)], None
            if not wrapper and "interpreter" not in options:
                streams = zygote.run(self._root / "collections", *command[-2:])
            if not streams:
                done = subprocess.run(command, capture_output=True, text=True, check=False)
                streams = done.stdout, done.stderr
        stdout, stderr = streams
        assert not stderr, stderr
        result = Result(json.loads(stdout))
        result["warnings"] = [json.dumps(warning) for warning in result.get("warnings", [])]
        return result


class ThreadSandbox:
    """The real planners and protocol, without confinement."""

    kind = "thread"
    is_closed = False
    cores = 2

    def __init__(self, serve=server.serve):
        self._ends, self._coders = socket.socketpair(), []
        self._streams = [end.makefile("rwb", buffering=0) for end in self._ends]
        self._wire, theirs = map(Wire.over, self._streams)
        self._thread = threading.Thread(target=self._serve, args=(serve, theirs))
        self._thread.start()

    def _serve(self, serve, wire):
        with contextlib.suppress(EOFError, OSError):
            serve(wire)

    @contextlib.contextmanager
    def conversation(self):
        yield self._wire

    def coder(self, number):
        if number == len(self._coders):
            self._coders.append(ThreadSandbox(coder.serve))
        return self._coders[number]

    def await_greeting(self):
        pass

    def close(self):
        if self.is_closed:
            return
        self.is_closed = True
        for each in self._coders:
            each.close()
        self._ends[0].shutdown(socket.SHUT_RDWR)
        self._thread.join()
        for end in (*self._streams, *self._ends):
            end.close()


class EngineRunner(Runner):
    """Its results also have the lines of the `log`."""

    def attempt(self, module, *, check_mode=False, file_options=None, **options):
        with mock.patch.object(importlib.import_module(f"{MODULES}.{module}"), "Module") as declared:
            importlib.import_module(f"{MODULES}.{module}").main()
        (specification,), (job, read_options) = declared.call_args.args, declared.return_value.run.call_args.args
        checked = ArgumentSpecValidator({**glue.COMMON_OPTIONS, **specification}).validate(plain(options))
        assert not checked.error_messages, checked.error_messages
        params, log = Params(checked.validated_parameters, file_options), []
        with mock.patch.object(process, "start", lambda *_: ThreadSandbox()):
            report = execute(job, read_options, params, check_mode=check_mode, write_log=log.append)
        result = Result(report.fields, changed=report.changed, warnings=report.warnings)
        if "error_code" in result:
            result["failed"] = True
        result.log = log
        return result
