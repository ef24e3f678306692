---
argument_specs:
  main:
    short_description: Take a snapshot of each VM, and delete the old ones
    version_added: 1.2.0
    author: The hermetic.disk maintainers
    description:
      - Runs M(hermetic.disk.domain_snapshot) to take a snapshot of each domain, and then to delete those that the
        policy does not keep. It prints a table, and then fails if any domain did.
      - It touches only snapshots that have its own kind of name. A domain whose snapshot has failed keeps all others.
    options:
      snapshots_domains:
        description:
          - The libvirt domains. Each is a name, or a dictionary with C(name) and its own C(prefix), C(min_interval),
            C(keep_last), C(keep_within) or other arguments of M(hermetic.disk.domain_snapshot).
          - V(all) stands for every persistent domain of the host that has no entry of its own.
        type: list
        elements: raw
        default: []
      snapshots_exclude:
        description: The names of the domains that V(all) is to leave out.
        type: list
        elements: raw
        default: []
      snapshots_domain_defaults:
        description: Arguments for every domain that does not give its own, such as C(rate_limit).
        type: dict
        default: {}
      snapshots_uri:
        description: The connection to libvirt. By default, that of C(virsh).
        type: str
      snapshots_prefix:
        description: A snapshot's name is this and the time in UTC, as in V(auto-20260131-020000).
        type: str
        default: auto-
      snapshots_min_interval:
        description: No snapshot is taken while one with the same prefix is younger than this.
        type: raw
        default: 1h
      snapshots_keep_last:
        description: Keep so many of the newest snapshots, counting the new one.
        type: int
        default: 7
      snapshots_keep_within:
        description: Also keep all that are younger than this, in seconds or with a unit, as in V(2w).
        type: raw
      snapshots_quiesce:
        description: Whether the guest agent freezes the filesystems for the snapshot.
        type: str
        choices: [try, require, "off"]
        default: try
      snapshots_verify:
        description:
          - Read the merged data back from storage, and compare it with the old layers before they are deleted.
          - The option C(verify) of M(hermetic.disk.domain_snapshot) says what this covers.
        type: bool
        default: false
      snapshots_max_hosts:
        description: The most hosts that delete snapshots at once. With V(0), only Ansible's forks limit them.
        type: int
        default: 0
      snapshots_timeout:
        description: The seconds after which the job that deletes a domain's snapshots is killed. V(0) runs it without async.
        type: int
        default: 604800
      snapshots_poll:
        description: The most seconds between two looks at a job's progress.
        type: int
        default: 10
