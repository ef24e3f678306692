---
# For antsibull-changelog. After an edit of changelog.yaml, run `antsibull-changelog generate` to update CHANGELOG.rst.
title: hermetic.disk
changes_file: changelog.yaml
changes_format: combined
keep_fragments: false
output:
  - file: CHANGELOG.rst
    format: rst
    global_toc_depth: 1
use_fqcn: true
prelude_section_name: release_summary
prelude_section_title: Summary
sections:
  - [breaking_changes, Before you upgrade]
  - [major_changes, Major changes]
  - [minor_changes, Minor changes]
  - [bugfixes, Bug fixes]
