---
argument_specs:
  main:
    short_description: Report the state of every disk on the fleet, and what to do about it
    version_added: 1.2.0
    author: The hermetic.disk maintainers
    description:
      - Runs M(hermetic.disk.disk_info) on each host, prints a tree for each, and writes one HTML page for all.
      - It changes no disk and no domain. It fails last, for a host that could not be audited or at O(audit_fail_at).
    options:
      audit_uri:
        description: The connection to libvirt. By default, that of C(virsh).
        type: str
      audit_domains:
        description: The domains to report. By default all, and only then are the pools searched for orphans.
        type: list
        elements: str
      audit_paths:
        description: Folders to search for orphans besides the pools.
        type: list
        elements: str
        default: []
      audit_max_depth:
        description: A disk with more layers is a finding.
        type: int
        default: 10
      audit_max_age:
        description: An older snapshot is a finding.
        type: raw
        default: 30d
      audit_min_free:
        description: Less free space is a finding, if the disks could fill it. Give a share or a size.
        type: raw
        default: 10%
      audit_check:
        description: Whether to check the metadata of each layer that no guest is writing to.
        type: bool
        default: false
      audit_fail_at:
        description: A host fails if it has a finding of this severity, or a worse one.
        type: str
        choices: [error, warning, info, never]
        default: never
      audit_html:
        description: The page to write, on the controller. Leave it empty for none.
        type: str
        default: disk-audit.html
      audit_json:
        description: A file for the whole report as JSON, on the controller.
        type: str
      audit_metrics:
        description: A file for each host's metrics, on that host. The textfile collector reads those that end in C(.prom).
        type: str
