---
argument_specs:
  main:
    short_description: Apply the fixes that repositories need, and report broken images
    version_added: 1.0.0
    author: The hermetic.disk maintainers
    description:
      - Runs M(hermetic.disk.repo_fix) on each repository, and says what was done and what waits.
      - One repository's failure does not stop the others. The role fails at its end.
    options:
      repo_maintenance_repos:
        description: The folders of the repositories.
        type: list
        elements: str
        default: []
      repo_maintenance_types:
        description: The types of fixes to apply.
        type: list
        elements: str
        choices: [clean, mend, merge, optimize]
        default: [clean, mend, merge, optimize]
      repo_maintenance_rate_limit:
        description: The most to write in a second, such as V(100M). V(0) means no limit.
        type: raw
        default: 0
      repo_maintenance_sandbox:
        description: Where images are parsed.
        type: str
        choices: [auto, kvm, seccomp]
        default: auto
      repo_maintenance_fail_on_broken:
        description: Fail if an image is still broken afterwards. Check mode, which mends nothing, only reports them.
        type: bool
        default: true
