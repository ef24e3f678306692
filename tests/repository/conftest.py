import pytest

pytest.register_assert_rewrite("repository.site")

from repository.site import Site  # noqa: E402


@pytest.fixture
def repo(tmp_path, engine):
    return Site(tmp_path / "repo", engine)


@pytest.fixture
def other(tmp_path, engine):
    return Site(tmp_path / "other", engine)
