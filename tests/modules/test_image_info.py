import os

from support.luks import encrypt
from support.qemu import K, M


def test_agrees_with_qemu(qemu, run):
    base = qemu.create("base.raw", 3 * M, "raw").write(0, 8 * K, 1)
    top = base.overlay("top.qcow2", 5 * M, cluster_size=4 * K).snapshot("monday").add_bitmap("backup", enabled=False)

    [image] = run("image_info", path=top).images

    for ours, disk in ((image, top), (image["chain"][0], base)):
        theirs = disk.info()
        assert (ours["path"], ours["format"], ours["file_size"]) == (str(disk), theirs["format"], disk.length)
        assert (ours["virtual_size"], ours["disk_usage"]) == (theirs["virtual-size"], theirs["actual-size"])
        assert (ours["cluster_size"], ours["backing_file"]) == (
            theirs.get("cluster-size"),
            theirs.get("backing-filename"),
        )
    assert (image["subformat"], image["backing_format"], image["dirty"], image["in_use"]) == ("v3", "raw", False, False)
    date = top.info()["snapshots"][0]["date-sec"]
    assert image["snapshots"] == [
        {"id": "1", "name": "monday", "virtual_size": 5 * M, "vm_state_size": 0, "date": date}
    ]
    assert image["bitmaps"] == [{"name": "backup", "granularity": 64 * K, "enabled": False, "in_use": False}]


def test_a_recorded_format_beats_detection(qemu, run):
    lookalike = qemu.create("base", M)
    lookalike.format = "raw"

    assert run("image_info", path=lookalike.overlay("top")).images[0]["chain"][0]["format"] == "raw"


def test_in_a_folder_an_unreadable_image_gets_its_error(qemu, run):
    base, top = qemu.chain(2)
    base.path.unlink()
    qemu.create("broken", M).poke(20, b"\xff")
    qemu.create("fine", M)
    qemu.create("below/ignored", M)

    images = run("image_info", paths=[f"{qemu.folder}/"]).images

    assert [(os.path.basename(image["path"]), image.get("error_code")) for image in images] == [
        ("1.qcow2", "not_found"),
        ("broken", "corrupt"),
        ("fine", None),
    ]
    assert images[0]["backing_file"] == "0.qcow2"
    run.refused("not_found", "image_info", path=top)
    assert run("image_info", path=top, backing_chain=False).images[0]["chain"] == []


def test_names_that_are_not_utf8_are_followed_and_escaped(qemu, run):
    top = qemu.create(os.fsdecode(b"caf\xe9"), M).overlay("top")

    [image] = run("image_info", path=top).images

    assert image["backing_file"] == "caf\\xe9"
    assert image["chain"][0]["virtual_size"] == M


def test_an_encrypted_image_is_reported(qemu, run):
    (image,) = run("image_info", path=encrypt(qemu.create("secret.qcow2", M))).images

    assert (image["encrypted"], image["details"]["encryption"]) == (True, "luks")
