"""Turn entry.s and native.h into Python files, since only those reach a managed host.

`--check` writes nothing and fails if a committed file differs from its source.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import subprocess
import sys
import tempfile
from pathlib import Path

import cffi

HERE = Path(__file__).resolve().parent
MODULE_UTILS = HERE.parent / "plugins" / "module_utils"
BINUTILS = "x86_64-linux-gnu-"


def banner(source: str) -> str:
    return (
        f'"""Generated from guest/{source} by `make guest`. Do not edit."""\n\nfrom __future__ import annotations\n\n'
    )


def machine_code(scratch: Path) -> str:
    linkable, flat = scratch / "entry.o", scratch / "entry.bin"
    subprocess.run([BINUTILS + "as", "--64", "-o", linkable, HERE / "entry.s"], check=True)
    subprocess.run([BINUTILS + "objcopy", "-O", "binary", "-j", ".text", linkable, flat], check=True)
    symbols = subprocess.check_output([BINUTILS + "nm", "--extern-only", linkable], text=True)
    lines = [f'CODE = bytes.fromhex("{flat.read_bytes().hex()}")']
    lines += [f"{name.upper()} = {int(offset, 16)}" for offset, _, name in map(str.split, symbols.splitlines())]
    return banner("entry.s") + "\n".join(lines) + "\n"


def declarations(scratch: Path) -> str:
    """cffi's out-of-line ABI mode: the managed host then needs no C parser, which saves 50 ms a process."""
    builder = cffi.FFI()
    builder.cdef((HERE / "native.h").read_text())
    builder.set_source("native", None)
    with contextlib.redirect_stdout(io.StringIO()):
        builder.emit_python_code(str(scratch / "native.py"))
    code = (scratch / "native.py").read_text()
    body = code[code.index("import _cffi_backend") :].replace("\nffi = ", "\nffi: Any = ")
    return banner("native.h") + "from typing import Any\n\n" + body


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    check = parser.parse_args().check
    with tempfile.TemporaryDirectory() as scratch:
        outputs = {
            MODULE_UTILS / "_sandbox" / "kvm" / "entry.py": machine_code(Path(scratch)),
            MODULE_UTILS / "_protocol" / "native.py": declarations(Path(scratch)),
        }
    stale = [path for path, text in outputs.items() if not path.exists() or path.read_text() != text]
    for path in stale:
        if check:
            print(f"{path} differs from its source. Run `make guest`.", file=sys.stderr)
        else:
            path.write_text(outputs[path])
    return int(check and bool(stale))


if __name__ == "__main__":
    sys.exit(main())
