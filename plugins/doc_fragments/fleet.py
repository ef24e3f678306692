# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documentation that disk_merge and disk_resize share."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  path:
    description:
      - The image file or block device that a VM uses. With this option, the task neither asks nor updates libvirt.
    type: path
  domain:
    description:
      - The name or UUID of a libvirt domain. Give either this or O(path).
      - Paths and formats come from the domain's XML. Files that the XML names need no entry in O(allowed_paths).
    type: str
  uri:
    description:
      - The connection to libvirt on the managed host, such as V(qemu:///system). The default is that of C(virsh).
      - A URI that leads to another host is refused.
    type: str
  if_running:
    description:
      - What to do if the domain is running or paused.
      - V(skip) reports the domain and leaves it alone.
      - V(live) works under the running or paused guest, through libvirt. It never shrinks a disk.
      - V(restart) asks a running guest to shut down if there is work to do. It starts the domain afterwards, even after
        a failure. If the task is interrupted, the next run starts the domain.
      - With any value, the task skips a domain that is transient, or that runs on other disks than its definition
        names. It also skips one with a backup, a migration or someone else's block job under way.
    type: str
    choices: [skip, restart, live]
    default: skip
  if_saved:
    description:
      - What to do if the domain has a managed saved state.
      - V(skip) leaves it alone. V(restart) wakes it and shuts it down cleanly first. It is running afterwards.
    type: str
    choices: [skip, restart]
    default: skip
  shutdown_timeout:
    description: How many seconds to wait for a shutdown before failing with C(in_use). A domain is never forced off.
    type: int
    default: 300
  lvm_extend:
    description:
      - Extend a logical volume that is too small, instead of failing with C(no_space).
      - For any format but qcow2, the new extents are zeroed before they are added to the volume.
    type: bool
    default: true
requirements:
  - virsh, for domains
  - lvm, for logical volumes
"""
