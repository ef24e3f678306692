"""Hosts that are reached over real SSH: each is an sshd on a loopback port, with its own keys, config and folders."""

import contextlib
import getpass
import os
import signal
import socket
import subprocess
import weakref
from pathlib import Path

from fleet.hypervisor import wait_for


def make_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return path.with_suffix(".pub").read_text()


class Host:
    def __init__(self, folder):
        self.folder, self.name = folder, folder.name
        folder.mkdir()
        # A port that is only found free may go to another test or host before sshd takes it, or while sshd is down.
        # This socket keeps it. It does not listen, so sshd can bind beside it.
        self._reservation = socket.socket()
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reservation.bind(("127.0.0.1", 0))
        weakref.finalize(self, self._reservation.close)
        self.port = self._reservation.getsockname()[1]
        make_key(folder / "user_key")
        (folder / "known_hosts").write_text(f"[127.0.0.1]:{self.port} {make_key(folder / 'host_key')}")
        (folder / "sshd_config").write_text(
            f"ListenAddress 127.0.0.1:{self.port}\nHostKey {folder}/host_key\nPidFile {folder}/sshd.pid\n"
            f"AuthorizedKeysFile {folder}/user_key.pub\nStrictModes no\nUsePAM no\nPasswordAuthentication no\n"
            f"KexAlgorithms curve25519-sha256\nSubsystem sftp internal-sftp\nSetEnv HOME={folder} TEST_HOST={folder}\n"
        )
        self._server = None

    @property
    def variables(self):
        return {
            "ansible_host": "127.0.0.1",
            "ansible_port": self.port,
            "ansible_user": getpass.getuser(),
            "ansible_ssh_private_key_file": self.folder / "user_key",
            "ansible_ssh_args": f"-F none -o IdentitiesOnly=yes -o UserKnownHostsFile={self.folder}/known_hosts",
            "ansible_pipelining": True,
            "ansible_remote_tmp": self.folder / "tmp",
            "ansible_async_dir": self.folder / "async",
        }

    def connect(self):
        if os.geteuid() == 0:
            Path("/run/sshd").mkdir(mode=0o755, exist_ok=True)  # sshd insists on it, and only its service makes it.
        (self.folder / "sshd.pid").unlink(missing_ok=True)
        command = ["/usr/sbin/sshd", "-D", "-f", self.folder / "sshd_config", "-E", self.folder / "sshd.log"]
        self._server = subprocess.Popen(command)
        wait_for(self._is_listening, f"the sshd of {self.name}")

    def _is_listening(self):
        assert self._server.poll() is None, (self.folder / "sshd.log").read_text()
        return (self.folder / "sshd.pid").exists()

    def disconnect(self):
        """Ends the server and its connections. A job that has detached itself goes on."""
        family = [self._server.pid]
        for pid in family:
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGSTOP)
                family += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
        for pid in family:
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        self._server.wait()

    def signal_jobs(self, number):
        """To each process that descends from a login to this host."""
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if f"TEST_HOST={self.folder}".encode() in (process / "environ").read_bytes().split(b"\0"):
                    os.kill(int(process.name), number)
