"""A host that --limit leaves out may use any image on shared storage."""

import json

import pytest
from support.qemu import M

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("target", "limit", "doubts"),
    [
        ("hypervisors", "one", ["--limit has left out two."]),
        ("all:!two", "one", ["--limit has left out guest."]),
        ("hypervisors", "one,two", []),
    ],
)
def test_orphans_are_certain_only_if_the_whole_pattern_was_audited(ansible, libvirt, pool, target, limit, doubts):
    pool.create("unused.qcow2", M)
    hosts = {"hypervisors": {"hosts": {"one": {}, "two": {}}}, "guests": {"hosts": {"guest": {}}}}
    saved = ansible.home / "report.json"
    arguments = ("-i", ansible.write("inventory.json", hosts), "--limit", limit)
    local = {"ansible_connection": "local", "ansible_pipelining": True}
    audit = {"target": target, "audit_uri": libvirt.uri, "audit_json": saved, "audit_html": ""}

    output = ansible.playbook("hermetic.disk.audit_disks", *arguments, **local, **audit)

    report = json.loads(saved.read_text())
    assert (report["doubts"], [each["certain"] for each in report["findings"]]) == (doubts, [not doubts])
    assert ("The orphans are uncertain:" in output.shown("Show the tree")["one"]) == bool(doubts)
