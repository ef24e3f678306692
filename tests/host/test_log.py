"""The host's log tells afterwards what a job did."""

import socket
import sys

from support.qemu import M

TO_SOCKET = """
import runpy, socket, sys, syslog
sink = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
sink.connect(sys.argv[1])
syslog.syslog = lambda _priority, text: sink.send(text.encode())
sys.argv = sys.argv[-2:]
runpy.run_module(sys.argv[0], run_name="__main__")
"""


def test_a_merge_logs_each_phase_and_each_deletion(qemu, engine):
    base, lower, upper, top = qemu.chain(4)

    assert engine("image_merge", path=top, check_mode=True).log == []
    assert engine("image_merge", path=top).log == [
        f"{top}: {text}"
        for text in (
            "phase prepare",
            f"merging {upper}, {lower} into {base}",
            "phase merge",
            "phase finalize",
            "phase destroy",
            f"deleting {upper}",
            f"deleting {lower}",
            f"deleting the journal {qemu.folder}/.{base.path.name}.merge-journal",
            "phase done",
        )
    ]


def test_a_failure_is_logged_and_a_reader_is_not(qemu, engine):
    disk = qemu.create("disk", M)

    refusal = engine.refused("shrink_refused", "image_resize", path=disk, size="64K")

    assert refusal.log[-2:] == [f"{disk}: phase failed", f"{disk}: shrink_refused: {refusal.msg}"]
    assert engine("image_info", paths=[disk]).log == engine("image_check", path=disk).log == []


def test_a_repository_logs_its_deletions(tmp_path, engine):
    volume = engine("repo_image", repo=tmp_path, name="web", size="1M").image["path"]
    volume = (tmp_path / volume).resolve()

    assert f"{tmp_path}: deleting the image web" in engine("repo_image", repo=tmp_path, name="web", state="absent").log
    assert f"{tmp_path}: deleting the volume {volume}" in engine("repo_fix", repo=tmp_path).log


def test_names_reach_ansibles_log_as_text(qemu, run, tmp_path_factory):
    layer = qemu.create("base", M).overlay("a\nroot forged \x1b[2J %s %n диск")
    top = layer.overlay("top")
    address = str(tmp_path_factory.mktemp("log") / "socket")

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sink:
        sink.bind(address)
        sink.setblocking(False)
        run("image_merge", path=top, interpreter=[sys.executable, "-c", TO_SOCKET, address])
        lines = [sink.recv(1 << 16).decode() for _ in range(9)]

    assert f"{top}: deleting {qemu.folder}/a\\nroot forged \\x1b[2J %s %n диск" in lines
    assert all(line.isprintable() for line in lines)
