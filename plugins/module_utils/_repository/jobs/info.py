"""repo_info. It takes no locks and writes nothing."""

from __future__ import annotations

from ..._host.task.task import Result, Task
from .. import report
from ..fixes import Checker
from ..health import Health
from ..repository import Repository


def run(task: Task) -> Result:
    repo = Repository(task)
    repo.require_present()

    def look() -> tuple[list[Result], object]:
        health = Health(repo, verify=task.options["verify"])
        images = [report.entry(repo, tag, health) for tag in repo.catalog.images()]
        return images, [
            (image["id"], image["reason"]) for image in images if image["state"] == "broken" and image["path"]
        ]

    images = repo.observe(look)
    checker = Checker(repo)
    fixes = [checker.describe(fix) for fix in checker.find()]
    report.warn_of_damage(repo)
    return {"images": images, "fixes": fixes}
