# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The options of each format. A test holds each note that starts with "For FORMAT, C(option)" against the code."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options: {}
notes:
  - The notes below list the options of each format. An unknown option is refused, and so are options that contradict
    each other. Switches also take V(true) and V(false). The collection's C(docs/converting.md) has the same list.
  - For every format, C(preallocation) is V(off) (default), V(falloc) to reserve the space, or V(full) to write zeros.
    A compressed image cannot be preallocated. An overlay can be only if it is qcow2 with C(extended_l2).
  - For every format, C(nocow) is V(off) (default) or V(on), which turns off copy-on-write on btrfs. On other
    filesystems the task warns.
  - For qcow2, C(preallocation) can also be V(metadata), which writes the tables but reserves no space for data.
  - For qcow2, C(cluster_size) is V(64K) (default) or another power of two from V(512) to V(2M).
  - For qcow2, C(compat) is V(1.1) (default) or V(0.10), also written V(v3) and V(v2). Version 0.10 rules out zstd,
    C(extended_l2), C(lazy_refcounts) and any C(refcount_bits) but 16.
  - For qcow2, C(compression_type) is V(zlib) (default) or V(zstd).
  - For qcow2, C(extended_l2) is V(off) (default) or V(on). It needs clusters of 16 KiB or more.
  - For qcow2, C(lazy_refcounts) is V(off) (default) or V(on).
  - For qcow2, C(refcount_bits) is V(16) (default) or another power of two from V(1) to V(64).
  - For vmdk, C(subformat) is V(monolithicSparse) (default), V(twoGbMaxExtentSparse) or V(streamOptimized), or one of
    the flat subformats V(monolithicFlat), V(twoGbMaxExtentFlat) and V(vmfs).
  - For vmdk, C(adapter_type) is V(ide) (default), V(lsilogic), V(buslogic) or V(legacyESX). A VMDK source or backing
    file passes on its own value.
  - For vmdk, C(hwversion) is V(4) (default) or any other number. A VMDK source or backing file passes on its own value.
  - For vmdk, C(compat6) is V(off) (default) or V(on), which means hardware version 6 and rules out C(hwversion).
  - For vmdk, C(toolsversion) is V(2147483647) (default) or any other number. A VMDK source or backing file passes on
    its own value.
  - For vmdk, C(grain_size) is V(64K) (default) or another power of two from V(8K) to V(16M). With streamOptimized the
    most is 64 KiB. Flat subformats do not take it.
  - For vmdk, C(zeroed_grain) is V(off) (default) or V(on). Flat subformats do not take it.
  - For vhd, C(subformat) is V(dynamic) (default) or V(fixed). An image with a backing file is V(differencing).
  - For vhd, C(force_size) is V(on) (default) for the exact size, or V(off) to round the size up to a disk geometry.
  - For vhd, C(block_size) is V(2M) (default) or another power of two from V(4K) to V(64M). Fixed VHDs have no blocks.
  - For vhdx, C(subformat) is V(dynamic) (default) or V(fixed). An image with a backing file is V(differencing).
  - For vhdx, C(block_size) is a power of two from V(1M) to V(256M). The default is 8 MiB for a disk of up to 1 GiB,
    16 MiB up to 100 GiB, 32 MiB up to 32 TiB, and 64 MiB above that.
  - For vhdx, C(log_size) is V(1M) (default) or any whole number of MiB up to V(4095M).
  - For vhdx, C(logical_sector_size) is V(512) (default) or V(4096). A source or backing file passes on its own value.
  - For vhdx, C(block_state_zero) is V(on) to list empty blocks as zeros, or V(off) to list them as not present. A
    fixed, preallocated or differencing VHDX cannot have it on. Any other has it on by default.
"""
