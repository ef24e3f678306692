"""A domain's merge is stopped before each thing that it does to libvirt, the journal or a file."""

import contextlib
import itertools
import os
import subprocess
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet import programs
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.files import File
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.journal import MergeJournal
from fleet.hypervisor import BOOT_SECTOR, disk_xml, stores_xml
from support.qemu import K, Qemu, assert_same

CHANGES = {
    "define",
    "snapshot-delete",
    "snapshot-create",
    "checkpoint-delete",
    "checkpoint-create",
    "metadata",
    "start",
}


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
        spy(MergeJournal, "save", lambda _: "save journal"),
        spy(MergeJournal, "remove", lambda _: "remove journal"),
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


def use(domain, content, byte):
    """Checks that the VM could run, and writes as it would. Returns the new content."""
    assert all(path.exists() for path in domain.named_files()), byte
    assert_same(domain.content(), content, f"before writing {byte}")
    domain.layers_in_xml()[0].write(100 * K, K, byte)
    return content[: 100 * K] + bytes([byte]) * K + content[101 * K :]


def assert_merged(domain, content, keep):
    left = {layer.path for layer in (*domain.layers[::-1][:keep], domain.layers[0])}
    assert domain.named_files() == set(domain.layers[0].path.parent.iterdir()) == left
    assert_same(domain.content(), content)


def test_the_domain_is_usable_at_every_step_and_each_rerun_gets_further(libvirt, pool, engine):
    """With keep: 0 the layers under the top go first, so this has the steps of keep: 1 too."""
    web = libvirt.with_snapshots("web", pool, 2)
    content, stops, done = web.content(), [], []

    def is_new(number, name):
        """Every run saves the journal again, so saves are told apart by their place in the run."""
        step = (len(done), name, number if name == "save journal" else None)
        if step not in stops:
            stops.append(step)
            return True
        done.extend([] if name == "save journal" else [name])
        return False

    while killed(engine, is_new, domain="web", keep=0):
        content = use(web, content, len(stops))

    assert done == ["snapshot-delete"] * 2 + ["define"] * 2 + ["delete"] * 2 + ["remove journal"]
    assert_merged(web, content, 0)


if os.environ.get("LONG"):

    @pytest.mark.parametrize("keep", [0, 1, 2])
    def test_after_a_stop_at_any_step_one_rerun_finishes(libvirt, pool, engine, keep):
        for point in itertools.count():
            libvirt.hand_over(pool.folder)
            web = libvirt.with_snapshots("web", Qemu(pool.folder / str(point)))
            content = web.content()
            if not killed(engine, lambda number, _, point=point: number == point, domain="web", keep=keep):
                break

            content = use(web, content, 0xAB)
            assert engine("disk_merge", domain="web", keep=keep).changed

            assert_merged(web, content, keep)
            web.virsh("undefine", "--snapshots-metadata")
        assert point >= 8

    def test_a_job_that_runs_out_of_time_is_reported_and_finished_later(ansible, qemu, engine):
        base, middle, top = qemu.chain(3)
        content = top.content()

        output = ansible.merge([{"path": top, "rate_limit": "1K"}], status=2, cold_merge_timeout=4, cold_merge_poll=1)

        assert output.table[1].endswith("FAILED (io_error)")
        assert "has had its 4 seconds. Run the task again" in output.table[2]
        assert engine("disk_merge", path=top).removed == [str(middle)]
        assert_same(top.content(), content)
        assert not base.check().corruptions


def test_a_snapshot_that_stays_is_right_at_every_step(libvirt, pool, engine):
    web = libvirt.with_snapshots("web", pool)
    seen = []

    def look(_):
        seen.append(web.layers_in_xml(xml=web.virsh("snapshot-dumpxml", "snap3"))[0].path)

    assert killed(engine, lambda _, name: name == "snapshot-delete", domain="web", keep=2)
    with before_each_change(look):
        engine("disk_merge", domain="web", keep=2)

    assert set(seen) == {web.layers[2].path}
    assert web.snapshots == ["snap2", "snap3"]


def test_a_rerun_starts_the_domain_that_was_shut_down(libvirt, pool, engine):
    _, _, top = pool.chain(3)
    web = libvirt.define("web", pool.folder, disk_xml(top.put(0, BOOT_SECTOR)))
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


@pytest.mark.parametrize("unfinished", ["smaller", "whole"])
def test_a_merge_that_was_begun_by_path_is_finished_without_showing_old_data(libvirt, pool, engine, unfinished):
    layers = pool.chain(4)
    web = libvirt.define("web", pool.folder, disk_xml(layers[3], more=stores_xml(*layers[2::-1])))
    web.layers, content = layers, layers[3].write(100 * K, K, 1).content()
    if unfinished == "smaller":
        engine("image_merge", path=layers[3], top=layers[2], defer_delete=True)
    else:
        assert killed(engine, lambda number, _: number == 1, path=layers[3], keep=0)

    with before_each_change(lambda name: assert_same(web.content(), content, f"before {name}")):
        engine("disk_merge", domain="web", keep=0)

    assert_merged(web, content, 0)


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


def test_a_second_run_does_not_move_the_domain_onto_a_base_that_has_got_a_clone(libvirt, pool, engine):
    web = libvirt.with_snapshots("web", pool, 1)
    assert killed(engine, lambda _, name: name == "define", domain="web", keep=0)
    clone = web.layers[0].overlay("clone")

    assert str(clone) in engine.refused("has_dependents", "disk_merge", domain="web", keep=0).msg
    assert web.layers_in_xml()[0].path == web.layers[1].path
