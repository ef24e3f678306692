"""The fleet's report and its views, from what disk_info has said of a real libvirt."""

import copy
import functools
import http.server
import json
import os
import re
import shutil
import socket
import subprocess
import threading
from unittest import mock

import pytest
import yaml
from ansible_collections.hermetic.disk.plugins.filter.audit_view import audit_view
from ansible_collections.hermetic.disk.plugins.plugin_utils._audit.fleet import report
from fleet.hypervisor import disk_xml
from fleet.text import HARD
from playbooks.examples import runs
from prometheus_client.parser import text_string_to_metric_families
from selenium import webdriver
from selenium.webdriver.common.by import By
from support.qemu import Disk, M, Qemu

MARKUP = "<img src=x onerror=\"document.title='run'\"><script>document.title='run'<\\script>"
CONTROLS = "red\x1b[31m\nERROR forged\u202e"
SHOWN = r"red\x1b[31m\nERROR forged\u202e"


@pytest.fixture
def result(libvirt, pool, engine):
    """Of a host with hard names, an old snapshot in a chain of three layers, and an orphan."""
    libvirt.with_snapshots(HARD, pool, 2, label=MARKUP)
    pool.create(CONTROLS, M)
    found = engine("disk_info", max_depth=2)
    assert [each["kind"] for each in found.findings] == ["deep_chain", "orphan"]
    return json.loads(json.dumps(found))


def orphans(results):
    return [(x["host"], x["also_on"], x["certain"]) for x in report(results)["findings"] if x["kind"] == "orphan"]


def test_an_orphan_is_decided_across_hosts(result):
    file = result["unused"][0]["id"]

    def other(*, uses=None, sees=None, doubts=()):
        unused = [{**result["unused"][0], "id": sees}] if sees else []
        return {**result, "used": [uses] if uses else [], "unused": unused, "doubts": list(doubts)}

    over_nfs, over_smb = {**file, "origin": None}, {**file, "origin": None, "inode": None}
    own_copy = {**file, "origin": "another kernel"}
    for same in (file, over_nfs, over_smb):
        assert orphans({"a": result, "b": other(uses=same)}) == []
    for different in (own_copy, {**over_nfs, "inode": file["inode"] + 1}, {**over_smb, "name": "other"}):
        assert orphans({"a": result, "b": other(uses=different)}) == [("a", [], True)]
    assert orphans({"a": result, "b": other(sees=over_nfs)}) == [("a", ["b"], True)]
    assert orphans({"a": result, "b": other(sees=own_copy)}) == [("a", [], True), ("b", [], True)]
    for unknown in (None, {"unreachable": True, "msg": "no route"}, {"failed": True}, other(doubts=["Why."])):
        assert orphans({"a": result, "b": unknown}) == [("a", [], False)]
        assert "uncertain" in report({"a": result, "b": unknown})["findings"][-1]["msg"]


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, for a mount")
def test_a_file_that_another_host_has_mounted_elsewhere_is_no_orphan(libvirt, pool, engine, tmp_path):
    pool.create("db.qcow2", M)
    pool.create("unused.qcow2", M)
    here = engine("disk_info")
    subprocess.run(["bindfs", pool.folder, tmp_path], check=True)
    try:
        libvirt.define("db", pool.folder, disk_xml(Disk(tmp_path / "db.qcow2")))
        there = engine("disk_info", domains=["db"])
    finally:
        subprocess.run(["umount", tmp_path], check=True)

    findings = report({"here": here, "there": there})["findings"]

    assert len(here.findings) == 2
    assert [(each["path"], each["certain"]) for each in findings] == [(str(pool.folder / "unused.qcow2"), True)]


def test_names_stay_text_in_the_tree_and_the_metrics(result, pool):
    whole = report({"a": result})

    lines = audit_view(whole, "tree", "a")
    families = text_string_to_metric_families(audit_view(whole, "metrics", "a"))

    assert all(map(str.isprintable, lines))
    assert (lines[0], lines[1].split(";")[0]) == (f"{HARD} (shut off)", "└─ vda  4 MiB in 3 layers")
    assert lines[4].startswith(f"   └─ {HARD}.base ") and f"snapshot {MARKUP}1 (" in lines[4]
    assert sum(f"{pool.folder}/{SHOWN}" in line for line in lines) == 1
    assert [yaml.safe_load(line) for line in lines if line.startswith("    - ")] == [[result["findings"][0]["remedy"]]]
    samples = {
        (x.name.removeprefix("hermetic_disk_"), *x.labels.values()): x.value for y in families for x in y.samples
    }
    assert samples["chain_layers", HARD, "vda"] == 3
    assert samples["oldest_snapshot_timestamp_seconds", HARD] == result["snapshots"][0]["created"]
    assert {key[1:]: value for key, value in samples.items() if key[0] == "findings" and value} == {
        ("deep_chain", "warning"): 1,
        ("orphan", "info"): 1,
    }
    assert samples["orphan_bytes",] == (pool.folder / CONTROLS).stat().st_blocks * 512


@pytest.fixture
def browser(tmp_path):
    """`browser(html)` shows a page from a loopback server. `browser.requests` has the paths that were asked for."""
    requests, site = [], tmp_path / "site"
    site.mkdir()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in ("headless", "no-sandbox", "disable-gpu", "no-proxy-server", "window-size=1200,900"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=site))
    threading.Thread(target=server.serve_forever).start()

    def show(html):
        (site / "index.html").write_text(html)
        driver.get(f"http://127.0.0.1:{server.server_port}/")
        return driver

    show.requests = requests
    try:
        with mock.patch.dict(os.environ, no_proxy="*"), webdriver.Chrome(options, service) as driver:
            yield show
    finally:
        server.shutdown()
        server.server_close()


