import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._fleet.jobs import info


@pytest.fixture(autouse=True)
def _without_a_pause(monkeypatch):
    monkeypatch.setattr(info, "_pause", lambda: None)


@pytest.fixture
def pool(pool, libvirt):
    """It is libvirt's pool `images` too."""
    libvirt.hand_over(pool.folder)
    libvirt.virsh("pool-create-as", "images", "dir", "--target", pool.folder)
    yield pool
    libvirt.virsh("pool-destroy", "images")
