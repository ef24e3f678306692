"""repo_info takes time in proportion to the number of tags."""

import json
import os
import shutil
import time

import pytest
from repository.site import SIZE, Site
from support.qemu import Disk


def build(repo, count):
    """One chain of `count` tags, as deep as it can be. Every other one is weak, and so can be merged."""
    repo.create("seed")
    tag, volume = (json.loads(next(repo.folder.glob(name)).read_text()) for name in ("tags/*", "volumes/*"))
    link = repo.disk("seed").path
    overlay = Disk(link).overlay("model", cluster_size=512).path
    model, parent = overlay.read_bytes(), link.stem
    overlay.unlink()
    for number in range(1, count):
        id = f"{number:032x}"
        record = {**tag, "name": str(number), "volumes": [id], "mutable": False}
        (repo.folder / f"tags/{id}.{'strong' if number % 2 else 'weak'}").write_text(json.dumps(record))
        (repo.folder / f"volumes/{id}.json").write_text(json.dumps({**volume, "parent": parent}))
        (repo.folder / f"disks/volume-{id}.qcow2").write_bytes(model.replace(link.stem.encode(), parent.encode()))
        (repo.folder / f"disks/volume-{id}.qcow2").chmod(0o444)
        (repo.folder / f"disks/{id}.qcow2").symlink_to(f"volume-{id}.qcow2")
        parent = id


@pytest.mark.parametrize(("verify", "most"), [(False, 10_000), (True, 10_000 if os.environ.get("LONG") else 500)])
@pytest.mark.long
def test_repo_info_is_linear(tmp_path, engine, verify, most):
    seconds = {}
    for count in (most // 10, most):
        repo = Site(tmp_path / str(count), engine)
        build(repo, count)
        began = time.process_time()
        found = repo.info(verify=verify)
        seconds[count] = time.process_time() - began
        assert [(image["state"], image["size"]) for image in found.images] == [("optimized", SIZE)] * (count // 2 + 1)
        assert [fix["type"] for fix in found.fixes] == ["merge"] * (count // 2 - 1)
        shutil.rmtree(repo)

    assert seconds[most] < 30 * seconds[most // 10], seconds  # Quadratic would be 100 times.
