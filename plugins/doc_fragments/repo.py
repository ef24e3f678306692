# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documentation that the repository's modules share."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  repo:
    description: The repository's folder. Several hosts may share it, on a filesystem that carries byte-range locks.
    type: path
    required: true
  sandbox:
    description:
      - Where images are parsed. There is no unsandboxed mode.
      - V(kvm) is a KVM guest without a kernel, and V(seccomp) a confined process. V(auto) takes V(kvm) if it can.
    type: str
    choices: [auto, kvm, seccomp]
    default: auto
  allowed_paths:
    description:
      - Where references inside an image that is being imported may lead. A relative entry starts at its folder.
      - It never widens what a repository's own volumes may refer to, which is only each other.
    type: list
    elements: path
    default: ["."]
requirements:
  - Linux with Python 3.9 or later
  - cffi
  - construct
  - libseccomp
notes:
  - The collection's C(docs/repository.md) describes the model and the stored format.
  - A failure has an C(error_code) beside its message. The collection's C(docs/errors.md) lists the codes.
"""

    WRITER = r"""
options: {}
attributes:
  check_mode:
    description: Can run in check mode and predict its result.
    support: full
    details: It writes nothing, and takes none of the repository's locks. What it would create has no id, path or time.
  diff_mode:
    description: Shows what has changed, or would change in check mode, when in diff mode.
    support: full
notes:
  - An image that a VM or tool has open is never touched.
  - The task may be killed at any point. Running it again, or M(hermetic.disk.repo_fix), deals with what is left.
"""

    NAMED = r"""
options:
  name:
    description:
      - Any text of up to 65,536 bytes. It is data, and never becomes part of a path.
      - The images and snapshots of a repository share one set of names.
    type: str
    required: true
  state:
    description: V(absent) frees the name at once, and harms no other image. M(hermetic.disk.repo_fix) frees the space.
    type: str
    choices: [present, absent]
    default: present
  user_data:
    description: Any value to keep with it, of up to 65,536 bytes as JSON. It replaces the previous one.
    type: raw
  lock_timeout:
    description: The seconds to wait for another task that is at work on the same image. A VM is never waited for.
    type: int
    default: 60
"""
