"""The examples of the modules that edit a qcow2 image's metadata."""

from playbooks.examples import POOL, runs
from support.qemu import K, M, Qemu


@runs(["image_snapshot", "image_bitmap", "image_amend"])
def test_edit_examples(ansible, tmp_path, example):
    pool = Qemu(tmp_path / POOL[1:])
    mail = pool.create("mail.qcow2", M).write(0, K, 1).snapshot("installed").write(0, K, 2).add_bitmap("weekly")
    old = pool.create("old.qcow2", M, compat="0.10")
    template = Qemu(tmp_path / "srv/templates").create("debian.qcow2", M)
    tasks = example.under(tmp_path)

    assert ansible.play(tasks, ansible_pipelining=True).changed == len(tasks)

    assert mail.holds(0, K, 1)
    assert mail.at_snapshot("before-upgrade")[:K] == b"\2" * K
    assert [snapshot["name"] for snapshot in mail.info()["snapshots"]] == ["before-upgrade"]
    assert [bitmap["name"] for bitmap in mail.details()["bitmaps"]] == ["nightly"]
    assert mail.details()["lazy-refcounts"]
    assert (old.details()["compat"], template.details()["compat"]) == ("1.1", "0.10")
