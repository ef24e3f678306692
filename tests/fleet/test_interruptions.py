"""A domain's merge is stopped before each thing that it does to libvirt, the journal or a file."""

import contextlib
import itertools
import os
import subprocess
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._host.files import File
from ansible_collections.hermetic.disk.plugins.module_utils._host.journal import Journal
from fleet.hypervisor import disk_xml
from support.qemu import K, Qemu, assert_same

CHANGES = {"define", "snapshot-delete", "snapshot-create", "metadata", "start"}


class Killed(BaseException):
    pass


@contextlib.contextmanager
def before_each_change(callback):
    def spy(owner, name, label):
        original = getattr(owner, name)

        def call(*arguments, **options):
            if found := label(arguments):
                callback(found)
            return original(*arguments, **options)

        return mock.patch.object(owner, name, call)

    with (
        spy(programs, "output", lambda arguments: next(iter(CHANGES.intersection(arguments)), None)),
        spy(Journal, "save", lambda _: "save journal"),
        spy(Journal, "remove", lambda _: "remove journal"),
        spy(File, "delete", lambda _: "delete"),
    ):
        yield


def killed(engine, when, **options):
    """Whether the task has reached a change for which `when(number, name)` holds."""
    numbers = itertools.count()

    def stop(name):
        if when(next(numbers), name):
            raise Killed

    with before_each_change(stop), contextlib.suppress(Killed):
        engine("disk_merge", **options)
        return False
    return True


# With keep: 0 the layers under the top go first, so that case has the steps of keep: 1 too.
@pytest.mark.parametrize(("snapshots", "keep"), [(3, 0), (3, 1), (3, 2)] if os.environ.get("LONG") else [(2, 0)])
def test_the_domain_is_usable_at_every_step_and_a_rerun_finishes(libvirt, pool, engine, snapshots, keep):
    for point in itertools.count():
        folder = pool.folder / str(point)
        libvirt.hand_over(pool.folder)
        web = libvirt.with_snapshots("web", Qemu(folder), snapshots)
        content = web.content()
        if not killed(engine, lambda number, _, point=point: number == point, domain="web", keep=keep):
            break

        assert all(path.exists() for path in web.named_files()), point
        assert_same(web.content(), content, f"after step {point}")
        web.layers_in_xml()[0].write(100 * K, K, 0xAB)  # The VM has run in the meantime.
        assert engine("disk_merge", domain="web", keep=keep).changed

        left = {layer.path for layer in (*web.layers[::-1][:keep], web.layers[0])}
        assert web.named_files() == set(folder.iterdir()) == left, point
        assert_same(web.content(), content[: 100 * K] + b"\xab" * K + content[101 * K :], f"rerun after {point}")
        web.virsh("undefine", "--snapshots-metadata")
    assert point >= 8


def test_a_snapshot_that_stays_is_right_at_every_step(libvirt, pool, engine):
    web = libvirt.with_snapshots("web", pool)
    seen = []

    def look(_):
        seen.append(web.layers_in_xml(xml=web.virsh("snapshot-dumpxml", "snap3"))[0].path)

    assert killed(engine, lambda _, name: name == "snapshot-delete", domain="web", keep=2)
    with before_each_change(look):
        engine("disk_merge", domain="web", keep=2)

    assert set(seen) == {web.layers[2].path}
    assert web.snapshots == ["snap3"]


def test_a_rerun_starts_the_domain_that_was_shut_down(libvirt, pool, engine):
    web = libvirt.with_snapshots("web", pool, 2)
    web.start()

    assert killed(engine, lambda _, name: name == "start", domain="web", if_running="restart")
    assert "has shut down web" in engine("disk_merge", domain="web").warnings[0]
    assert web.state == "shut off"
    assert engine("disk_merge", domain="web", if_running="restart").restarted

    assert web.state == "running"
    assert "hermetic" not in web.xml


def test_a_snapshot_taken_since_the_interruption_survives(libvirt, pool, engine):
    web = libvirt.with_snapshots("web", pool, 1)
    assert killed(engine, lambda _, name: name == "delete", domain="web", keep=0)
    newer = web.snapshot("newer", pool.folder / "newer").write(0, K, 7)
    content = web.content()

    engine("disk_merge", domain="web", keep=1)

    assert (web.snapshots, set(pool.folder.iterdir())) == (["newer"], {newer.path, web.layers[0].path})
    assert_same(web.content(), content)


def test_a_smaller_unfinished_merge_is_finished_first(libvirt, pool, engine):
    web = libvirt.with_snapshots("web", pool)
    content = web.content()
    engine("image_merge", path=web.layers[3], top=web.layers[2], defer_delete=True)

    engine("disk_merge", domain="web", keep=0)

    assert web.named_files() == set(pool.folder.iterdir()) == {web.layers[0].path}
    assert_same(web.content(), content)


def test_a_layer_that_gains_a_user_during_the_merge_is_not_deleted(libvirt, pool, engine):
    web = libvirt.with_snapshots("web", pool, 2)

    with before_each_change(
        lambda name: name == "define" and libvirt.define("new", pool.folder, disk_xml(web.layers[1]))
    ):
        engine.refused("has_dependents", "disk_merge", domain="web")

    assert web.layers[1].path.exists()


def test_the_domain_cannot_start_on_its_old_top_while_it_is_repointed(libvirt, pool, engine):
    libvirt.with_snapshots("web", pool, 1)
    attempts = []

    def start(name):
        if name == "define":
            attempts.append(subprocess.run(["virsh", "start", "web"], capture_output=True, text=True, check=False))

    with before_each_change(start):
        engine("disk_merge", domain="web", keep=0)

    assert ["lock" in attempt.stderr for attempt in attempts] == [True]
