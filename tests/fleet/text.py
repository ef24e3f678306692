"""Names that a shell, a template, an option parser or XML would take for something else."""

import json

HARD = "-a b, 'c' \"d\" {{ 6 * 7 }} $(id) <&> диск 磁盘"


def unsafe(value):
    """As YAML that Ansible does not take for a template."""
    return "!unsafe " + json.dumps(str(value), ensure_ascii=False)


def failure_of(output):
    """The message with which a role has failed the play."""
    return json.JSONDecoder().raw_decode(output.stdout.rpartition("FAILED! => ")[2])[0]["msg"]
