"""Disks that are encrypted with LUKS, whose keys libvirt gives to qemu. The XML alone must be enough to read them."""

import base64
import os
import re
from xml.etree import ElementTree

import pytest
from fleet.guests import incremental_backup
from fleet.hypervisor import disk_xml, wait_for
from fleet.live.steps import LIVE, LONG, SLOW, kill_before
from fleet.live.test_busy_guest import outrun
from fleet.live.test_merging import group  # noqa: F401
from fleet.volumes import length_of
from fleet.writer import FREE, SIZE, Writer
from support import luks
from support.qemu import K, M, assert_same, fingerprint

long = pytest.mark.skipif(not LONG, reason="it is left to make test-long")


def uuid_for(disk):
    """Each layer has a secret of its own, so that one in the wrong place shows."""
    return f"00000000-0000-4000-8000-{int(disk.path.name):012}"


def define_secret(libvirt, disk):
    if uuid_for(disk) not in libvirt.virsh("secret-list"):
        libvirt.virsh("secret-define", "/dev/stdin", stdin=f"<secret><uuid>{uuid_for(disk)}</uuid></secret>")
        value = base64.b64encode(luks.PASSPHRASE.encode()).decode()
        libvirt.virsh("secret-set-value", uuid_for(disk), "--file=/dev/stdin", stdin=value)


def source_xml(disk):
    secret = f"<encryption format='luks'><secret type='passphrase' uuid='{uuid_for(disk)}'/></encryption>"
    key = "dev" if disk.path.is_block_device() else "file"
    return f"<source {key}='{disk}'>{secret if isinstance(disk, luks.Encrypted) else ''}</source>"


def chain_xml(top, *lower):
    kind = "block" if top.path.is_block_device() else "file"
    stores = "".join(f"<backingStore type='{kind}'><format type='{each.format}'/>{source_xml(each)}" for each in lower)
    driver = "<driver name='qemu' type='qcow2'/><target dev='vda'/>"
    return f"<disk type='{kind}'>{driver}{source_xml(top)}{stores}{'</backingStore>' * len(lower)}</disk>"


class Vault(Writer):
    """`kinds` has E for each encrypted layer and p for each plain one, oldest first. The XML has the top `spelled`."""

    def __init__(self, libvirt, pool, kinds, spelled=None, devices=()):
        layers, expected = [], {}
        for number, kind in enumerate(kinds):
            layer = luks.overlay(layers[-1], str(number)) if layers else pool.create("0", SIZE)
            layer.path.chmod(0o600)
            layers.append(luks.encrypt(layer) if kind == "E" else layer)
            at = FREE + 8 * M + number * 64 * K
            luks.Encrypted(layer.path).write(at, 128 * K, 0x70 + number)
            expected.update(dict.fromkeys((at, at + 64 * K), 0x70 + number))
            define_secret(libvirt, layer)
        super().__init__(libvirt, pool, 0, bases=layers[-1:], devices=[chain_xml(*layers[::-1][:spelled]), *devices])
        self.layers = layers
        self.expected[0].update(expected)
        self.domain.content = self._content

    def _content(self, target):
        below = None
        for layer, secret in reversed(list(zip(self.domain.layers_in_xml(target), self.secrets(self.domain.xml)))):
            below = luks.node(layer.path, layer.format, has_key=secret, backing=below)
        return luks.content_of(below)

    @staticmethod
    def secrets(xml):
        disk = ElementTree.fromstring(xml).find("devices/disk")
        found = (source.find("encryption/secret") for source in disk.iter("source"))
        return [None if secret is None else secret.get("uuid") for secret in found]

    def define_on(self, *layers):
        xml = re.sub("<disk .*</disk>", chain_xml(*layers), self.domain.xml, flags=re.DOTALL)
        self.libvirt.virsh("define", "/dev/stdin", stdin=xml)

    def start(self):
        """The guest numbers its records afresh."""
        self.domain.console.write_text("")
        self.virsh("start")
        self.wait_for_more()

    def assert_merged(self, *left):
        """And that it starts again."""
        wanted = [uuid_for(layer) if isinstance(layer, luks.Encrypted) else None for layer in left]
        assert self.secrets(self.virsh("dumpxml")) == self.secrets(self.domain.xml) == wanted
        self.assert_nothing_lost()
        assert set(self.pool.folder.iterdir()) == self.domain.named_files() == {layer.path for layer in left}
        assert not any(luks.Encrypted(layer.path).check().corruptions for layer in left)
        self.start()


def test_inner_layers_and_then_the_active_one(libvirt, pool, engine):
    web = Vault(libvirt, pool, "EEpE")
    base, *_, top = web.layers

    forecast = engine("disk_merge", **LIVE, verify=True, check_mode=True)
    result = engine("disk_merge", **LIVE, verify=True)

    assert result.disks == forecast.disks
    assert (result.verified, any("is not verified" in warning for warning in result.warnings)) == (False, True)
    assert result.disks[0]["required_size"] >= base.length
    assert web.secrets(web.domain.xml) == [uuid_for(top), uuid_for(base)]
    engine("disk_merge", **LIVE, keep=0)
    web.assert_merged(base)


