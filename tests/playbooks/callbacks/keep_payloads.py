"""Lets playbooks share the zip files that Ansible builds for its modules. Building one takes seconds, in each run.

They also get bytecode, since compiling is most of a small task. Another version of Python ignores that.
"""

import importlib.util
import marshal
import os
import zipfile

from ansible import constants
from ansible.plugins.callback import CallbackBase

_UNCHECKED_HEADER = importlib.util.MAGIC_NUMBER + (1).to_bytes(4, "little") + bytes(8)  # PEP 552
_write = zipfile.ZipFile.writestr


def _write_with_bytecode(archive, member, source):
    _write(archive, member, source)
    name = getattr(member, "filename", member)
    if name.endswith(".py"):
        code = compile(source, name, "exec", dont_inherit=True)
        _write(archive, f"{name}c", _UNCHECKED_HEADER + marshal.dumps(code))


class CallbackModule(CallbackBase):
    CALLBACK_VERSION = 2.0
    CALLBACK_TYPE = "aggregate"
    CALLBACK_NAME = "keep_payloads"
    CALLBACK_NEEDS_ENABLED = False

    def v2_playbook_on_start(self, playbook):
        cache = os.path.join(constants.DEFAULT_LOCAL_TMP, "ansiballz_cache")
        if os.environ.get("ANSIBLE_COLLECTIONS_PATH") and not os.path.lexists(cache):  # Not for an installed copy.
            os.symlink(os.environ["KEPT_PAYLOADS"], cache)
            zipfile.ZipFile.writestr = _write_with_bytecode
