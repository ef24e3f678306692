"""repo_info. It takes no locks and writes nothing."""

from __future__ import annotations

from typing import NamedTuple

from ..._host.task.params import Params
from ..._host.task.task import Task
from .. import report
from ..fixes import Checker, FixEntry
from ..health import Health
from ..report import RepoImage
from ..repository import Repository


class RepoInfoOptions(NamedTuple):
    repo: str
    verify: bool


def read_options(params: Params) -> RepoInfoOptions:
    return RepoInfoOptions(params.path("repo"), params.flag("verify"))


class RepoInfoResult(NamedTuple):
    images: list[RepoImage]
    fixes: list[FixEntry]


def run(task: Task, options: RepoInfoOptions) -> RepoInfoResult:
    repo = Repository(task, options.repo)
    repo.require_present()

    def look() -> tuple[list[RepoImage], object]:
        health = Health(repo, verify=options.verify)
        images = [report.entry(repo, tag, health) for tag in repo.catalog.images()]
        return images, [(image.id, image.reason) for image in images if image.state == "broken" and image.path]

    images = repo.observe(look) or []
    checker = Checker(repo)
    fixes = [checker.describe(fix) for fix in checker.find()]
    report.warn_of_damage(repo)
    return RepoInfoResult(images, fixes)
