# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documentation that the repository's modules share."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  repo:
    description: The repository's folder. Several hosts may share it, if the filesystem supports byte-range locks.
    type: path
    required: true
  sandbox:
    description:
      - The sandbox in which images are parsed. There is no way to run without one.
      - V(kvm) is a KVM guest without a kernel, and V(seccomp) is a confined process. V(auto) uses V(kvm) if it can.
    type: str
    choices: [auto, kvm, seccomp]
    default: auto
  allowed_paths:
    description:
      - The folders and files in which the backing files and data files of an imported image may be. A relative entry
        starts at the folder of that image.
      - This option does not apply to the repository's own files, which may refer only to each other.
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
  - The task may be killed at any point. To clean up afterwards, run it again or run M(hermetic.disk.repo_fix).
"""

    NAMED = r"""
options:
  name:
    description:
      - The name, which can be any text of up to 65,536 bytes. It never becomes part of a path.
      - An image and a repository snapshot cannot have the same name.
    type: str
    required: true
  state:
    description: V(absent) frees the name at once, and harms no other image. M(hermetic.disk.repo_fix) frees the space.
    type: str
    choices: [present, absent]
    default: present
  user_data:
    description: Any value of your own to store with it, of up to 65,536 bytes as JSON. It replaces the previous value.
    type: raw
  lock_timeout:
    description:
      - How many seconds to wait for another task that is working on the same image. The task never waits for a VM.
    type: int
    default: 60
"""
