"""One virtual CPU, started in 64-bit user mode. Names follow Linux's Documentation/virt/kvm/api.rst."""

from __future__ import annotations

import errno
import os

from ..._protocol.libc import checked, libc
from ..._protocol.native import ffi
from . import entry
from .memory import CODE_ADDRESS, Memory, map_memory

KVM_CREATE_VM = 0xAE01
KVM_CHECK_EXTENSION = 0xAE03
KVM_GET_VCPU_MMAP_SIZE = 0xAE04
KVM_GET_SUPPORTED_CPUID = 0xC008AE05
KVM_CREATE_VCPU = 0xAE41
KVM_SET_USER_MEMORY_REGION = 0x4020AE46
KVM_RUN = 0xAE80
KVM_GET_SREGS = 0x8138AE83
KVM_SET_SREGS = 0x4138AE84
KVM_SET_MSRS = 0x4008AE89
KVM_SET_CPUID2 = 0x4008AE90
KVM_SET_XCRS = 0x4188AEA7
KVM_EXIT_MMIO = 6
KVM_CAP_SYNC_REGS = 74
KVM_SYNC_X86_REGS = 1

CR0_PE, CR0_MP, CR0_ET, CR0_NE, CR0_WP, CR0_PG = (1 << bit for bit in (0, 1, 4, 5, 16, 31))
CR4_PAE, CR4_OSFXSR, CR4_OSXMMEXCPT, CR4_OSXSAVE = (1 << bit for bit in (5, 9, 10, 18))
EFER_SCE, EFER_LME, EFER_LMA, EFER_NXE = (1 << bit for bit in (0, 8, 10, 11))
RFLAGS_RESERVED = 1 << 1
MSR_STAR, MSR_LSTAR = 0xC0000081, 0xC0000082
CPUID_XSAVE_LEAF = 0xD
XCR0_UP_TO_AVX512 = 0xE7

# Linux's own selectors, which PVM expects.
KERNEL_CS, USER32_CS, USER_DS, USER_CS = 0x10, 0x23, 0x2B, 0x33
_SEGMENT = {"limit": 0xFFFFFFFF, "present": 1, "dpl": 3, "s": 1, "g": 1}
_CODE_SEGMENT = {**_SEGMENT, "selector": USER_CS, "type": 0b1011, "l": 1}
_DATA_SEGMENT = {**_SEGMENT, "selector": USER_DS, "type": 0b0011, "db": 1}


class Cpu:
    """Its descriptor keeps the VM alive, so those of /dev/kvm and of the VM are closed."""

    def __init__(self, memory: Memory, function: int, thread_pointer: int) -> None:
        self._doorbell = memory.doorbell
        kvm = os.open("/dev/kvm", os.O_RDWR)
        if not _ioctl(kvm, KVM_CHECK_EXTENSION, ffi.cast("long", KVM_CAP_SYNC_REGS)) & KVM_SYNC_X86_REGS:
            raise OSError(errno.ENOSYS, "this kernel is too old: its KVM lacks KVM_CAP_SYNC_REGS")
        machine = _ioctl(kvm, KVM_CREATE_VM)
        for number, slot in enumerate((memory.ram, memory.heap)):
            region = ffi.new("struct kvm_userspace_memory_region *", (number, 0, *slot))
            _ioctl(machine, KVM_SET_USER_MEMORY_REGION, region)
        self.fd = _ioctl(machine, KVM_CREATE_VCPU)
        self._state = ffi.cast("struct kvm_run *", map_memory(_ioctl(kvm, KVM_GET_VCPU_MMAP_SIZE), self.fd))
        has_xsave = self._offer_host_features(kvm)
        os.close(machine)
        os.close(kvm)
        self._enter_long_mode(memory.page_table, thread_pointer, has_xsave)
        self._route_system_calls()
        start = {"rip": CODE_ADDRESS + entry.START, "rax": function, "rsp": memory.stack_top, "rflags": RFLAGS_RESERVED}
        self._state.regs = start
        self._state.kvm_valid_regs = KVM_SYNC_X86_REGS
        self.registers = self._state.regs
        """In memory that KVM shares, which saves two of three calls for each exit."""

    def run(self) -> bool:
        """Run from `registers` to the next system call. False if the guest stopped for any other reason.

        The guest has no exception handlers, so every fault stops it.
        """
        self._state.kvm_dirty_regs = KVM_SYNC_X86_REGS
        _ioctl(self.fd, KVM_RUN)
        return bool(self._state.exit_reason == KVM_EXIT_MMIO and self._state.mmio_address == self._doorbell)

    def _offer_host_features(self, kvm: int) -> bool:
        """The C library has already picked its routines for the host's vector units, so the guest needs them too."""
        cpuid = ffi.new("struct kvm_cpuid2 *")
        cpuid.nent = len(cpuid.entries)
        _ioctl(kvm, KVM_GET_SUPPORTED_CPUID, cpuid)
        _ioctl(self.fd, KVM_SET_CPUID2, cpuid)
        for leaf in cpuid.entries[0 : cpuid.nent]:
            if (leaf.function, leaf.index) == (CPUID_XSAVE_LEAF, 0) and leaf.eax:
                xcrs = ffi.new("struct kvm_xcrs *", {"nr_xcrs": 1, "xcrs": [{"value": leaf.eax & XCR0_UP_TO_AVX512}]})
                _ioctl(self.fd, KVM_SET_XCRS, xcrs)
                return True
        return False

    def _enter_long_mode(self, page_table: int, thread_pointer: int, has_xsave: bool) -> None:
        special = ffi.new("struct kvm_sregs *")
        _ioctl(self.fd, KVM_GET_SREGS, special)
        special.cs = ffi.new("struct kvm_segment *", _CODE_SEGMENT)[0]
        for name in ("ds", "es", "fs", "gs", "ss"):
            setattr(special, name, ffi.new("struct kvm_segment *", _DATA_SEGMENT)[0])
        special.fs.base = thread_pointer
        special.idt.limit = 0
        special.cr0 = CR0_PE | CR0_MP | CR0_ET | CR0_NE | CR0_WP | CR0_PG
        special.cr3 = page_table
        special.cr4 = CR4_PAE | CR4_OSFXSR | CR4_OSXMMEXCPT | (CR4_OSXSAVE if has_xsave else 0)
        special.efer = EFER_SCE | EFER_LME | EFER_LMA | EFER_NXE
        _ioctl(self.fd, KVM_SET_SREGS, special)

    def _route_system_calls(self) -> None:
        entries = [(MSR_STAR, 0, USER32_CS << 48 | KERNEL_CS << 32), (MSR_LSTAR, 0, CODE_ADDRESS + entry.SYSTEM_CALL)]
        if _ioctl(self.fd, KVM_SET_MSRS, ffi.new("struct kvm_msrs *", (len(entries), 0, entries))) != len(entries):
            raise OSError(errno.EINVAL, "KVM refuses the system call entry")


def _ioctl(fd: int, request: int, argument: object = ffi.NULL) -> int:
    while True:
        try:
            return checked(libc.ioctl(fd, request, argument))
        except InterruptedError:
            continue
