---
# Tried with 2.15, 2.19 and 2.22.
requires_ansible: ">=2.15.0"
action_groups:
  image:
    - disk_fix
    - disk_info
    - disk_merge
    - disk_resize
    - domain_snapshot
    - image_amend
    - image_bitmap
    - image_check
    - image_commit
    - image_compact
    - image_compare
    - image_convert
    - image_create
    - image_info
    - image_measure
    - image_merge
    - image_rebase
    - image_resize
    - image_snapshot
    - repo_fix
    - repo_image
    - repo_info
    - repo_snapshot
