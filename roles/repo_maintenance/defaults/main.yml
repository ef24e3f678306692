---
repo_maintenance_repos: []
repo_maintenance_types: [clean, mend, merge, optimize]
repo_maintenance_rate_limit: 0
repo_maintenance_sandbox: auto
repo_maintenance_fail_on_broken: true
