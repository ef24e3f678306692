#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: repo_snapshot
short_description: Take or delete a snapshot of an image in a repository
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.repo
  - hermetic.disk.repo.writer
  - hermetic.disk.repo.named
description:
  - A snapshot is an immutable image with the content that O(image) has now. No data is copied. To go back to it, give
    it to M(hermetic.disk.repo_image) as the C(parent) of a new image.
  - The image's VM must be stopped to take a snapshot, and may run while one is deleted. A snapshot outlives its image.
  - A qcow2 image keeps its path. A raw image becomes a qcow2 overlay, so its VM needs the new RV(image.path) and
    RV(image.format). The old path is taken away, and never leads to the snapshot.
options:
  image:
    description: The name of the image.
    type: str
    required: true
seealso:
  - module: hermetic.disk.repo_image
  - module: hermetic.disk.repo_fix
"""

EXAMPLES = r"""
- name: Keep a way back
  hermetic.disk.repo_snapshot:
    repo: /srv/images
    image: web1
    name: web1 before the upgrade

- name: Give it up
  hermetic.disk.repo_snapshot:
    repo: /srv/images
    image: web1
    name: web1 before the upgrade
    state: absent
"""

RETURN = r"""
image:
  description: The image, as M(hermetic.disk.repo_info) lists it. Null if it has been deleted.
  returned: success
  type: dict
  contains:
    path:
      description: What its VM must open from now on.
      type: str
      sample: /srv/images/disks/6f1ed002ab5595859014ebf0951522d9.qcow2
    format:
      description: The format to open it as.
      type: str
      sample: qcow2
snapshot:
  description: The snapshot, in the same form. Null when it is absent.
  returned: success
  type: dict
  sample:
    name: web1 before the upgrade
    mutable: false
    snapshot_of: web1
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp). Null if none had to be parsed.
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import Module
from ..module_utils._repository.arguments import NAMED_OPTIONS, REPO_OPTIONS
from ..module_utils._repository.jobs import snapshot


def main() -> None:
    module = Module(
        {**REPO_OPTIONS, **NAMED_OPTIONS, "image": {"type": "str", "required": True}},
        without=("format",),
        always_parses=False,
    )
    module.run(snapshot.run, snapshot.read_options)


if __name__ == "__main__":
    main()
