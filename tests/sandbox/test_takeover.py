"""With the sandbox taken over, the host still touches only what the task granted."""

from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.jobs import convert, merge
from ansible_collections.hermetic.disk.plugins.module_utils._host.merge.options import MergeOptions
from ansible_collections.hermetic.disk.plugins.module_utils._host.session.plan import Plan
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage import locks
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage.chain import ImageSpec
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.scope import Scope
from ansible_collections.hermetic.disk.plugins.module_utils._host.task.task import Settings, Task
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.changes import FinishOutcome, FinishRequest
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._sandbox import limits, process
from support.qemu import K, Qemu, fingerprint

WRITE, COPY, TRUNCATE, DELETE, UNPACK = 0, 1, 6, 7, 9

PLANNER = """
wire.send("result", value=None, errno=None)
def call(kind, data=b"", **fields):
    wire.send(kind, data, **fields)
    return wire.receive()[0] if kind != "apply" else None
while True:
    if wire.receive()[0]["kind"] == "Rehearse":
        call("open", device=0, name="lower", role="backing file", ranges=[])
        {rehearsal}
        effects = [dict(device={target}, length=8, longest=8, reach=8, moved=3, space=0)]
        wire.send("result", outcome={{}}, warnings=[], detected=[], effects=effects)
    else:
        {performance}
        wire.send("result")
"""


@pytest.fixture
def play(start, kind, tmp_path, monkeypatch):
    """Runs a task that may write `upper` and read `lower`, against a planner of the test's making."""
    monkeypatch.setattr(limits, "MOST_HEARTBEATS", 100)
    for name in ("upper", "lower", "neighbour"):
        (tmp_path / name).write_bytes(b"original")

    def play(performance="pass", rehearsal="pass", target=0):
        sandbox = start(kind)
        sandbox(PLANNER.format(rehearsal=rehearsal, performance=performance, target=target))

        def job(task):
            chain = task.open(ImageSpec(str(tmp_path / "upper"), None), locks.WRITER)
            Plan(task, chain, None, FinishRequest(0), FinishOutcome, writable=chain.layers[:1]).perform()

        with mock.patch.object(process, "start", lambda *_: sandbox):
            Task(Settings(kind), Scope(), check_mode=False).run(job)

    return play


def test_a_granted_write_lands(play, tmp_path):
    play(f"call('apply', b'new', patches=[[{WRITE}, 0, 0, 3]])")

    assert (tmp_path / "upper").read_bytes() == b"newginal"


@pytest.mark.parametrize(
    ("script", "code"),
    [
        ({"performance": f"call('apply', b'new', patches=[[{WRITE}, 1, 0, 3]])"}, Code.SANDBOX_FAILED),
        ({"performance": f"call('apply', patches=[[{TRUNCATE}, 1, 0]])"}, Code.SANDBOX_FAILED),
        ({"performance": f"call('apply', b'new', patches=[[{WRITE}, 0, 6, 3]])"}, Code.SANDBOX_FAILED),
        ({"performance": f"call('apply', b'new', patches=[[{WRITE}, -1, 0, 3]])"}, Code.SANDBOX_FAILED),
        ({"performance": f"call('apply', patches=[[{COPY}, 0, 0, 8, 2, 0]])"}, Code.SANDBOX_FAILED),
        ({"performance": f"call('apply', patches=[[{UNPACK}, 0, 0, 8, 2, 0, 8, 0]])"}, Code.SANDBOX_FAILED),
        ({"performance": f"call('apply', patches=[[{UNPACK}, 0, 0, 1 << 40, 1, 0, 8, 0]])"}, Code.SANDBOX_FAILED),
        ({"performance": f"call('apply', patches=[[{UNPACK}, 1, 0, 0, 1, 0, 8, 0]])"}, Code.SANDBOX_FAILED),
        ({"performance": f"call('apply', patches=[[{DELETE}, 0]])"}, Code.SANDBOX_FAILED),
        ({"performance": "call('open', device=0, name='neighbour', role='data file', ranges=[])"}, Code.SANDBOX_FAILED),
        ({"performance": "call('read', device=0, ranges=[[0, 1 << 40]])"}, Code.SANDBOX_FAILED),
        (
            {"rehearsal": "call('open', device=0, name='lower', role='backing file', ranges=[[0, 1 << 40]])"},
            Code.SANDBOX_FAILED,
        ),
        ({"rehearsal": f"call('apply', b'new', patches=[[{WRITE}, 0, 0, 3]])"}, Code.SANDBOX_FAILED),
        (
            {"rehearsal": "wire.send('result', outcome={}, warnings=[], detected=[], effects='all')"},
            Code.SANDBOX_FAILED,
        ),
        ({"performance": "call('scan', device=0, ranges=[[0, 8]], grain=0)"}, Code.SANDBOX_FAILED),
        ({"performance": "call('scan', device=0, ranges=[[0, 1 << 40]], grain=512)"}, Code.SANDBOX_FAILED),
        ({"performance": "while True: wire.send('progress')"}, Code.SANDBOX_FAILED),
        ({"performance": "while True: os.write(0, b'y\\n' * 4096)"}, Code.SANDBOX_FAILED),
        ({"performance": "wire.send('result', bytes(17 << 20))"}, Code.SANDBOX_FAILED),
        ({"rehearsal": "wire.send('error', code='success', msg='')"}, Code.SANDBOX_FAILED),
        ({"target": 1}, Code.NOT_ALLOWED),
        ({"target": 9}, Code.SANDBOX_FAILED),
    ],
    ids=lambda value: next(iter(value.values())) if isinstance(value, dict) else "",
)
def test_anything_else_is_stopped(play, tmp_path, script, code):
    with pytest.raises(DiskError) as failure:
        play(**script)

    assert failure.value.code is code
    assert "crashed" not in failure.value.msg
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"original"] * 3


