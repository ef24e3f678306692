import pytest
from support.qemu import Disk, K, M, assert_same, fingerprint


@pytest.mark.parametrize(
    ("options", "left"),
    [
        ({}, [4, 0]),
        ({"keep": 2}, [4, 3, 0]),
        ({"keep": 4}, [4, 3, 2, 1, 0]),
        ({"keep": 0, "base": "0.qcow2"}, [0]),
        ({"base": "1.qcow2"}, [4, 1, 0]),
        ({"top": "2.qcow2"}, [4, 3, 1, 0]),
        ({"top": "3.qcow2", "base": "1.qcow2"}, [4, 1, 0]),
        ({"top": "4.qcow2", "base": "3.qcow2"}, [3, 2, 1, 0]),
    ],
    ids=str,
)
def test_which_layers_go(qemu, run, options, left):
    disks = qemu.chain(5)
    content, names = disks[4].content(), [str(disk) for disk in disks]

    result = run("image_merge", path=disks[4], **options)

    assert (result.chain_before, result.chain) == (names[::-1], [names[number] for number in left])
    assert (result.active, result.changed) == (names[left[0]], len(left) < 5)
    assert result.removed == [name for name in result.chain_before if name not in result.chain]
    assert sorted(map(str, qemu.folder.iterdir())) == sorted(result.chain)
    assert_same(disks[left[0]].content(), content)
    again = run("image_merge", path=disks[4], **options)
    assert (again.changed, again.active, again.chain) == (False, result.active, result.chain)


@pytest.mark.parametrize("absolute", [False, True])
def test_the_new_link_is_written_like_the_old_one(qemu, engine, absolute):
    base = qemu.create("pool/base.raw", M, "raw")
    top = base.overlay("../vm/middle").write(0, K, 1).overlay("top", absolute=absolute)

    engine("image_merge", path=top, base=base)

    info = top.info()
    assert info["backing-filename"] == (str(base) if absolute else "../pool/base.raw")
    assert info["backing-filename-format"] == "raw"
    assert top.holds(0, K, 1)


def test_a_template_in_another_folder_is_left_alone(qemu, engine):
    template = qemu.create("templates/debian", M).write(0, M, 1)
    base = template.overlay("../vm/base")
    top = base.overlay("middle").zero(0, 64 * K).overlay("top")
    before = fingerprint(template.path.parent)

    assert engine("image_merge", path=top, allowed_paths=[".."]).chain[1] == str(base.path.resolve())

    assert fingerprint(template.path.parent) == before
    assert top.holds(0, 64 * K, 0)


def test_an_unnamed_layer_in_another_folder_is_only_reported(qemu, engine):
    outsider = qemu.create("vm/base", M).overlay("../other/middle").write(0, K, 1)
    top = outsider.overlay("../vm/top")

    result = engine("image_merge", path=top, allowed_paths=[".."])

    assert (result.removed, result.obsolete) == ([], [str(outsider.path.resolve())])
    assert outsider.path.exists()
    assert top.holds(0, K, 1)


def test_a_longer_child_does_not_come_to_see_the_tail_of_the_base(qemu, engine):
    top = qemu.create("base", 4 * M).write(0, 4 * M, 1).overlay("middle", M).overlay("top", 4 * M)

    engine("image_merge", path=top)

    assert_same(top.content(), (b"\1" * M).ljust(4 * M, b"\0"))


def test_merging_everything_into_a_larger_base_warns(qemu, engine):
    top = qemu.create("base", 4 * M).overlay("top", M)

    assert "is larger than" in engine("image_merge", path=top, keep=0).warnings[0]


def test_a_protected_layer_is_not_deleted(qemu, engine):
    base, middle, top = qemu.chain(3)
    middle.path.chmod(0o444)
    before = fingerprint(qemu.folder)

    engine.refused("not_allowed", "image_merge", path=top, base=base)
    assert "protected" in engine("image_merge", path=top).msg

    assert fingerprint(qemu.folder) == before


def test_a_top_that_cannot_be_merged_is_refused(qemu, engine):
    base, middle, top = qemu.chain(3)

    engine.refused("invalid_argument", "image_merge", path=top, top=base)
    engine.refused("invalid_argument", "image_merge", path=top, top=middle, base=top)
    engine.refused("invalid_argument", "image_merge", path=top, top=qemu.create("stranger", M))
    engine.refused("invalid_argument", "image_merge", path=top, keep=-1)


@pytest.mark.parametrize(("module", "options"), [("image_merge", {"keep": 0}), ("image_commit", {"overlay": "delete"})])
def test_even_an_empty_clone_is_not_given_up_for_a_protected_template(qemu, engine, module, options):
    template = qemu.create("template", M)
    clone = template.overlay("clone")
    template.path.chmod(0o444)

    engine.refused("not_allowed", module, path=clone, base=template, **options)


@pytest.mark.long
def test_a_chain_of_a_thousand_layers(qemu, run):
    """qemu-img makes only the first overlay. The others are copies of it with the next name in their header."""
    base = qemu.create("0000", M, cluster_size=4 * K).write(0, M, 1)
    template = base.overlay("0001", cluster_size=4 * K).write(4 * K, 4 * K, 2).path.read_bytes()
    for number in range(2, 1001):
        (qemu.folder / f"{number:04}").write_bytes(template.replace(b"0000", b"%04d" % (number - 1), 1))
    top = Disk(qemu.folder / "1000")

    assert len(run("image_merge", path=top).removed) == 999

    assert_same(top.content(), (b"\1" * 4 * K + b"\2" * 4 * K).ljust(M, b"\1"))
