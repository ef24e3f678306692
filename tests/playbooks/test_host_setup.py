"""The role host_setup. The molecule scenario runs it with the distribution's own packages."""

import json

ROLE = [
    {"import_role": {"name": "hermetic.disk.host_setup"}},
    {"debug": {"msg": "{{ host_setup_sandbox | default('untried') }}"}, "register": "sandbox"},
]
ON_ANOTHER_FAMILY = [{"set_fact": {"os_family": "Plan 9", "cacheable": True}}, *ROLE]


def test_unusable_kvm_is_reported_with_its_reason(ansible):
    as_32_bit = ansible.home / "python"
    as_32_bit.write_text(f'#!/bin/sh\nexec setarch linux32 "{ansible.python}" "$@"\n')
    as_32_bit.chmod(0o755)
    ansible.python = as_32_bit

    output = ansible.play(ROLE, host_setup_packages=[], ansible_pipelining=True)

    assert output.registered["sandbox"]["msg"] == "seccomp"
    assert "KVM is not usable. Images will be parsed under seccomp. The kvm sandbox cannot start: " in output.text


def test_check_mode_names_only_the_missing_packages(ansible):
    output = ansible.play(ROLE, "--check", host_setup_packages="bash,bas,not-installed", ansible_pipelining=True)

    assert output.changed == 1
    assert "Would install bas, not-installed." in output.text
    assert output.registered["sandbox"]["msg"] == "untried"


def test_the_ad_hoc_command_shows_no_other_packages(ansible):
    output = ansible.shell(
        f"ansible localhost --check -e ansible_python_interpreter={ansible.python} -e host_setup_packages=bash,bas"
        " -m include_role -a name=hermetic.disk.host_setup"
    )

    assert "installed bash" in output.text
    assert "installed coreutils" not in output.text


def test_it_fails_when_no_sandbox_can_start(ansible, python_with):
    ansible.python = python_with("construct")

    output = ansible.play(ON_ANOTHER_FAMILY, status=2, ansible_pipelining=True)

    assert "This role has no packages for Plan 9." in output.text
    assert "Failed to import the required Python library (cffi)" in output.text


def test_a_faster_library_that_cannot_be_installed_stops_nothing(ansible):
    listing = ["sh", "-c", "echo installed bash"]
    family = {"packages": ["bash"], "faster": ["not-a-package"], "list_installed": listing}

    output = ansible.play(ROLE, "--extra-vars", json.dumps({"host_setup_family": family}), ansible_pipelining=True)

    assert "Could not install not-a-package." in output.text
    assert output.registered["sandbox"]["msg"] in ("kvm", "seccomp")