def test_the_page_in_a_browser(result, browser):
    results = {MARKUP: result, "down": {"unreachable": True, "msg": MARKUP}}
    for name, freed in (("host9", 900 * M), ("host10", 1000 * M)):
        results[name] = {**copy.deepcopy(result), "findings": [], "unused": []}
        results[name]["disks"][0]["merge"]["bytes_freed"] = freed

    page = browser(audit_view(report(results), "html"))

    def texts(selector):
        return [each.text for each in page.find_elements(By.CSS_SELECTOR, selector)]

    def after_clicking(heading):
        page.find_element(By.XPATH, f"//button[.='{heading}']").click()
        assert texts("#hosts tbody a") == texts("h3")
        return texts("h3")

    assert (page.title, texts("h2")) == ("Disk audit: 1 warning, 1 note", ["Findings", "Hosts", "Chains"])
    assert (texts("img"), len(texts("script")), browser.requests, page.get_log("browser")) == ([], 1, ["/"], [])
    assert "uncertain" in texts("#doubts")[0]
    assert SHOWN in texts("#findings tbody tr")[1]
    assert f"{MARKUP}1 (" in texts("#host-0 .layer")[2]
    widths = [bar.rect["width"] for bar in page.find_elements(By.CSS_SELECTOR, "#host-0 .bar")]
    usage = [layer["disk_usage"] for layer in result["disks"][0]["chain"]]
    assert [each / max(widths) for each in widths] == pytest.approx([each / max(usage) for each in usage], abs=0.01)
    assert texts("h3") == ["host10", "host9", MARKUP, "down"]
    assert after_clicking("A merge would free") == ["down", MARKUP, "host9", "host10"]
    assert after_clicking("Host")[1:] == ["down", "host9", "host10"]


@pytest.fixture
def ansible(ansible, libvirt):
    ansible.environment["LIBVIRT_DEFAULT_URI"] = libvirt.uri
    return ansible


@runs(["commands of docs/recipes.md#audit-the-disks"])
def test_the_playbook_prints_lines_writes_its_files_and_fails_last(ansible, result, tmp_path, example):
    local = {"ansible_connection": "local", "ansible_become": False, "ansible_pipelining": True}
    local.update(ansible_python_interpreter=str(ansible.python), audit_max_depth=2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        down = {"ansible_host": "127.0.0.1", "ansible_port": closed.getsockname()[1], "ansible_ssh_args": "-F none"}
        ansible.write("inventory", {"hypervisors": {"hosts": {"here": local}}})
        ansible.write("both", {"hypervisors": {"hosts": {"down": down, "here": local}}})
        first, nightly = example.commands
        plain = ansible.shell(first)
        nightly = re.sub(r"=/\S*/", f"={tmp_path}/", nightly).replace("-i inventory", "-i both")
        failing = ansible.shell(f"! {nightly}")

    tree = plain.shown("Show the tree")["here"]
    assert (tree[0], plain.changed) == (f"{HARD} (shut off)", 0)
    assert tree[-1].startswith("1 domain, 1 disk: 1 warning, 1 note. Merging would free")
    assert "\x1b" not in plain.text
    assert "{{ 6 * 7 }}" in (ansible.cwd / "disk-audit.html").read_text()
    assert failing.shown("Show the tree")["down"][0].startswith("It is unreachable.")
    assert "The orphans are uncertain:" in failing.shown("Show the tree")["here"]
    assert '"The audit has found: deep_chain."' in failing.stdout
    assert re.findall(r"(\w+) +: ok=.* failed=1", failing.stdout) == ["down", "here"]
    saved = json.loads((tmp_path / "disks.json").read_text())
    assert "{{ 6 * 7 }}" in (tmp_path / "disks.prom").read_text()
    assert (saved["hosts"]["here"]["disks"], saved["doubts"]) == (result["disks"], ["down was not audited."])
    assert "hermetic_disk_orphans_certain 0\n" in (tmp_path / "disks.prom").read_text()


@runs(["disk_info", "disk_fix", "audit_report", "audit_view", "show_lines"])
def test_the_examples(ansible, libvirt, pool, tmp_path, example):
    web = libvirt.with_snapshots("web1", pool, 2)
    old = re.sub(r"<creationTime>\d+", "<creationTime>1000000000", web.virsh("snapshot-dumpxml", "snap1"))
    libvirt.virsh("snapshot-create", "web1", "/dev/stdin", "--redefine", stdin=old)

    output = ansible.on_hypervisors([{"hosts": "hypervisors", "tasks": example.under(tmp_path)}])

    assert "WARNING old_snapshot web1" in output.shown("Show this host's part of the report")["here"]
    assert output.shown("Print two lines") == {"here": ["DISK      LAYERS", "web1:vda  3"]}
    assert (web.snapshots, output.changed) == (["snap1", "snap2"], 0)


@runs("roles/audit/README.md")
def test_the_roles_example(ansible, libvirt, pool, tmp_path, example):
    libvirt.define("web", pool.folder, disk_xml(pool.chain(6)[-1]))
    Qemu(tmp_path / "srv/images").create("unused", M)

    tree = ansible.on_hypervisors(example.under(tmp_path)).shown("Show the tree")["here"]

    assert [line for line in tree if line[:4].isupper()] == ["WARNING deep_chain web:vda", "INFO orphan"]