@pytest.mark.long
def test_a_commit_below_what_the_definition_spells_out(libvirt, pool, run):
    """libvirt by itself would then take the whole chain out of the definition, with its secrets."""
    web = Vault(libvirt, pool, "ppEE", spelled=2)

    run("disk_merge", **LIVE, keep=2)

    web.assert_merged(web.layers[3], web.layers[2], web.layers[0])


@long
def test_nothing_is_decrypted_into_a_plain_base(libvirt, pool, engine):
    web = Vault(libvirt, pool, "pEE")
    template, base, _top = web.layers
    before = template.path.read_bytes()

    msg = engine.refused("not_allowed", "disk_merge", **LIVE, keep=0, targets=["vda"], base=template).msg
    result = engine("disk_merge", **LIVE, keep=0)

    assert "in the clear" in msg
    assert "in the clear" in result.disks[0]["msg"]
    assert template.path.read_bytes() == before
    web.assert_merged(base, template)


def test_raw_luks_is_skipped_in_any_layer(libvirt, pool, engine):
    """Its overlay records it as raw, so nothing but the XML tells."""
    base = luks.Encrypted(pool.create("0", M, "raw").path, "raw")
    libvirt.define("web", pool.folder, chain_xml(luks.overlay(base, "1").write(0, 64 * K, 1), base))

    (disk,) = engine("disk_merge", domain="web", keep=0).disks

    assert (disk["status"], disk["msg"]) == ("skipped", "it is encrypted, and not as qcow2 with LUKS")


def test_without_the_running_vm_it_is_skipped(libvirt, pool, engine):
    web = Vault(libvirt, pool, "Ep")

    running = engine("disk_merge", domain="web", keep=0, if_running="restart")
    assert web.domain.state == "running"
    web.virsh("destroy")
    before = fingerprint(pool.folder)
    stopped = engine("disk_merge", domain="web", keep=0)

    for result in (running, stopped):
        assert (result.changed, result.disks[0]["status"]) == (False, "skipped")
        assert re.search("needs the key.*while the VM is running", result.disks[0]["msg"])
    assert "need the key" in engine.refused("unsupported", "domain_snapshot", domain="web", name="s").msg
    assert fingerprint(pool.folder) == before


@long
def test_growing_live_and_cold(libvirt, pool, engine):
    web = Vault(libvirt, pool, "EE")

    assert engine("disk_resize", domain="web", target="vda", size=2 * SIZE, if_running="live").live
    web.virsh("destroy")
    assert engine("disk_resize", domain="web", target="vda", size=3 * SIZE).old_virtual_size == 2 * SIZE

    assert web.domain.content("vda")[SIZE:] == bytes(2 * SIZE)
    web.assert_merged(*web.layers[::-1])


@long
def test_a_snapshot_leaves_it_out_and_follows_its_merge(libvirt, pool, engine):
    web = Vault(libvirt, pool, "EE", devices=[disk_xml(pool.create("plain", M), "vdb")])

    taken = engine("domain_snapshot", domain="web", name="s", if_running="live")
    engine("disk_merge", **LIVE, keep=0, targets=["vda"])

    assert any("leaves out vda" in warning and "in the clear" in warning for warning in taken.warnings)
    saved = ElementTree.fromstring(web.virsh("snapshot-dumpxml", "s"))
    for definition in (saved.find("domain"), saved.find("inactiveDomain")):
        assert web.secrets(ElementTree.tostring(definition)) == [uuid_for(web.layers[0])]
    web.assert_nothing_lost()


@long
def test_a_snapshot_that_virsh_took_costs_no_file(libvirt, pool, engine):
    web = Vault(libvirt, pool, "E")
    top = luks.Encrypted(pool.folder / "1")
    define_secret(libvirt, top)
    xml = f"<domainsnapshot><name>s</name><disks><disk name='vda'>{source_xml(top)}</disk></disks></domainsnapshot>"
    libvirt.virsh("snapshot-create", "web", "/dev/stdin", "--disk-only", stdin=xml)
    web.work(5)
    options = {"domain": "web", "name": "s", "if_running": "live"}

    refusal = engine.refused("unsupported", "domain_snapshot", **options, state="reverted", discard_data=True)
    engine("domain_snapshot", **options, state="absent")

    assert "needs the key" in refusal.msg
    assert web.running_chain == [top.path, web.layers[0].path]
    engine("disk_merge", **LIVE, keep=0)
    web.assert_merged(web.layers[0])


