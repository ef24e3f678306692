---
prerun: false  # It would install the collection, which the link under collections/ already provides.
ansible:
  env:
    ANSIBLE_COLLECTIONS_PATH: ${MOLECULE_PROJECT_DIRECTORY}/collections
  executor:
    args:
      ansible_playbook:
        - --inventory=${MOLECULE_SCENARIO_DIRECTORY}/inventory.yml
scenario:
  test_sequence:
    - destroy  # Also makes molecule forget that an earlier run has prepared.
    - prepare
    - converge
    - idempotence
    - verify
    - destroy
