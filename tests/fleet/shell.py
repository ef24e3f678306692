"""One virsh that answers many questions. Starting virsh takes thirty times as long as a question does."""

import os
import re
import select
import shlex
import subprocess
import tempfile
import threading

QUESTIONS = {
    *("list", "dominfo", "domjobinfo", "domstate", "domblkinfo", "dumpxml"),
    *("snapshot-list", "snapshot-info", "snapshot-current", "snapshot-dumpxml", "checkpoint-list"),
    *("checkpoint-dumpxml", "pool-list", "pool-dumpxml", "secret-list", "domid", "capabilities"),
}
CHANGES = {
    *("define", "undefine", "start", "destroy", "resume", "qemu-monitor-command"),
    *("snapshot-create", "snapshot-create-as", "pool-create-as", "pool-destroy"),
}
"""With these, tests set their domains up. The product's own changes always get a virsh of their own."""
_PLAIN = re.compile(r"[ -~]*")
_START, _END = b"<<@", b"@>>"


class Shell:
    def __init__(self, uri, home):
        self._uri, self._home = uri, home
        self._owner, self._lock, self._process = os.getpid(), threading.Lock(), None

    def ask(self, arguments):
        """None for all but a plain question with a plain answer. Then run a virsh of its own."""
        script = arguments[0] if len(arguments) == 1 else shlex.join(arguments)
        is_question = script.split()[0] in QUESTIONS or "--raw" in arguments
        if not is_question or not _PLAIN.fullmatch(script) or os.getpid() != self._owner:
            return None
        with self._lock:
            answer = self._exchange(script)
            if answer is None:
                self.close()
            return answer

    def change(self, arguments, stdin):
        """As `ask`, but a command that has failed cannot be tried again, so that is an error."""
        with tempfile.NamedTemporaryFile("w") as file:
            print(stdin or "", end="", file=file, flush=True)
            script = shlex.join(file.name if each == "/dev/stdin" else each for each in arguments)
            # The question shows that the connection is alive: a test may have killed the daemon.
            if arguments[0] not in CHANGES or not _PLAIN.fullmatch(script) or self.ask(["list"]) is None:
                return None
            with self._lock:
                answer = self._exchange(script, seconds=300)
                if answer is None:
                    errors = os.pread(self._errors.fileno(), 1 << 16, 0).decode(errors="replace")
                    self.close()
                    raise AssertionError(f"{arguments}: {errors}")
                return answer

    def close(self):
        if self._process:
            self._process.kill()
            self._process.communicate()
            self._errors.close()
        self._process = None

    def _exchange(self, script, seconds=10):
        if not self._process:
            self._errors = tempfile.TemporaryFile()  # noqa: SIM115
            self._process = subprocess.Popen(
                ["virsh", "--quiet", "--connect", self._uri],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                env={**os.environ, "LC_ALL": "C", "XDG_CACHE_HOME": str(self._home / "shell"), "COLUMNS": "9999"},
                bufsize=0,
            )
        try:  # virsh repeats its input, so the marks are spelled differently there.
            self._process.stdin.write(f"echo '<''<@'; {script}; echo '@>''>'\n".encode())
        except BrokenPipeError:
            return None
        text, answers = b"", self._process.stdout
        while _END not in text[-32:]:
            if not select.select([answers], [], [], seconds)[0] or not (more := answers.read(1 << 16)):
                return None
            text += more
        if os.fstat(self._errors.fileno()).st_size:
            return None
        return text[text.index(_START) + len(_START) : text.rindex(_END)].decode(errors="surrogateescape")
