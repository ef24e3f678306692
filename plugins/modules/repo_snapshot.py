#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: repo_snapshot
short_description: Take, revert to, delete or prune the repository snapshots of an image
version_added: 1.0.0
author: The hermetic.disk maintainers
extends_documentation_fragment:
  - hermetic.disk.repo
  - hermetic.disk.repo.writer
  - hermetic.disk.image.search
  - hermetic.disk.repo.named
description:
  - A repository snapshot is an immutable image with the content that O(image) has now. Taking one copies no data. It
    stays if you delete its image.
  - Stop the image's VM before you take a repository snapshot or revert to one. The VM may run while you delete them.
  - A qcow2 image keeps its path. A raw image becomes a qcow2 overlay when you take a repository snapshot of it, so give
    its VM the new RV(image.path) and RV(image.format). The task removes the old path, so that no VM can write to the
    repository snapshot.
  - A revert gives the image the content and the size of a repository snapshot. The image keeps its id, path, user data,
    owner and mode, and all its repository snapshots. A revert copies no data, unless the image is a raw file at the
    time.
options:
  image:
    description: The name of the image.
    type: str
    required: true
  name:
    description:
      - The name of the repository snapshot, which can be any text of up to 65,536 bytes. Give either this or O(match).
      - An image and a repository snapshot cannot have the same name.
    required: false
  state:
    description:
      - V(absent) frees the name at once, and harms no other image. M(hermetic.disk.repo_fix) frees the space.
      - V(reverted), since version 1.2.0, takes O(image) back to the repository snapshot. It needs O(discard_data) or
        O(save_as).
    choices: [present, absent, reverted]
  discard_data:
    description: Let a revert discard the image's current content. The task still refuses to lose internal snapshots.
    type: bool
    default: false
    version_added: 1.2.0
  save_as:
    description:
      - Before a revert, save the image's current content as a new repository snapshot of this name.
      - The name must be unused, unless an earlier run of this revert saved it and the image has not been written since.
    type: str
    version_added: 1.2.0
  token:
    description:
      - Any text that identifies this revert, such as a ticket number. If the image has already been reverted to O(name)
        with this token, the task changes nothing. An image remembers its last 64 tokens.
      - Without a token, a second run reverts again if the image has been written since.
      - Releases before 1.2.0 refuse a repository in which an image has a token.
    type: str
    version_added: 1.2.0
  match:
    description:
      - With O(state=absent), give this pattern instead of O(name). The task deletes the matching repository snapshots
        of O(image), except those that O(keep_last) or O(keep_within) keeps.
      - The pattern may contain C(*), C(?) and C([a-z]). Letter case matters.
      - If a repository snapshot is broken or has no recorded time, the task keeps it and warns. It deletes such a one
        only if your rules keep nothing at all.
    type: str
    version_added: 1.2.0
  keep_last:
    description: Keep this many of the newest repository snapshots that match O(match).
    type: int
    version_added: 1.2.0
  keep_within:
    description:
      - Keep the repository snapshots that match O(match) and are younger than this. Give seconds, or a duration such as
        V(12h), V(7d) or V(2w).
    type: raw
    version_added: 1.2.0
  search_paths:
    version_added: 1.2.0
  ignore_unreadable:
    version_added: 1.2.0
  progress_file:
    description:
      - A JSON file in which the task reports its progress. The task replaces it atomically, a few times a second.
      - It has C(phase), and C(done) and C(total) in bytes. C(total) rises as each step starts. Check mode does not
        write it.
    type: path
    version_added: 1.2.0
  rate_limit:
    description: The most to write in a second when a raw image is reverted, such as V(100M). V(0) means no limit.
    type: raw
    version_added: 1.2.0
  max_cores:
    description:
      - The most processor cores to use for compressing, decompressing and comparing data.
      - By default the task uses every core that it may run on, up to 32. Set this on a host whose VMs need the cores.
    type: int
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

- name: Go back once, however often this is run, and keep the failed attempt
  hermetic.disk.repo_snapshot:
    repo: /srv/images
    image: web1
    name: web1 before the upgrade
    state: reverted
    save_as: web1 after the failed upgrade
    token: change 4711

- name: Keep the last three nightly repository snapshots, and all of the last week
  hermetic.disk.repo_snapshot:
    repo: /srv/images
    image: web1
    state: absent
    match: web1 nightly *
    keep_last: 3
    keep_within: 7d

- name: Give up the way back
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
  description: The repository snapshot, in the same form. Null if it is absent, or if the task has O(match).
  returned: success
  type: dict
  sample:
    name: web1 before the upgrade
    mutable: false
    snapshot_of: web1
    created: 1767225600
snapshots:
  description: All repository snapshots that the image has afterwards, in the same form, oldest first.
  returned: success
  type: list
  elements: dict
  version_added: 1.2.0
snapshots_removed:
  description: The names of the repository snapshots that the task has deleted, oldest first.
  returned: success
  type: list
  elements: str
  version_added: 1.2.0
sandbox:
  description: The sandbox that parsed the images, V(kvm) or V(seccomp). Null if none had to be parsed.
  returned: success
  type: str
  sample: kvm
"""

from ..module_utils._host.task.module import SEARCH_OPTIONS, Module
from ..module_utils._repository.arguments import NAMED_OPTIONS, PROGRESS_OPTIONS, REPO_OPTIONS
from ..module_utils._repository.jobs import snapshot, snapshot_options


def main() -> None:
    module = Module(
        {
            **REPO_OPTIONS,
            **NAMED_OPTIONS,
            "image": {"type": "str", "required": True},
            "name": {"type": "str"},
            "state": {"type": "str", "default": "present", "choices": ["present", "absent", "reverted"]},
            "discard_data": {"type": "bool", "default": False},
            "save_as": {"type": "str"},
            "token": {"type": "str", "no_log": False},
            "match": {"type": "str"},
            "keep_last": {"type": "int"},
            "keep_within": {"type": "raw"},
            **PROGRESS_OPTIONS,
            **SEARCH_OPTIONS,
        },
        without=("format",),
        always_parses=False,
    )
    module.run(snapshot.run, snapshot_options.read_options)


if __name__ == "__main__":
    main()
