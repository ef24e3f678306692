"""With the sandbox taken over, the host still touches only what the task granted."""

from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host import locks
from ansible_collections.hermetic.disk.plugins.module_utils._host.plan import Plan
from ansible_collections.hermetic.disk.plugins.module_utils._host.task import Task
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import Code, DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._sandbox import process

WRITE, COPY, TRUNCATE, DELETE = 0, 1, 6, 7

PLANNER = """
def call(kind, data=b"", **fields):
    wire.send(kind, data, **fields)
    return wire.receive()[0] if kind != "apply" else None
if request["kind"] == "rehearse":
    call("open", device=0, name="lower", role="backing file")
    {rehearsal}
    wire.send("result", result={{}}, effects=[dict(device={target}, length=8, longest=8, reach=8, moved=3, space=0)])
else:
    {performance}
    wire.send("result")
request = wire.receive()[0]
exec(request["code"])
"""


@pytest.fixture
def play(start, kind, tmp_path):
    """Runs a task that may write `upper` and read `lower`, against a planner of the test's making."""
    for name in ("upper", "lower", "neighbour"):
        (tmp_path / name).write_bytes(b"original")

    def play(performance="pass", rehearsal="pass", target=0):
        task = Task({"path": str(tmp_path / "upper"), "sandbox": kind, "allowed_paths": ["."]}, check_mode=False)
        code = PLANNER.format(rehearsal=rehearsal, performance=performance, target=target)

        def job(task):
            chain = task.open(locks.WRITER)
            Plan(task, chain, chain.layers[:1], {"code": code}, {}).perform()

        with mock.patch.object(process, "start", lambda *_: start(kind)):
            task.run(job)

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
        ({"performance": f"call('apply', patches=[[{DELETE}, 0]])"}, Code.SANDBOX_FAILED),
        ({"performance": "call('open', device=0, name='neighbour', role='data file')"}, Code.SANDBOX_FAILED),
        ({"performance": "call('read', device=0, ranges=[[0, 1 << 40]])"}, Code.SANDBOX_FAILED),
        ({"rehearsal": f"call('apply', b'new', patches=[[{WRITE}, 0, 0, 3]])"}, Code.SANDBOX_FAILED),
        ({"rehearsal": "wire.send('result', result={}, effects='all')"}, Code.SANDBOX_FAILED),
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
