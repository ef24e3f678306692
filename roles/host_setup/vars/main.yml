---
host_setup_families:
  Debian:
    packages: [python3-cffi, python3-construct, libseccomp2, libzstd1]
    faster: [libdeflate0, libisal2]
    list_installed: [dpkg-query, --show, "--showformat=${db:Status-Status} ${Package}\\n"]
  RedHat:
    packages: [python3-cffi, python3-construct, libseccomp, libzstd]
    faster: [libdeflate, isa-l]
    list_installed: [rpm, --query, "--queryformat=installed %{NAME}\\n"]
host_setup_family: "{{ host_setup_families[ansible_facts.os_family] }}"
host_setup_wanted: "{{ host_setup_packages | default(host_setup_family.packages) or [] }}"
host_setup_needed: "{{ (host_setup_wanted.split(',') | select if host_setup_wanted is string else host_setup_wanted) | list }}"
host_setup_faster: "{{ [] if host_setup_packages is defined else host_setup_family.faster }}"
