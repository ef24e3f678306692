---
argument_specs:
  main:
    short_description: Install what the modules need, and report whether KVM is usable
    version_added: 1.0.0
    author: The hermetic.disk maintainers
    description:
      - Installs cffi, construct, libseccomp and libzstd on the Debian and RHEL families.
      - Then starts a real sandbox, and sets C(host_setup_sandbox) to V(kvm) or V(seccomp).
    options:
      host_setup_packages:
        description:
          - The packages to install. The default is the distribution's four, which serve the system's Python.
          - With an empty list the role only reports.
        type: list
        elements: str
      host_setup_enable_epel:
        description:
          - Install C(epel-release) first, if a package is missing on the RHEL family. construct comes from EPEL.
          - RHEL itself has no such package, so enable EPEL there beforehand.
        type: bool
        default: false
