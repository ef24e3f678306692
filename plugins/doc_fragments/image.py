# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documentation that the modules share."""

from __future__ import annotations

_FORMAT = r"""
  format:
    description:
      - The image's format, in any letter case. One of V(raw), V(qcow2), V(vmdk), V(vhd) (or V(vpc)) or V(vhdx),
        or of V(vdi), V(qed) and V(parallels), which can only be read. It is detected when omitted.
      - Set it for raw disks. A guest can write any format's header to its own disk, and detection may believe it.
        A task that writes fails with C(not_allowed) if the file's name or its data contradict the detected format.
      - A format that is not supported, an archive, a compressed file or a web page is refused, unless you say V(raw).
      - The format that an image records for its backing file always beats detection.
    type: str
"""

_SANDBOX = r"""
  sandbox:
    description:
      - Where images are parsed. There is no unsandboxed mode.
      - V(kvm) is a KVM guest without a kernel. It needs x86-64 and access to C(/dev/kvm).
      - V(seccomp) is a process that may only compute and talk to the module.
      - V(auto) takes V(kvm) if it can. It warns when C(/dev/kvm) exists but cannot be used.
    type: str
    choices: [auto, kvm, seccomp]
    default: auto
  allowed_paths:
    description:
      - The folders and files to which references inside an image (backing files, data files) may lead, after links
        are resolved. A folder includes its subfolders.
      - A relative entry starts at the folder of the image. A block device needs an absolute entry.
      - Files that the task names are always allowed. This option grants reading only.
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
    details: It makes the whole plan, with every refusal, and opens nothing for writing.
  diff_mode:
    description: Shows what has changed, or would change in check mode, when in diff mode.
    support: full
notes:
  - It takes the same locks as qemu, and fails with C(in_use) if a VM or tool has the image open.
  - Files are changed in place, so their owner, mode and labels stay. A file without write permission bits is refused,
    also for root.
"""

    MAKER = r"""
options:
  mode:
    description:
      - The permissions of the image's files, as for M(ansible.builtin.file). Quote octal numbers, as in V("0640").
      - Without it, a new file follows the umask, and one that is replaced passes on its owner, mode, labels,
        flags and extended attributes.
      - A new copy also gives the group or others nothing if they cannot read its source.
    type: raw
  owner:
    description: The user that is to own the image's files.
    type: str
  group:
    description: The group that is to own them.
    type: str
  seuser:
    description: The user part of their SELinux context, or V(_default) for that of the policy.
    type: str
  serole:
    description: The role part of their SELinux context, or V(_default).
    type: str
  setype:
    description: The type part of their SELinux context, or V(_default).
    type: str
  selevel:
    description: The level part of their SELinux context, or V(_default).
    type: str
  attributes:
    description: Their attributes, as for C(chattr). V(+C), for btrfs, takes effect only on a new image.
    type: str
    aliases: [attr]
attributes:
  check_mode:
    description: Can run in check mode and predict its result.
    support: full
    details: It makes the whole plan, with every refusal, and creates no file.
  diff_mode:
    description: Shows what has changed, or would change in check mode, when in diff mode.
    support: full
notes:
  - The image is written under a hidden name, and gets its own only once it is complete and on the disk.
"""

    SEARCH = r"""
options:
  search_paths:
    description:
      - More folders to search for images that depend on a file which the task changes or deletes. The chain's own
        folders and O(allowed_paths) are always searched. Each search takes in two levels of subfolders.
      - A relative entry starts at the folder of the image. An entry may also be a single file or device, or a folder
        of devices such as C(/dev/vg0). One that does not exist fails the task.
      - Images anywhere else cannot be found. Remove the write permission bits of a shared base to protect it.
    type: list
    elements: path
    version_added: 1.1.0
  ignore_unreadable:
    description:
      - Go ahead with a warning if a file that may depend on the image cannot be read, such as for lack of permission.
      - In a task on a domain, this also covers the disks of other domains.
    type: bool
    default: false
"""

    DEPENDENTS = r"""
options:
  ignore_dependents:
    description:
      - Go ahead even if another image would read differently or stop working. That may be an overlay, a descriptor
        that shares a data file, or a hard or symbolic link.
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
      - The folder for the journals of unfinished merges. Give every task that has this option the same one.
      - By default a journal lies beside its base, or in C(/var/lib/hermetic.disk) if the base is a block device. To
        finish a merge of devices from another host, choose a folder that both hosts see.
    type: path
"""

    MOVER = r"""
options:
  progress_file:
    description:
      - A file that is replaced, atomically and a few times a second, by a JSON object with C(phase), and with C(done)
        and C(total) in bytes. It stays after the task, with the phase V(done) or V(failed).
      - Check mode does not write it.
    type: path
  rate_limit:
    description: The most to write in a second, such as V(100M). V(0) means no limit.
    type: raw
  max_cores:
    description:
      - The most processor cores to keep busy with compressing, decompressing and comparing data.
      - By default, these are all that the task may run on, up to 32. Set it on a host whose VMs need them.
    type: int
"""
