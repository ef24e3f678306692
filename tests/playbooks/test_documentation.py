"""What the collection says about itself agrees with what it does."""

import errno
import importlib
import json
import re
from unittest import mock

import pytest
import yaml
from ansible.module_utils.basic import AnsibleModule
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator
from ansible_collections.hermetic.disk.plugins.module_utils._host.storage import atomic
from support.runners import MODULE_NAMES as NAMES
from support.runners import MODULES, ROOT

UNSTATED = {"type": "str", "elements": None, "required": False, "default": None, "choices": None, "aliases": None}


def declared(name):
    """The arguments that the module gives to AnsibleModule."""
    with mock.patch.object(AnsibleModule, "__init__", side_effect=SystemExit) as init, pytest.raises(SystemExit):
        importlib.import_module(f"{MODULES}.{name}").main()
    return dict(init.call_args.kwargs)


def essentials(options):
    return {name: {key: option.get(key, usual) for key, usual in UNSTATED.items()} for name, option in options.items()}


def examples(name):
    return yaml.safe_load(importlib.import_module(f"{MODULES}.{name}").EXAMPLES)


def read(path):
    return yaml.safe_load((ROOT / path).read_text())


def test_module_docs_agree_with_the_argument_specs(ansible):
    pages = json.loads(ansible("doc", "--json", *(f"hermetic.disk.{name}" for name in NAMES)).stdout)

    for name in NAMES:
        page = pages[f"hermetic.disk.{name}"]
        assert essentials(page["doc"]["options"]) == essentials(declared(name)["argument_spec"]), name
        assert page["doc"]["attributes"]["check_mode"]["support"] == "full"
        assert page["return"]


@pytest.mark.parametrize("name", NAMES)
def test_examples_have_valid_arguments(name):
    rules = declared(name)
    del rules["supports_check_mode"]
    calls = [task[f"hermetic.disk.{name}"] for task in examples(name) if f"hermetic.disk.{name}" in task]

    assert calls
    for arguments in calls:
        assert not ArgumentSpecValidator(**rules).validate(arguments or {}).error_messages


def test_a_refusal_suggests_ignore_dependents_only_where_there_is_such_an_option(qemu, engine):
    flat = {"subformat": "monolithicFlat"}
    old = qemu.create("disk.vmdk", "1M", "vmdk", **flat)
    descriptor = old.path.read_bytes()
    convert = {"path": qemu.create("source", "2M"), "dest": old, "target_format": "vmdk", "target_options": flat}
    with mock.patch.object(atomic, "rename", side_effect=OSError(errno.EIO, "I/O error")):
        engine.refused("io_error", "image_convert", **convert, force=True)
    (qemu.folder / "rescued.vmdk").write_bytes(descriptor)  # It gives the orphaned extent a user again.

    with_option = engine.refused("has_dependents", "image_convert", **convert)
    without = engine.refused("has_dependents", "image_create", path=old, size="1M", format="vmdk")

    assert "ignore_dependents" in with_option.msg
    assert without.msg.endswith("Rebase or remove them first.")


def test_role_docs_parse(ansible):
    roles = [f"hermetic.disk.{role.name}" for role in (ROOT / "roles").iterdir()]

    pages = json.loads(ansible("doc", "--json", "--type", "role", *roles).stdout)

    assert all(pages[role]["entry_points"]["main"]["options"] for role in roles)


def passed_on(role, file, name, variable):
    """The options that a task of a role takes from the entries of its list."""
    (task,) = (task for task in read(f"roles/{role}/tasks/{file}.yml") if task["name"] == name)
    (arguments,) = (value for key, value in task.items() if key.startswith("hermetic.disk."))
    return {option for option, value in arguments.items() if f"{variable}.{option} " in value}


def entry_options(role):
    return set(
        read(f"roles/{role}/meta/argument_specs.yml")["argument_specs"]["main"]["options"][f"{role}_disks"]["options"]
    )


def test_roles_pass_on_every_option_of_their_modules():
    by_path = passed_on("disk_merge", "merge", "Merge each disk", "disk_merge_entry")
    by_domain = passed_on("disk_merge", "merge", "Merge each domain", "disk_merge_entry")
    resize = passed_on("disk_resize", "main", "Resize each disk", "disk_resize_disk")
    entries = read("roles/disk_merge/vars/main.yml")["disk_merge_entry_spec"]
    of_the_role = {"domain", "all_domains", "exclude", "lock_file"}

    assert by_path == entry_options("cold_merge") > set(declared("image_merge")["argument_spec"])
    assert (by_path, by_domain | {"name"}) == (set(entries["disks"]["options"]), set(entries["domains"]["options"]))
    assert by_path | by_domain | of_the_role == set(declared("disk_merge")["argument_spec"])
    assert resize == entry_options("disk_resize") == set(declared("disk_resize")["argument_spec"])


def test_the_role_snapshots_passes_on_every_option_of_its_entries():
    take = passed_on("snapshots", "rotate", "Take a snapshot of each domain", "snapshots_entry")
    prune = passed_on("snapshots", "rotate", "Delete the snapshots that are not to be kept", "snapshots_entry")
    entry = set(read("roles/snapshots/vars/main.yml")["snapshots_entry_spec"]["domains"]["options"])
    of_the_role = {"domain", "name", "state", "match", "lock_file", "progress_file"}
    of_a_revert = {"discard_data", "save_as", "token", "newer"}

    assert take | prune | {"name", "prefix"} == entry
    assert take | prune | of_the_role | of_a_revert == set(declared("domain_snapshot")["argument_spec"])


def test_action_group_has_every_module():
    assert read("meta/runtime.yml")["action_groups"]["image"] == NAMES


def test_changelog_has_every_module_and_role():
    releases = read("changelogs/changelog.yaml")["releases"].values()
    roles = [role["name"] for release in releases for role in release.get("objects", {}).get("role", ())]

    modules = [module["name"] for release in releases for module in release.get("modules", ())]
    assert sorted(modules) == sorted(module.stem for module in ROOT.glob("plugins/modules/*.py"))
    assert sorted(roles) == sorted(role.name for role in ROOT.glob("roles/*"))


@pytest.mark.parametrize("role", sorted(role.name for role in ROOT.glob("roles/*")))
def test_a_roles_readme_lists_its_variables(role):
    listed = re.findall(rf"^\| `({role}_\w+)` \|", (ROOT / f"roles/{role}/README.md").read_text(), re.MULTILINE)

    assert set(listed) == set(read(f"roles/{role}/meta/argument_specs.yml")["argument_specs"]["main"]["options"])
