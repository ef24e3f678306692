# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations


class ModuleDocFragment:
    """The options of modules that copy an image from elsewhere."""

    DOCUMENTATION = r"""
options:
  member:
    description:
      - The disk to take from an OVA, a tar archive or an OVF folder, by its file name or by its number from 1.
      - It is needed only if there are several, and the refusal then lists them. A compressed file has the member V(1).
    type: raw
    version_added: 1.2.0
  checksum:
    description:
      - The checksum of the source file as it lies, such as V(sha256:9f86d0...). A mismatch fails with C(corrupt).
      - The algorithms are V(md5), V(sha1), V(sha224), V(sha256), V(sha384) and V(sha512).
    type: str
    version_added: 1.2.0
  untrusted:
    description:
      - Require that the source has the format that the task states, stands alone, is sound and uses no unknown feature.
      - Otherwise the task fails with C(not_allowed), and C(failed_checks) names every check that it has failed.
    type: bool
    default: false
    version_added: 1.2.0
  max_size:
    description:
      - The largest disk to accept, such as V(200G). A larger one fails the check C(max_size), with C(not_allowed).
      - It also sets how far a compressed file may unpack, which is otherwise 4 GiB plus 2,000 times its length.
    type: raw
    version_added: 1.2.0
"""
