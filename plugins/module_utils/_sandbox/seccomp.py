"""Limit this process to computing and to talking on its socket."""

from __future__ import annotations

import errno
from collections.abc import Iterable

from .._protocol.errors import MissingLibraryError
from .._protocol.libc import checked, libc
from .._protocol.native import ffi
from .limits import SOCKET

Rule = tuple[str, tuple[int, ...]]
"""A system call that is allowed when its first arguments have these values."""

SCMP_ACT_ALLOW = 0x7FFF0000
SCMP_ACT_ERRNO = 0x00050000
SCMP_CMP_EQ = 4
PR_SET_DUMPABLE = 4

_MEMORY = ("brk", "mmap", "mmap2", "mremap", "munmap")
_RUNTIME = ("clock_gettime", "exit_group", "futex", "getrandom", "restart_syscall", "rt_sigreturn")
_BASIC_RULES: list[Rule] = [("read", (SOCKET,)), ("write", (SOCKET,)), *((name, ()) for name in _MEMORY + _RUNTIME)]


class Filter:
    """Made early, while the library can still be loaded, and enforced last."""

    def __init__(self) -> None:
        try:
            self._library = ffi.dlopen("libseccomp.so.2")
        except OSError:
            raise MissingLibraryError("libseccomp") from None

    def enforce(self, more_rules: Iterable[Rule] = ()) -> None:
        """From now on, any other system call fails with EPERM."""
        context = self._library.seccomp_init(SCMP_ACT_ERRNO | errno.EPERM)
        if not context:
            raise OSError(errno.ENOSYS, "libseccomp cannot make a filter")
        for name, values in (*_BASIC_RULES, *more_rules):
            # A call that this architecture lacks resolves to a placeholder, which libseccomp leaves out.
            number = self._library.seccomp_syscall_resolve_name(name.encode())
            tests = ffi.new("struct scmp_arg_cmp[]", [(i, SCMP_CMP_EQ, value, 0) for i, value in enumerate(values)])
            if status := self._library.seccomp_rule_add_array(context, SCMP_ACT_ALLOW, number, len(values), tests):
                raise OSError(-status, f"libseccomp refuses a rule for {name}")
        checked(libc.prctl(PR_SET_DUMPABLE, ffi.cast("long", 0)))  # A core dump would hold a tenant's data.
        if status := self._library.seccomp_load(context):
            raise OSError(-status, "the kernel refuses the seccomp filter")
