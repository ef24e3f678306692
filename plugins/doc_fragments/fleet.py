# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documentation that disk_merge and disk_resize share."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  path:
    description: The image file or block device that a VM uses. libvirt is neither asked nor told.
    type: path
  domain:
    description:
      - Instead of O(path), the name or UUID of a libvirt domain. Paths and formats then come from its XML.
      - Files that the XML names need no entry in O(allowed_paths).
    type: str
  uri:
    description:
      - The connection to libvirt on the managed host, such as V(qemu:///system). By default, that of C(virsh).
      - One that leads to another host is refused.
    type: str
  if_running:
    description:
      - V(skip) reports a running or paused domain and leaves it alone. Transient domains are always skipped.
      - V(live) works under the running or paused guest, through libvirt. It never shrinks a disk.
      - V(restart) asks a running one to shut down if there is work to do, and starts it afterwards, also after a
        failure. If the task is interrupted, the next run starts it.
      - A domain is skipped all the same while it runs on other disks than it is defined with, or while a backup, a
        migration or someone else's block job is under way.
    type: str
    choices: [skip, restart, live]
    default: skip
  if_saved:
    description:
      - The same for a domain with a managed saved state.
      - V(restart) wakes it first, so that it shuts down cleanly. It ends up running.
    type: str
    choices: [skip, restart]
    default: skip
  shutdown_timeout:
    description: The seconds to wait for a shutdown before failing with C(in_use). A domain is never forced off.
    type: int
    default: 300
  lvm_extend:
    description:
      - Extend a logical volume that is too small, instead of failing with C(no_space).
      - For any format but qcow2, the new extents are zeroed before they join the volume.
    type: bool
    default: true
requirements:
  - virsh, for domains
  - lvm, for logical volumes
"""
