# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations


class ModuleDocFragment:
    """The options of modules that copy an image from elsewhere."""

    DOCUMENTATION = r"""
options:
  member:
    description:
      - The disk to take from an OVA, a tar archive or an OVF folder. Give its file name, or its number counting from 1.
      - If there are several disks and you leave this out, the task fails and lists them. The disk in a compressed file
        is member V(1).
    type: raw
    version_added: 1.2.0
  checksum:
    description:
      - The checksum of the source file before it is unpacked, such as V(sha256:9f86d0...). A mismatch fails with
        C(corrupt).
      - The algorithms are V(md5), V(sha1), V(sha224), V(sha256), V(sha384) and V(sha512).
    type: str
    version_added: 1.2.0
  untrusted:
    description:
      - Check a source that comes from a stranger. It must be in the format that the task states, refer to no other
        file, be undamaged, and use no unknown feature.
      - Otherwise the task fails with C(not_allowed), and C(failed_checks) names every check that failed.
    type: bool
    default: false
    version_added: 1.2.0
  max_size:
    description:
      - The largest disk to accept, such as V(200G). A larger one fails the check C(max_size), with C(not_allowed).
      - This also limits the unpacked length of a compressed file. Without it, that limit is 2,000 times the file's
        length, plus 4 GiB (1 GiB for bzip2).
    type: raw
    version_added: 1.2.0
"""
