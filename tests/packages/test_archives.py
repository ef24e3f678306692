"""Sources that lie in a tar archive, an OVA or an OVF folder."""

import functools
import io
import os
import tarfile

import pytest
from support.packages import appliance, compressed, converted, ovf, sample, stream, tarred
from support.qemu import Disk, K, M, T, assert_same


@pytest.fixture
def export(raw, loose):
    """The names of an appliance with two disks, in `loose`."""
    stream(raw, loose / "vm disk1.vmdk")
    stream(sample(loose / "second", seed=7), loose / "vm-disk2.vmdk")
    return appliance(loose, "vm disk1.vmdk", "vm-disk2.vmdk")


@pytest.mark.parametrize("shape", ["ova", "ova.gz", "folder", "descriptor"])
def test_member_chooses_a_disk_of_an_appliance(unpacks, refusal, raw, loose, export, tmp_path, shape):
    package = {"folder": loose, "descriptor": loose / "vm.ovf"}.get(shape)
    package = package or tarred(tmp_path / "download", loose, *export, options=["-z"] * (shape == "ova.gz"))

    assert "1: 'vm disk1.vmdk', 2: 'vm-disk2.vmdk'" in refusal("invalid_argument", package).msg
    assert "has no disk '3'" in refusal("not_found", package, member=3).msg
    assert unpacks(package, raw, member="vm disk1.vmdk") == "directly"
    assert unpacks(package, Disk(loose / "second", "raw"), member=2) == "directly"


@pytest.mark.parametrize("sandbox", [pytest.param("kvm", marks=pytest.mark.kvm), "seccomp"])
def test_an_ova_in_a_real_sandbox(run, raw, loose, export, tmp_path, sandbox):
    package, dest = tarred(tmp_path / "vm.ova", loose, *export, options=["--format=pax"]), Disk(tmp_path / "dest")

    run("image_convert", path=package, dest=dest, member=1, format="vmdk", untrusted=True, sandbox=sandbox)

    assert_same(dest.content(), raw.content())


@pytest.mark.parametrize("inside", ["stream", "qcow2"])
def test_a_disk_that_is_compressed_inside_an_ova(unpacks, raw, loose, tmp_path, inside):
    image = stream(raw, loose / "plain") if inside == "stream" else converted(raw, loose / "plain", "qcow2")
    compressed(image, "gzip", loose / "disk.gz")
    descriptor, manifest, disk = appliance(loose, "disk.gz", algorithm="sha1")

    how = unpacks(tarred(tmp_path / "vm.ova", loose, descriptor, disk, manifest), raw)

    assert how == ("directly" if inside == "stream" else "copied")


@pytest.mark.parametrize("is_folder", [False, True])
@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("vm disk1.vmdk", lambda data: data[:-1] + b"!", "digest is not the one in the manifest"),
        ("vm.ovf", lambda data: data + b" ", "digest is not the one in the manifest"),
        ("vm.mf", lambda data: data.replace(b"SHA256(vm disk1.vmdk)", b"SHA256(x)"), "no digest of 'vm disk1.vmdk'"),
        ("vm.mf", lambda data: data.replace(b"SHA256", b"MD4"), "line 1"),
        ("vm.ovf", lambda data: data[:-30], "is not XML"),
    ],
)
def test_the_manifest_is_checked(refusal, loose, export, tmp_path, is_folder, name, change, cause):
    (loose / name).write_bytes(change((loose / name).read_bytes()))

    assert cause in refusal("corrupt", loose if is_folder else tarred(tmp_path / "a", loose, *export), member=1).msg


def test_entities_are_never_expanded(refusal, loose, tmp_path):
    entities = '<!DOCTYPE e [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;"><!ENTITY c SYSTEM "disk.raw">]>'
    (loose / "vm.ovf").write_text(ovf("&b;&c;").replace("<Envelope", entities + "<Envelope"))

    assert "DOCTYPE" in refusal("not_allowed", tarred(tmp_path / "vm.ova", loose, "vm.ovf")).msg
    assert "DOCTYPE" in refusal("not_allowed", loose).msg


@pytest.mark.parametrize("href", ["../outside", "{outside}", "file://{outside}", "..%2Foutside", "link"])
def test_a_descriptor_cannot_lead_out_of_its_folder_or_archive(refusal, loose, tmp_path, href):
    (loose / "link").symlink_to(sample(tmp_path / "outside"))
    (loose / "vm.ovf").write_text(ovf(href.format(outside=tmp_path / "outside")))

    refusal("not_allowed", loose)
    assert "has no such file" in refusal("corrupt", tarred(tmp_path / "vm.ova", loose, "vm.ovf", "link")).msg


def test_a_disk_in_chunks_is_refused(refusal, raw, loose):
    (loose / "vm.ovf").write_text(ovf("disk.raw", more='ovf:chunkSize="1024"'))

    assert "chunks" in refusal("unsupported", loose).msg