@long
def test_an_overlay_that_cannot_be_compared_stops_it(libvirt, pool, engine):
    web = Vault(libvirt, pool, "EEE")
    sibling = luks.overlay(web.layers[0], "sibling")

    msg = engine.refused("has_dependents", "disk_merge", **LIVE).msg

    assert re.search(f"{sibling} may read differently .*needs the key", msg)


@long
def test_a_checkpoint_stays_usable(libvirt, pool, engine):
    web = Vault(libvirt, pool, "EE")
    web.virsh("checkpoint-create-as", "c")
    web.write(FREE + 16 * M, 64 * K, 3)

    engine("disk_merge", **LIVE, keep=0)

    assert {at for at in incremental_backup(web.domain, "c") if at >= FREE} == {FREE + 16 * M}
    web.assert_merged(web.layers[0])


@long
def test_a_volume_is_extended_and_a_device_that_the_guest_has_left_is_emptied(libvirt, pool, engine, group):  # noqa: F811
    def onto(volume, image):
        volume.poke(0, image.path.read_bytes()).path.chmod(0o666)
        image.path.unlink()
        return luks.Encrypted(volume.path)

    base = onto(group.volume("0", 4 * M), luks.encrypt(pool.create("0", SIZE)))
    image = luks.overlay(base, pool.folder / "1")
    top = onto(group.volume("1", SIZE), luks.encrypt(image))
    for layer in (base, top):
        define_secret(libvirt, layer)
    web = Writer(libvirt, pool, 0, bases=[top], devices=[chain_xml(top, base)])
    web.write(FREE, 20 * M, 4)
    web.virsh("qemu-monitor-command", "--hmp", 'qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend "flush"')
    options = {"keep": 0, "targets": ["vda"], "base": base, "state_dir": pool.folder, "lvm_headroom": "8M"}

    disk = engine("disk_merge", **LIVE, **options).disks[0]

    assert (disk["obsolete"], disk["bytes_extended"]) == ([str(top)], length_of(base) - 4 * M)
    assert Vault.secrets(web.domain.xml) == [uuid_for(base)]
    web.domain.content = lambda _target: base.content()
    web.assert_nothing_lost()
    assert top.check().clean
    assert_same(top.content(), base.content())


class TestInterrupted:
    @long
    @pytest.mark.parametrize("step", ["active switch", "delete"])
    def test_only_a_live_run_finishes_it(self, libvirt, pool, engine, step):
        web = Vault(libvirt, pool, "EE")
        kill_before(engine, step, **LIVE, keep=0)
        web.virsh("destroy")

        assert "while the VM is running" in engine("disk_merge", domain="web", keep=0).disks[0]["msg"]
        web.start()
        engine("disk_merge", **LIVE, keep=0)

        web.assert_merged(web.layers[0])

    def test_a_definition_that_has_fallen_back_gets_the_bases_secret(self, libvirt, pool, engine):
        web = Vault(libvirt, pool, "EE")
        base, top = web.layers
        kill_before(engine, "delete", **LIVE, keep=0)
        web.work(9)
        web.virsh("destroy")
        web.define_on(top, base)

        assert engine("disk_merge", domain="web", keep=0).disks[0]["status"] == "skipped"
        web.start()
        engine("disk_merge", **LIVE, keep=0)

        web.assert_merged(base)

    @long
    def test_nobody_is_told_to_start_on_a_top_that_may_be_stale(self, libvirt, pool, engine):
        web = Vault(libvirt, pool, "EE")
        base, top = web.layers
        kill_before(engine, "--pivot", **LIVE, keep=0)
        web.virsh("blockjob", "vda", "--pivot")
        web.virsh("destroy")
        web.define_on(top, base)
        os.utime(base, (later := base.path.stat().st_mtime + 60, later))

        assert "is stale" in engine.refused("in_use", "disk_merge", domain="web", keep=0).msg

    @long
    def test_layers_stay_if_no_task_saw_their_commit_end(self, libvirt, pool, engine):
        web = Vault(libvirt, pool, "EEE")
        base, middle, top = web.layers
        kill_before(engine, "inner copy started", **SLOW)
        wait_for(lambda: not web.job, "the commit")

        assert "qemu-img compare" in engine.refused("unsupported", "disk_merge", **LIVE).msg
        assert middle.content() == base.content()
        middle.path.unlink()
        engine("disk_merge", **LIVE)

        web.assert_merged(top, base)


@long
def test_a_guest_that_outruns_the_merge_gets_no_plain_overlay(libvirt, pool, engine):
    web = Vault(libvirt, pool, "EE")

    with outrun(web, can_lift_the_cap=False):
        result = engine.refused("not_converging", "disk_merge", **{**LIVE, "max_pause": 0, "rate_limit": "1M"}, keep=0)

    assert not [line for line in result.log if "snapshot-create" in line]
    assert web.running_chain == [layer.path for layer in web.layers[::-1]]
    web.assert_nothing_lost()
