#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: repo_image
short_description: Create, import, clone, copy, grow, convert or delete an image in a repository
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.repo
  - hermetic.disk.repo.writer
  - hermetic.disk.image.search
  - hermetic.disk.repo.named
  - hermetic.disk.source
  - hermetic.disk.formats
description:
  - Makes sure that a repository has an image of this name, and returns the path to give to a VM. The first image
    creates the repository.
  - O(src) and O(parent) only give a new image its first content. An existing image is never overwritten, and keeps any
    setting that the task leaves out.
  - The path of a qcow2 image never changes, as long as it stays qcow2. A path ends in the image's format, so if you
    change the format, the image gets a new path. The task then removes the old path, and warns.
options:
  size:
    description: The size of an empty image, or the size to grow to. An image never shrinks.
    type: raw
  src:
    description:
      - An image file or block device to import, in any supported format. It is copied with its whole chain.
      - It may be compressed or lie in an archive, as for M(hermetic.disk.image_convert).
    type: path
  src_format:
    description: The format of O(src). It is detected when omitted, so set it for a raw disk that a guest has written.
    type: str
  parent:
    description:
      - The image or repository snapshot to clone. The clone starts with its current content, and the two never affect
        each other.
      - A clone usually takes no space at first. It is a full copy if the clone is raw. It is also a full copy if the
        parent is mutable, and is either raw or has the strategy V(performance).
    type: str
  parent_repo:
    description:
      - Another repository that holds O(parent). The image is then a full copy, and the task only reads that repository.
      - An interrupted copy has the state C(broken). This task or M(hermetic.disk.repo_fix) completes it, if the source
        is available.
    type: path
  format:
    description:
      - V(qcow2) or V(raw). The default for a new image is V(qcow2). Changing it converts the image.
      - While a raw image depends on a repository snapshot, it is stored as a qcow2 overlay.
    type: str
  options:
    description:
      - Options of the format, under the names of C(qemu-img create -o). The notes list them. Only those for qcow2 and
        for every format apply here.
      - If an existing image lacks one of these options, the task converts it.
    type: dict
  mutable:
    description:
      - Whether a VM may write to it. The default for a new image is V(true).
      - V(false) takes away the file's write permission, and cannot be undone.
    type: bool
  strategy:
    description:
      - With V(space), the default for a new image, the image shares data with its parents.
      - With V(performance), it gets its own copy of all data. It is C(degraded) until M(hermetic.disk.repo_fix) has
        made that copy.
    type: str
    choices: [space, performance]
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
  - module: hermetic.disk.repo_snapshot
  - module: hermetic.disk.repo_fix
"""

EXAMPLES = r"""
- name: Import a template
  hermetic.disk.repo_image:
    repo: /srv/images
    name: Debian 12
    src: /tmp/debian-12-genericcloud-amd64.qcow2
    mutable: false

- name: Give a VM a disk, whose path is then in web1.image.path
  hermetic.disk.repo_image:
    repo: /srv/images
    name: web1
    parent: Debian 12
    user_data: {owner: shop}
  register: web1

- name: Grow it
  hermetic.disk.repo_image:
    repo: /srv/images
    name: web1
    size: 50G

- name: Copy the template to faster storage
  hermetic.disk.repo_image:
    repo: /nvme/images
    name: Debian 12
    parent: Debian 12
    parent_repo: /srv/images
    mutable: false
    rate_limit: 200M
"""

RETURN = r"""
image:
  description: The image, as M(hermetic.disk.repo_info) lists it. Null when it is absent.
  returned: success
  type: dict
  sample:
    name: web1
    path: /srv/images/disks/6f1ed002ab5595859014ebf0951522d9.qcow2
    format: qcow2
    size: 53687091200
    state: optimized
    created: 1767225600
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp). Null if none had to be parsed.
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import SEARCH_OPTIONS, SOURCE_OPTIONS, Module
from ..module_utils._repository.arguments import NAMED_OPTIONS, PROGRESS_OPTIONS, REPO_OPTIONS
from ..module_utils._repository.jobs import image


def main() -> None:
    module = Module(
        {
            **REPO_OPTIONS,
            **NAMED_OPTIONS,
            "size": {"type": "raw"},
            "src": {"type": "path"},
            "src_format": {"type": "str"},
            "parent": {"type": "str"},
            "parent_repo": {"type": "path"},
            "options": {"type": "dict"},
            "mutable": {"type": "bool"},
            "strategy": {"type": "str", "choices": ["space", "performance"]},
            **PROGRESS_OPTIONS,
            **SEARCH_OPTIONS,
            **SOURCE_OPTIONS,
        },
        mutually_exclusive=[("size", "src", "parent")],
        required_by={"parent_repo": "parent", "src_format": "src"},
        always_parses=False,
    )
    module.run(image.run, image.read_options)


if __name__ == "__main__":
    main()
