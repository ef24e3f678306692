import json
import subprocess
import time

from support.qemu import M, fingerprint


def test_a_limited_merge_reports_as_it_goes(qemu, run, tmp_path_factory):
    top = qemu.create("base", 8 * M).overlay("middle").write(0, 4 * M, 1).overlay("top")
    folder = tmp_path_factory.mktemp("progress")
    report, seen = folder / "progress.json", {}

    command = run.command("image_merge", folder, path=top, progress_file=report, rate_limit="3M")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as module:
        while module.poll() is None:
            if report.exists():
                seen.setdefault(tuple(json.loads(report.read_text()).values()), time.monotonic())
            time.sleep(0.01)

    last = json.loads(report.read_text())
    assert (module.returncode, last["phase"], last["done"]) == (0, "done", last["total"])
    assert 4 * M < last["total"] < 5 * M
    copying = [(done, at) for (phase, done, _total), at in seen.items() if phase == "merge"]
    assert len(copying) >= 3
    assert copying == sorted(copying)
    assert time.monotonic() - copying[0][1] > 0.8


def test_a_failure_is_reported_and_check_mode_is_silent(qemu, engine):
    disk, report = qemu.create("disk", 2 * M), qemu.folder / "progress"

    engine("image_resize", path=disk, size="4M", progress_file=report, check_mode=True)
    assert not report.exists()
    engine.refused("shrink_refused", "image_resize", path=disk, size="1M", progress_file=report)
    assert json.loads(report.read_text())["phase"] == "failed"


def test_no_other_file_is_replaced(qemu, engine):
    base, top = qemu.chain(2)
    before = fingerprint(qemu.folder)

    for check_mode in (False, True):
        options = {"path": top, "check_mode": check_mode}
        engine.refused("invalid_argument", "image_commit", progress_file=base, **options)
        engine.refused("not_found", "image_commit", progress_file=qemu.folder / "none/progress", **options)

    assert fingerprint(qemu.folder) == before