def test_the_host_does_not_remember_endless_names(play, monkeypatch):
    monkeypatch.setattr(f"{locks.__package__}.chain._MOST_FOR_NAMES", 64 * K)
    script = "for n in range(1000): call('open', device=1, name=str(n), role='backing file', ranges=[])"
    with pytest.raises(DiskError, match="endless requests"):
        play(rehearsal=script)


LIAR = """
wire.send("result", value=None, errno=None)
while True:
    request = wire.receive()[0]
    host = server.Host(wire)
    call = lambda kind, **fields: (wire.send(kind, **fields), wire.receive()[0])[1]
    is_now = request["kind"] == {kind!r}
    if is_now:
        {before}
    answer = server._handle(host, request)
    if is_now:
        {after}
    wire.send_value("result", answer)
"""


def merging(top):
    return lambda task: merge.run(task, MergeOptions(ImageSpec(str(top), None, ["/"])))


def converting(source, dest):
    options = convert.ConvertOptions(ImageSpec(str(source), None, ["/"]), str(dest), "qcow2", {}, force=True)
    return lambda task: convert.run(task, options)


@pytest.fixture
def lie(start, kind):
    """Runs a real job against the real planners, which do something more `before` or `after` one kind of request."""

    def lie(job, request, before="pass", after="pass"):
        sandbox = start(kind)
        sandbox(LIAR.format(kind=request, before=before, after=after))
        with mock.patch.object(process, "start", lambda *_: sandbox):
            return Task(Settings(kind), Scope(ignore_dependents=True), check_mode=False).run(job)

    return lie


def test_a_layer_that_is_smuggled_into_the_chain_is_neither_written_nor_deleted(tmp_path, lie):
    pool, victim = Qemu(tmp_path / "pool"), Qemu(tmp_path / "other").create("victim", "4M").write(0, K, 1)
    top, before = pool.chain(3)[-1], fingerprint(victim.path.parent)
    smuggle = f"call('open', device=2, name={str(victim)!r}, role='backing file', ranges=[]); "
    smuggle += "answer.layers.append(server.requests.SurveyedLayer('qcow2', ''))"

    result = lie(merging(top), "Survey", after=smuggle)

    assert result.chain[-1] == str(victim)
    assert result.removed == [str(pool.folder / "1.qcow2")]
    assert fingerprint(victim.path.parent) == before


def test_a_part_that_is_smuggled_into_a_merged_layer_is_not_deleted(tmp_path, lie):
    pool, victim = Qemu(tmp_path / "pool"), Qemu(tmp_path / "other").create("victim", "4M")
    top, before = pool.chain(3)[-1], fingerprint(victim.path.parent)

    result = lie(
        merging(top),
        "Survey",
        after=f"call('open', device=1, name={str(victim)!r}, role='data file', ranges=[])",
    )

    assert result.removed == [str(pool.folder / "1.qcow2")]
    assert fingerprint(victim.path.parent) == before


@pytest.mark.parametrize(
    ("request_kind", "name"),
    [
        ("OutlineBuild", "neighbour"),
        ("OutlineBuild", "../dest-flat.vmdk"),
        ("OutlineBuild", "other-flat.vmdk"),
        ("PerformBuild", "dest-flat.vmdk"),
    ],
)
def test_a_new_image_cannot_claim_other_names(tmp_path, lie, request_kind, name):
    pool = Qemu(tmp_path / "pool")
    source, _neighbour = (pool.create(each, "1M") for each in ("source", "neighbour"))
    claim = f"call('open', device=request['draft']['number'], name={name!r}, role='new data file', ranges=[])"
    before = fingerprint(tmp_path)

    with pytest.raises(DiskError, match="out of turn"):
        lie(converting(source, pool.folder / "dest"), request_kind, before=claim)

    assert fingerprint(tmp_path) == before


def test_a_conversion_cannot_write_to_its_source(qemu, lie):
    source = qemu.create("source", "1M")
    write = f"wire.send('apply', b'new', patches=[[{WRITE}, request['image']['source']['file']['number'], 0, 3]])"
    before = fingerprint(qemu.folder)

    with pytest.raises(DiskError, match="read-only"):
        lie(converting(source, qemu.folder / "dest"), "PerformBuild", before=write)

    assert fingerprint(qemu.folder) == before