@pytest.mark.parametrize("options", [(), ("-z",), ("--zstd",)])
def test_a_vagrant_box(unpacks, raw, loose, tmp_path, options):
    converted(raw, loose / "box.img", "qcow2")
    (loose / "metadata.json").write_text('{"provider": "libvirt"}')
    (loose / "Vagrantfile").write_text("Vagrant.configure(2)")
    box = tarred(tmp_path / "debian.box", loose, "./metadata.json", "./box.img", "./Vagrantfile", options=options)

    assert unpacks(box, raw) == ("copied" if options else "directly")


@pytest.mark.parametrize("options", [(), ("-z",)])
def test_a_disk_of_several_members(unpacks, raw, loose, tmp_path, options):
    converted(raw, loose / "vm.vmdk", "vmdk", "subformat=twoGbMaxExtentFlat")
    top = raw.overlay("top.qcow2").write(M, K, 9)

    unpacks(tarred(tmp_path / "a", tmp_path, "loose/vm-f001.vmdk", "loose/vm.vmdk", options=options), raw)
    unpacks(tarred(tmp_path / "b", loose, "disk.raw", "top.qcow2", options=options), top, member="top.qcow2")


@pytest.mark.parametrize("squeeze", [(), ("-z",)])
@pytest.mark.parametrize(
    "dialect", [["--format=oldgnu"], *(["--format=pax", f"--sparse-version={each}"] for each in ("0.0", "0.1", "1.0"))]
)
def test_a_sparse_tar(unpacks, raw, loose, tmp_path, squeeze, dialect):
    for number in range(30):
        raw.poke(3 * M + number * 68 * K, b"island")

    assert unpacks(tarred(tmp_path / "image", loose, "disk.raw", options=["-S", *dialect, *squeeze]), raw) == "directly"


def test_the_holes_of_a_sparse_tar_cost_nothing(engine, loose, tmp_path):
    Disk(loose / "disk.raw", "raw").create(T).poke(T // 2, b"\7" * 4 * K)
    dest = Disk(tmp_path / "dest")

    engine("image_convert", path=tarred(tmp_path / "image", loose, "disk.raw", options=["-Sz"]), dest=dest)

    assert dest.size == T
    assert dest.holds(T // 2, 4 * K, 7)


def by_hand(path, *members):
    with tarfile.open(path, "w") as archive:
        for name, data in members:
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return path


@pytest.mark.parametrize("name", ["../../escaped.raw", "{folder}/escaped.raw", "a\nb\x1b[2J.raw"])
def test_a_members_name_is_only_a_name(unpacks, raw, tmp_path, name):
    unpacks(by_hand(tmp_path / "a.tar", (name.format(folder=tmp_path), raw.content())), raw)

    assert not list(tmp_path.parent.parent.glob("escaped.raw"))


def test_archives_that_are_damaged_ambiguous_or_endless(refusal, raw, tmp_path):
    package, data = tmp_path / "a.tar", raw.content()
    sound = by_hand(package, ("one.raw", data), ("two.raw", data)).read_bytes()
    for spoiled, cause in ((sound[: 4 * M], "cut off"), (sound.replace(b"two.raw", b"tw0.raw"), "no valid header")):
        package.write_bytes(spoiled)
        assert cause in refusal("corrupt", package, member=1).msg

    assert "two members named 'a'" in refusal("corrupt", by_hand(package, ("a", data), ("./a", data))).msg
    assert "holds no disk" in refusal("unsupported", by_hand(package, ("README", b"text"))).msg
    assert "4096 members" in refusal("limit_exceeded", by_hand(package, *((str(n), b"") for n in range(4100)))).msg
    assert "headers" in refusal("limit_exceeded", by_hand(package, ("n" * 2 * M, b""))).msg


def test_a_box_whose_descriptor_was_renamed_after_its_manifest_was_made(unpacks, raw, loose, export, tmp_path):
    (loose / "vm.ovf").rename(loose / "box.ovf")

    unpacks(tarred(tmp_path / "box", loose, "box.ovf", *export[1:]), raw, member=1)


def test_holes_that_would_have_to_be_read_meet_the_limit(engine, raw, loose, tmp_path):
    names, padded = appliance(loose, "disk.raw"), compressed(raw, "gzip", loose / "padded")
    Disk(loose / "hole", "raw").create(T)
    with (loose / "vm.mf").open("a") as manifest:
        manifest.write(f"SHA1(hole)= {'0' * 40}\n")
    os.truncate(padded, T)

    refusal_of = functools.partial(engine.refused, "not_allowed", "image_convert", dest=tmp_path / "d", max_size="8M")
    assert refusal_of(path=tarred(tmp_path / "a", loose, *names, "hole", options=["-S"])).failed_checks == ["max_size"]
    assert refusal_of(path=tarred(tmp_path / "b", loose, "padded", options=["-S"]), member="padded").failed_checks
