# Each target installs what it needs: Debian packages that are missing, and Python tools into .venv.

# Names the interpreter for .venv. Without it, scripts/python.sh looks for the one in .python-version.
SYSTEM_PYTHON ?=
VENV := .venv/python-$(shell cat .python-version)
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH):/usr/sbin:/sbin
# Container images often set these. Each module would then be compiled anew, or read from its pipe a byte at a time.
unexport PYTHONDONTWRITEBYTECODE PYTHONUNBUFFERED

DEMO_PACKAGES := libseccomp2 libzstd1
VM_PACKAGES := qemu-utils libvirt-daemon libvirt-daemon-driver-qemu libvirt-clients qemu-system-x86
TEST_PACKAGES := $(DEMO_PACKAGES) $(VM_PACKAGES) xz-utils zstd bzip2 e2fsprogs xfsprogs btrfs-progs bindfs strace git libvhdi-utils libvmdk-utils \
	libdeflate0 libisal2 python3-libvhdi python3-libvmdk python3-cffi python3-construct \
	openssh-server openssh-client chromium chromium-driver
GUEST_PACKAGES := binutils binutils-x86-64-linux-gnu

.PHONY: help demo test lint guest bench bench-live bench-audit docs fuzz test-molecule test-long test-current test-lvm test-python test-nested sanity test-tools guest-tools
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-14s %s\n", $$1, $$2}' Makefile

demo: .venv/requirements.installed ## Merge a running VM's snapshots with the playbook; without libvirt, a chain of files
	@scripts/packages.sh $(DEMO_PACKAGES)
	@status=77; if scripts/packages.sh $(VM_PACKAGES) $(GUEST_PACKAGES); then PYTHONPATH=tests python -m fleet.demo; status=$$?; fi; \
		if [ $$status = 77 ]; then scripts/demo.sh; else exit $$status; fi

test: test-tools ## Run pytest, and the molecule scenario audit
	scripts/together.sh 'scripts/pytest.sh "$(BIN)/python" tests' 'molecule test -s audit'

lint: guest-tools ## Check style, types, Ansible content, module docs, import directions and the generated guest code
	ruff check .
	ruff format --check .
	mypy -p ansible_collections.hermetic.disk.plugins
	mypy benchmarks guest
	ansible-lint --offline
	scripts/lint-docs.sh
	PYTHONPATH=collections lint-imports --no-logo --cache-dir .cache/import-linter
	python guest/build.py --check

guest: guest-tools ## Rebuild the generated Python files from guest/
	python guest/build.py

test-molecule: test-tools ## Run all molecule scenarios
	molecule test --all

LONG_TESTS ?= tests
test-long: test-tools ## Run pytest with the cases that make test leaves out, and with many more random ones
	LONG=1 scripts/pytest.sh "$(BIN)/python" $(LONG_TESTS)

CURRENT_TESTS ?= tests/formats tests/modules tests/packages tests/host tests/repository tests/playbooks tests/fleet
test-current: test-tools ## Run the tests that ask qemu or libvirt against qemu 10 and libvirt 11, from Debian 13. Needs root
	tree=$$(scripts/current-tree.sh $(CURRENT_TREE)) && CURRENT_TREE=$$tree scripts/pytest.sh "$(BIN)/python" $(CURRENT_TESTS)

test-syncs: test-tools ## Take out each sync in turn, and show a test that fails without it; SYNCS=--help
	PYTHONPATH=collections:tests python -m syncs $(SYNCS)

test-lvm: test-tools ## Run the LVM tests on the device-mapper of a nested kernel, under software emulation
	@scripts/packages.sh lvm2
	NESTED_MODULES=dm_thin_pool scripts/nested.sh pytest -v -n 2 tests/fleet/lvm/test_lvm.py $(LVM_TESTS)

# First with the newest ansible-core that runs on that interpreter, then with it only as the managed host's.
test-python: OTHER = $(CURDIR)/.cache/python/$(shell "$(PYTHON)" -c 'import platform; print(platform.python_version())')
test-python: test-tools ## Run the module, sandbox and playbook tests on PYTHON=/path/to/python
	$(if $(PYTHON),,$(error Name the interpreter: make test-python PYTHON=/path/to/python))
	"$(PYTHON)" -m venv "$(OTHER)"
	"$(OTHER)/bin/python" -m pip install --quiet --upgrade --prefer-binary --requirement requirements-any-python.txt
	"$(OTHER)/bin/python" -m pip freeze | grep -E '^(ansible-core|cffi|construct)='
	scripts/pytest.sh "$(OTHER)/bin/python" tests/modules tests/sandbox tests/packages tests/host/test_coders.py \
		tests/playbooks/test_modules.py tests/playbooks/test_cold_merge.py tests/playbooks/test_host_setup.py \
		tests/fleet/audit/test_reports.py
	LONG=1 MANAGED_PYTHON="$(OTHER)/bin/python" pytest -n 2 tests/playbooks/test_modules.py -k "async or pipelining"

test-nested: test-tools ## Run the sandbox tests and a real merge on stock kvm-amd, under software emulation
	scripts/nested.sh pytest -n 2 tests/sandbox 'tests/playbooks/test_installs.py::test_playbook_merges_a_foreign_chain[clone]'

fuzz: test-tools .venv/requirements-fuzz.installed ## Fuzz each parser and the host's decoder for ten minutes; FUZZ=--help
	PYTHONPATH=collections:tests python -m fuzz $(FUZZ)

bench: test-tools ## Time the modules against qemu-img 10. Needs root, 60 GiB, and /dev/kvm or SANDBOX=seccomp; BENCH=--help lists the options
	tree=$$(scripts/current-tree.sh $(CURRENT_TREE)) && python -m benchmarks --peer $$tree/bin $(BENCH)

bench-live: test-tools ## Time a live merge against virsh blockcommit, and a run over 200 domains. Needs 5 GiB
	PYTHONPATH=tests python -m benchmarks.live $(BENCH)

bench-audit: test-tools ## Time disk_info on 200 domains against a shell loop of virsh and qemu-img
	PYTHONPATH=tests python -m benchmarks.audit $(BENCH)

docs: guest-tools ## Build the reference of modules and roles into build/docs, as reStructuredText
	mkdir -p -m 700 build/docs
	antsibull-docs collection --use-current --squash-hierarchy --fail-on-error --dest-dir build/docs hermetic.disk

sanity: .venv/requirements.installed ## Run ansible-test sanity, which downloads its own tools
	scripts/sanity.sh

test-tools: $(VENV)
	@scripts/together.sh 'scripts/packages.sh $(TEST_PACKAGES) $(GUEST_PACKAGES)' \
		'$(MAKE) --silent .venv/requirements-dev.installed'

guest-tools: .venv/requirements-dev.installed
	@scripts/packages.sh $(GUEST_PACKAGES)

# A change of .python-version replaces the whole environment.
$(VENV):
	python=$$(scripts/python.sh $(SYSTEM_PYTHON)) && "$$python" -m venv --clear .venv
	@touch $@

# Most of the files are never imported, so each is compiled only when it is.
.venv/%.installed: %.txt requirements.txt $(VENV)
	.venv/bin/python -m pip install --quiet --no-compile --requirement $<
	@touch $@
