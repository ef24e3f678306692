"""Continue this interpreter inside a KVM guest that has no kernel, and stand in for that kernel."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import NoReturn

from ..._protocol.libc import address_of, checked, libc
from ..._protocol.native import ffi
from ..limits import EXIT_CRASHED
from ..seccomp import Filter
from .cpu import KVM_RUN, Cpu
from .memory import Memory
from .syscalls import SystemCalls

SYS_ARCH_PRCTL = 158
ARCH_GET_FS = 0x1003


def run(job: Callable[[], None], system_calls: Filter) -> NoReturn:
    """Run `job` in the guest and exit with it. Raises OSError, before `job` starts, if KVM cannot be used.

    The copy of the interpreter is taken inside a C call, so the GIL is free in it. The guest starts in a cffi
    callback, which takes the GIL as if that C call had called back.
    """
    function = ffi.callback("entry_point", job)
    thread_pointer = ffi.new("unsigned long[1]")
    checked(libc.syscall(SYS_ARCH_PRCTL, ffi.cast("long", ARCH_GET_FS), thread_pointer))
    memory = Memory()
    cpu = Cpu(memory, address_of(function), thread_pointer[0])
    kernel = SystemCalls(memory)
    system_calls.enforce([("madvise", ()), ("ioctl", (cpu.fd, KVM_RUN))])
    registers = cpu.registers
    try:
        while cpu.run():
            answer = kernel.answer(registers.rax, registers.rdi, registers.rsi, registers.rdx, registers.r10)
            registers.rax = answer % (1 << 64)
    finally:
        os._exit(EXIT_CRASHED)
