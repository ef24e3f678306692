#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: repo_info
short_description: List the images of a repository, and the fixes that it needs
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.repo
  - hermetic.disk.image.reader
description:
  - Lists a repository's images and the fixes that it needs. It takes no locks and writes nothing, so it works while VMs
    and other tasks run, and on read-only storage.
  - The unfinished work of another task also appears among the fixes. M(hermetic.disk.repo_fix) leaves that work alone.
options:
  verify:
    description:
      - Read the header of every volume, to find damaged files, and sizes that other tools have changed.
      - V(false) trusts the repository's records and sees only that files exist, which is several times as fast.
    type: bool
    default: true
seealso:
  - module: hermetic.disk.repo_fix
"""

EXAMPLES = r"""
- name: Look at the repository
  hermetic.disk.repo_info:
    repo: /srv/images
  register: found

- name: Insist that no image is broken
  ansible.builtin.assert:
    that: found.images | selectattr('state', 'eq', 'broken') | list == []
"""

RETURN = r"""
images:
  description: The images and repository snapshots, sorted by name.
  returned: success
  type: list
  elements: dict
  contains:
    name:
      description: Its name. If its record is damaged, its id.
      type: str
    id:
      description: An id that tells it apart from an earlier or later image of the same name.
      type: str
    path:
      description: The path to give to a VM. Null if the image is an incomplete copy, or if its file is lost.
      type: str
      sample: /srv/images/disks/6f1ed002ab5595859014ebf0951522d9.qcow2
    format:
      description: The format to open the path as, V(qcow2) or V(raw).
      type: str
    size:
      description: The bytes that a guest sees.
      type: int
    state:
      description:
        - V(optimized) means that the image is stored as it should be.
        - V(degraded) means that it works, but is not stored as it should be.
        - V(broken) means that it is incomplete or damaged.
      type: str
    reason:
      description: Why it is not optimized, or null.
      type: str
    mutable:
      description: Whether a VM may write to it.
      type: bool
    strategy:
      description: V(space) or V(performance).
      type: str
    options:
      description: The options of its format that were asked for.
      type: dict
    snapshot_of:
      description: For a repository snapshot, the name of its image. Otherwise null.
      type: str
    created:
      description: When it was made, in whole seconds since 1970. Null if that is not recorded, as before version 1.2.0.
      type: int
      version_added: 1.2.0
    user_data:
      description: What was stored with it, by default an empty dict. Null, with a warning, if that is damaged.
      type: raw
fixes:
  description: The fixes that are due now, in the best order. Applying them may make others due.
  returned: success
  type: list
  elements: dict
  contains:
    type:
      description: V(clean), V(mend), V(merge) or V(optimize).
      type: str
    action:
      description: The step, such as V(delete_tag).
      type: str
    id:
      description: The tag or volume to apply it to.
      type: str
    image:
      description: The name of the image that it is about, which may have been deleted, or null.
      type: str
    description:
      description: The step in words.
      type: str
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp). Null if none had to be parsed.
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import Module
from ..module_utils._repository.arguments import REPO_OPTIONS
from ..module_utils._repository.jobs import info


def main() -> None:
    module = Module(
        {**REPO_OPTIONS, "verify": {"type": "bool", "default": True}}, without=("format",), always_parses=False
    )
    module.run(info.run, info.read_options)


if __name__ == "__main__":
    main()
