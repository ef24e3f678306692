# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documentation that the modules share."""

from __future__ import annotations

_FORMAT = r"""
  format:
    description:
      - The image's format, in any letter case. If you leave it out, the task detects it.
      - The formats are V(raw), V(qcow2), V(vmdk), V(vhd) (also called V(vpc)) and V(vhdx). V(vdi), V(qed) and
        V(parallels) can only be read.
      - Always set it for a raw disk, because a guest can write any format's header to its own disk. A task that writes
        fails with C(not_allowed) if the file's name or data contradict the detected format.
      - Unless you set V(raw), the task refuses a file in an unsupported format, and a web page. It also refuses an
        archive or a compressed file, except as the source of M(hermetic.disk.image_convert).
      - For a backing file, the task uses the format that the overlay records, if there is one.
    type: str
"""

_SANDBOX = r"""
  sandbox:
    description:
      - The sandbox in which images are parsed. There is no way to run without one.
      - V(kvm) is a KVM guest without a kernel. It needs x86-64 and access to C(/dev/kvm).
      - V(seccomp) is a process that may only compute and talk to the module.
      - V(auto) uses V(kvm) if it can. It warns if C(/dev/kvm) exists but cannot be used.
    type: str
    choices: [auto, kvm, seccomp]
    default: auto
  allowed_paths:
    description:
      - The folders and files in which an image's backing files and data files may be. Symbolic links are resolved
        first. A folder includes its subfolders.
      - A relative entry starts at the folder of the image. Your list replaces the default, so keep V(.) in it. A block
        device needs an absolute entry.
      - Files that the task names are always allowed. This option permits only reading.
    type: list
    elements: path
    default: ["."]
requirements:
  - Linux with Python 3.9 or later
  - cffi
  - construct
  - libseccomp
  - libzstd, for images compressed with zstd
  - libdeflate and ISA-L, optionally, which make zlib images and streamOptimized VMDKs faster
notes:
  - The role R(hermetic.disk.host_setup,ansible_collections.hermetic.disk.host_setup_role) installs the requirements.
  - A failure has an C(error_code) beside its message. The collection's C(docs/errors.md) lists the codes.
"""


class ModuleDocFragment:
    DOCUMENTATION = "options:" + _FORMAT + _SANDBOX

    # For a module whose formats come from libvirt.
    SANDBOXED = "options:" + _SANDBOX

    READER = r"""
options: {}
attributes:
  check_mode:
    description: Can run in check mode and predict its result.
    support: full
    details: It never changes anything.
  diff_mode:
    description: Shows what has changed, or would change in check mode, when in diff mode.
    support: N/A
    details: It never changes anything.
"""

    WRITER = r"""
options: {}
attributes:
  check_mode:
    description: Can run in check mode and predict its result.
    support: full
    details: It makes the whole plan, and refuses what a real run would. It opens nothing for writing.
  diff_mode:
    description: Shows what has changed, or would change in check mode, when in diff mode.
    support: full
notes:
  - The task takes the same locks as qemu, and fails with C(in_use) if a VM or tool has the image open.
  - Files are changed in place, so their owner, mode and labels stay. A file without write permission bits is refused,
    also for root.
"""

    MAKER = r"""
options:
  mode:
    description:
      - The permissions of the image's files, as for M(ansible.builtin.file). Quote octal numbers, as in V("0640").
      - Without this option, a new file follows the umask. But the group of a copy gets no access unless it can read the
        source, and the same goes for other users.
      - A file that replaces another one gets its owner, mode, labels, flags and extended attributes.
    type: raw
  owner:
    description: The user that is to own the image's files.
    type: str
  group:
    description: The group that is to own the image's files.
    type: str
  seuser:
    description: The user part of the files' SELinux context, or V(_default) for that of the policy.
    type: str
  serole:
    description: The role part of the files' SELinux context, or V(_default).
    type: str
  setype:
    description: The type part of the files' SELinux context, or V(_default).
    type: str
  selevel:
    description: The level part of the files' SELinux context, or V(_default).
    type: str
  attributes:
    description: The files' attributes, as for C(chattr). V(+C), for btrfs, takes effect only on a new image.
    type: str
    aliases: [attr]
attributes:
  check_mode:
    description: Can run in check mode and predict its result.
    support: full
    details: It makes the whole plan, and refuses what a real run would. It creates no file.
  diff_mode:
    description: Shows what has changed, or would change in check mode, when in diff mode.
    support: full
notes:
  - The image is written under a hidden name. It gets its real name only once it is complete and synced.
"""

    SEARCH = r"""
options:
  search_paths:
    description:
      - More folders to search for images that depend on a file which the task changes or deletes.
      - The task always searches the chain's own folders and O(allowed_paths). Every search includes two levels of
        subfolders.
      - A relative entry starts at the folder of the image. An entry may also be a single file or device, or a folder of
        devices such as C(/dev/vg0). The task fails if an entry does not exist.
      - The task cannot find images anywhere else. To protect a shared template, remove its write permission bits.
    type: list
    elements: path
    version_added: 1.1.0
  ignore_unreadable:
    description:
      - The task fails if it cannot read a file that might depend on the image, as for lack of permission. With this
        option, it warns and goes ahead.
      - In a task on a domain, this also applies to the disks of other domains.
    type: bool
    default: false
"""

    DEPENDENTS = r"""
options:
  ignore_dependents:
    description:
      - Go ahead even if a dependent would read differently or stop working. A dependent is an overlay, another image
        that uses the same data file, or a hard or symbolic link.
    type: bool
    default: false
"""

    GUARDS = r"""
options:
  ignore_snapshots:
    description:
      - Go ahead even if an internal snapshot of a layer above the base would read differently or be deleted.
      - The base's own snapshots are never affected.
    type: bool
    default: false
"""

    STATE = r"""
options:
  state_dir:
    description:
      - The folder for the journals of unfinished merges. If you set it, give every task the same value.
      - By default, a journal is in the folder of its base. If the base is a block device, it is in
        C(/var/lib/hermetic.disk). To let another host finish a merge of devices, choose a folder that both hosts see.
    type: path
"""

    MOVER = r"""
options:
  progress_file:
    description:
      - A JSON file in which the task reports its progress. The task replaces it atomically, a few times a second.
      - It has C(phase), and C(done) and C(total) in bytes. It stays after the task, with the phase V(done) or
        V(failed). Check mode does not write it.
    type: path
  rate_limit:
    description: The most bytes to write per second, such as V(100M). V(0) means no limit.
    type: raw
  max_cores:
    description:
      - The most processor cores to use for compressing, decompressing and comparing data.
      - By default the task uses every core that it may run on, up to 32. Set this on a host whose VMs need the cores.
    type: int
"""
