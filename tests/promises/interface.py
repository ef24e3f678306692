"""A checkout's public interface, as lines of text. To record a release: python -m promises.interface CHECKOUT"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import yaml
from fleet.hypervisor import Hypervisor
from support.qemu import K, Qemu
from support.runners import MODULES, ModuleRunner

RECORD = Path(__file__).with_name("released.json")

_DECLARATIONS = f"""
import importlib, json, sys
from unittest import mock
from ansible.module_utils.basic import AnsibleModule

found = {{}}
for name in sys.argv[1:]:
    module = importlib.import_module("{MODULES}." + name)
    with mock.patch.object(AnsibleModule, "__init__", side_effect=KeyboardInterrupt) as declared:
        try:
            module.main()
        except KeyboardInterrupt:
            found[name] = {{**declared.call_args.kwargs, "returns": module.RETURN}}
print(json.dumps(found))
"""
_CONSTRAINTS = ("mutually_exclusive", "required_one_of", "required_together", "required_if", "required_by")


class Interface(NamedTuple):
    """A release may add `offers`, and may drop `demands`."""

    offers: set
    demands: set


def declared_by(root):
    offers, demands = set(), set()

    def add_options(owner, options):
        for name, option in options.items():
            label = f"{owner}.{name}"
            offers.add(f"option {label} is {option.get('type', 'str')} of {option.get('elements')}")
            offers.add(f"option {label} has the default {json.dumps(option.get('default'))}")
            offers.update(f"option {label} takes {choice}" for choice in option.get("choices", ["any value"]))
            offers.update(f"option {label} is also called {alias}" for alias in option.get("aliases", ()))
            if option.get("required"):
                demands.add(f"{owner} required {json.dumps([name])}")
            add_options(label, option.get("options", {}))

    names = sorted(path.stem for path in root.glob("plugins/modules/[a-z]*.py") if "def main(" in path.read_text())
    environment = {**os.environ, "PYTHONPATH": str(root / "collections")}
    modules = json.loads(subprocess.check_output([sys.executable, "-c", _DECLARATIONS, *names], env=environment))
    for name, module in modules.items():
        offers.add(f"module {name} has check mode: {module['supports_check_mode']}")
        add_options(name, module["argument_spec"])
        offers.update(_documented(name, yaml.safe_load(module["returns"])))
        for kind in _CONSTRAINTS:
            rules = module.get(kind, ())
            demands.update(f"{name} {kind} {json.dumps(rule)}" for rule in getattr(rules, "items", lambda r=rules: r)())
    for role in root.glob("roles/*"):
        add_options(f"role:{role.name}", _load(role / "meta/argument_specs.yml")["argument_specs"]["main"]["options"])
        defaults = _load(role / "defaults/main.yml")
        offers.update(f"variable {name} is {json.dumps(value)}" for name, value in defaults.items())
    for group, members in _load(root / "meta/runtime.yml")["action_groups"].items():
        offers.update(f"group {group} has {member}" for member in members)
    offers.update(f"playbook {path.stem}" for path in root.glob("playbooks/*.yml"))
    offers.update(f"filter {path.stem}" for path in root.glob("plugins/filter/[a-z]*.py"))
    errors = (root / "plugins/module_utils/_protocol/errors.py").read_text()
    offers.update(f"error code {code}" for code in re.findall(r'^    [A-Z_]+ = "(\w+)"$', errors, re.MULTILINE))
    return Interface(offers, demands)


def returned_by(root, libvirt, pool):
    """The fields that each module really returns, and their types."""
    run, found = ModuleRunner(root), set()

    def note(module, **options):
        result = run.attempt(module, diff=True, **options)
        result.pop("invocation", None)  # Newer versions of ansible-core leave it out.
        del result["warnings"]
        found.update(_fields(f"{module} ({result.get('error_code', 'success')})", result))

    files, repo = Qemu(pool.folder / "files"), pool.folder / "repo"
    base, middle, upper, top = files.chain(4)
    base.snapshot("before").add_bitmap("daily")
    note("image_info", paths=[top, base])
    note("image_measure", path=top)
    note("image_check", path=top)
    note("image_create", path=files.folder / "new", size="1M")
    note("image_convert", path=top, dest=files.folder / "copy")
    note("image_resize", path=files.folder / "new", size="2M")
    note("image_resize", path=files.folder / "new", size="1M")
    note("disk_resize", path=files.folder / "new", size="3M")
    note("image_commit", path=top)
    note("image_merge", path=top.write(0, K, 1), top=upper)
    note("disk_merge", path=top, top=middle)
    note("image_rebase", path=top, backing_file="")
    note("repo_image", repo=repo, name="web", size="1M")
    note("repo_snapshot", repo=repo, image="web", name="old")
    note("repo_snapshot", repo=repo, image="web", name="old", state="absent")
    note("repo_info", repo=repo)
    note("repo_fix", repo=repo)
    libvirt.with_snapshots("web", pool)
    note("disk_merge", domain="web", uri=libvirt.uri)
    note("disk_resize", domain="web", target="vda", size="8M", uri=libvirt.uri)
    return found


def _fields(label, value):
    yield f"result {label} is {type(value).__name__}"
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _fields(f"{label}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from _fields(f"{label}[]", item)


def _documented(owner, results):
    for name, result in results.items():
        yield f"documented result {owner}.{name} is {result['type']}"
        yield from _documented(f"{owner}.{name}", result.get("contains", {}))


def _load(path):
    return yaml.safe_load(path.read_text())


if __name__ == "__main__":
    checkout = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as home, Hypervisor(Path(home)).running() as daemon:
        results = returned_by(checkout, daemon, Qemu(Path(home, "pool")))
    interface = declared_by(checkout)
    record = {"offers": interface.offers, "demands": interface.demands, "results": results}
    RECORD.write_text(json.dumps({key: sorted(lines) for key, lines in record.items()}, indent=0) + "\n")
