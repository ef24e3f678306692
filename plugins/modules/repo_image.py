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
  - Makes sure that a repository has an image of this name, and returns the path to give a VM. The repository is made
    with its first image.
  - O(src) and O(parent) only say what a new image starts from. An image that exists is never overwritten, and keeps
    whatever the task leaves out.
  - The path of a qcow2 image never changes. Any path ends in the format of the file behind it, so a change of format
    gives a new path, with a warning, and takes the old one away.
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
      - The image or snapshot to clone. The clone starts with its present content, and the two never affect each other.
      - A clone takes no space at first. It is a full copy if it is raw, or if its parent is mutable and either raw or
        stored for V(performance).
    type: str
  parent_repo:
    description:
      - Another repository that holds O(parent). The image is then a full copy, and that repository is only read.
      - An interrupted copy is C(broken). This task or M(hermetic.disk.repo_fix) completes it once its source is there.
    type: path
  format:
    description:
      - V(qcow2), which is the default for a new image, or V(raw). Changing it converts the image.
      - A raw image is a qcow2 overlay for as long as it rests on a snapshot.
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
      - V(space), the default for a new image, shares data with its parents.
      - With V(performance), an image that rests on a parent is C(degraded) until M(hermetic.disk.repo_fix) frees it.
    type: str
    choices: [space, performance]
  progress_file:
    description:
      - A file that is replaced, atomically and a few times a second, by a JSON object with C(phase), and with C(done)
        and C(total) in bytes. C(total) rises as each step starts. Check mode does not write it.
    type: path
  rate_limit:
    description: The most to write in a second, such as V(100M). V(0) means no limit.
    type: raw
  max_cores:
    description:
      - The most processor cores to keep busy with compressing, decompressing and comparing data.
      - By default, these are all that the task may run on, up to 32. Set it on a host whose VMs need them.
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
