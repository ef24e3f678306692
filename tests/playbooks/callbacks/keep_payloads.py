"""Lets playbooks share the zip files that Ansible builds for its modules. Building one takes seconds, in each run."""

import os

from ansible import constants
from ansible.plugins.callback import CallbackBase


class CallbackModule(CallbackBase):
    CALLBACK_VERSION = 2.0
    CALLBACK_TYPE = "aggregate"
    CALLBACK_NAME = "keep_payloads"
    CALLBACK_NEEDS_ENABLED = False

    def v2_playbook_on_start(self, playbook):
        cache = os.path.join(constants.DEFAULT_LOCAL_TMP, "ansiballz_cache")
        if os.environ.get("ANSIBLE_COLLECTIONS_PATH") and not os.path.lexists(cache):  # Not for an installed copy.
            os.symlink(os.environ["KEPT_PAYLOADS"], cache)
