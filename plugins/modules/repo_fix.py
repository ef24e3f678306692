#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: repo_fix
short_description: Clean, mend, merge and optimize a repository
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.repo
  - hermetic.disk.repo.writer
  - hermetic.disk.image.search
description:
  - Applies the fixes that a repository needs, until none of the chosen types is left. No fix changes the content of an
    image. The task checks each fix again once it holds the locks.
  - A fix has to wait if a VM or another task is using its image, or if the source of a copy is missing. That does not
    fail the task.
  - If a fix fails, the task applies the others and then fails.
  - The path of a qcow2 image never changes. A raw image gets a new path when it stops being an overlay, and is then
    listed in RV(moved).
  - Check mode predicts which fixes would be applied, and which would wait for a VM. It cannot foresee every lack of
    space, or anything that depends on the result of an earlier fix.
options:
  types:
    description:
      - The types of fixes to apply. By default, all.
      - V(clean) deletes files that no image needs.
      - V(mend) finishes work that was interrupted.
      - V(merge) takes the layers of deleted images and repository snapshots out of chains.
      - V(optimize) stores each image as its strategy, format and options say.
    type: list
    elements: str
    choices: [clean, mend, merge, optimize]
  fixes:
    description:
      - Apply only these fixes, as M(hermetic.disk.repo_info) returned them. A fix that the repository does not need is
        ignored.
    type: list
    elements: dict
  progress_file:
    description:
      - A JSON file in which the task reports its progress. The task replaces it atomically, a few times a second.
      - It has C(phase), and C(done) and C(total) in bytes. C(total) rises as each step starts. Check mode does not
        write it.
    type: path
  rate_limit:
    description: The most bytes to write per second, such as V(100M). V(0) means no limit.
    type: raw
  max_cores:
    description:
      - The most processor cores to use for compressing, decompressing and comparing data.
      - By default the task uses every core that it may run on, up to 32. Set this on a host whose VMs need the cores.
    type: int
seealso:
  - module: hermetic.disk.repo_info
"""

EXAMPLES = r"""
- name: Free space, without moving any data
  hermetic.disk.repo_fix:
    repo: /srv/images
    types: [clean]

- name: Do all that can be done, gently
  hermetic.disk.repo_fix:
    repo: /srv/images
    rate_limit: 100M
"""

RETURN = r"""
applied:
  description: The fixes that were applied, in order, as M(hermetic.disk.repo_info) lists them.
  returned: success, and when a fix fails
  type: list
  elements: dict
remaining:
  description: The fixes of any type that are still due. Each has a C(reason), which is null if it was not chosen.
  returned: success, and when a fix fails
  type: list
  elements: dict
moved:
  description: The images whose VMs need another path, each with C(name), C(old_path), C(path) and C(format).
  returned: success, and when a fix fails
  type: list
  elements: dict
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp). Null if none had to be parsed.
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import SEARCH_OPTIONS, Module
from ..module_utils._repository.arguments import PROGRESS_OPTIONS, REPO_OPTIONS
from ..module_utils._repository.fixes import TYPES
from ..module_utils._repository.jobs import fix


def main() -> None:
    module = Module(
        {
            **REPO_OPTIONS,
            "types": {"type": "list", "elements": "str", "choices": list(TYPES)},
            "fixes": {"type": "list", "elements": "dict"},
            **PROGRESS_OPTIONS,
            **SEARCH_OPTIONS,
        },
        without=("format",),
        mutually_exclusive=[("types", "fixes")],
        always_parses=False,
    )
    module.run(fix.run, fix.read_options)


if __name__ == "__main__":
    main()
