import functools

import pytest
from fleet.snapshots.machine import Machine


@pytest.fixture
def machine(libvirt, pool, engine):
    """`machine(...)` defines the domain web."""
    return functools.partial(Machine, libvirt, pool, engine)
