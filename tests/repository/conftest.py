import pytest
from repository.site import Site


@pytest.fixture
def repo(tmp_path, engine):
    return Site(tmp_path / "repo", engine)


@pytest.fixture
def other(tmp_path, engine):
    return Site(tmp_path / "other", engine)
