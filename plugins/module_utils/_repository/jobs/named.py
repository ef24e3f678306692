"""What repo_image and repo_snapshot share: finding an image by its name, and telling what became of it."""

from __future__ import annotations

from ..._protocol.errors import Code, DiskError
from .. import arguments, report
from ..model import Tag
from ..report import RepoImage
from ..repository import Repository


def find(repo: Repository, name: str) -> Tag:
    tag = repo.catalog.named(name)
    if not tag:
        raise DiskError(
            Code.NOT_FOUND, f"There is no image {name!r} in {repo.engine.name}. repo_info lists the images."
        )
    return tag


def require_absent(repo: Repository, name: str) -> None:
    """That no image is known by the name is not enough: an empty disk must never stand in for a damaged one."""
    for tag in repo.catalog.tags.values():
        if tag.is_strong and tag.damage:
            raise DiskError(
                Code.CORRUPT,
                f"The image {name!r} may exist already, since {tag.damage}. "
                f"Restore that file, or delete its image under the name {tag.id}.",
            )


def set_user_data(repo: Repository, tag: Tag, value: object) -> None:
    if value is not None and not arguments.is_same(value, report.user_data(repo, tag)):
        repo.write_user_data(tag, value)


def outcome(repo: Repository, tag: Tag, before: RepoImage | None, user_data: object = None) -> RepoImage:
    """Check mode cannot know the id or the time of an image that it has not made."""
    after = report.entry(repo, repo.catalog.tags[tag.id])
    if user_data is not None:
        after = after._replace(user_data=user_data)
    if not before and repo.task.check_mode:
        after = after._replace(id=None, path=None, created=None)
    if before and before.path not in (None, after.path):
        report.warn_of_new_path(repo, tag.name, after.path, after.format)
    return after
