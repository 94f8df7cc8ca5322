# docs/development.md describes these targets.

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
MAKEFLAGS += --no-print-directory
.NOTPARALLEL:

CARGO ?= cargo
CLIPPY_FLAGS ?= -- -D warnings
CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/blobweave
export CARGO_TARGET_DIR ?= $(CACHE)/target
export CLUSTER_TOOLS ?= $(CACHE)/tools
export LEFT_OUT := $(CARGO_TARGET_DIR)/left-out
export PATH := $(CLUSTER_TOOLS)/bin:$(PATH)

WORKSPACE := --workspace --locked
BINARY := $(CARGO_TARGET_DIR)/debug/blobweave
BENCHMARKS := $(addprefix bench-,peers postgres operations papers growth collection tiers)
CLUSTER := e2e/cluster/cluster.sh
KUBERNETES_TESTS := $(CARGO) test $(WORKSPACE) --test kubernetes -- --ignored --test-threads=10
# The tests' cluster is not that of `make cluster`, so a test run leaves a trial alone.
TEST_CLUSTER := CLUSTER_DIR="$${CLUSTER_DIR:-/var/tmp/blobweave-test-cluster}" CLUSTER_PORT="$${CLUSTER_PORT:-17444}"

.PHONY: help setup build build-tests tools generate dist lint lint-with-tools \
	test test-full test-rust test-slow test-semver test-kubernetes test-kubernetes-quick test-nodes test-guest \
	soak soak-guest soak-simulation soak-hosts soak-fuzz soak-calls soak-mounts bench $(BENCHMARKS) cluster cluster-down cluster-load

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-22s %s\n", $$1, $$2}' Makefile

test: ## Run the linters, the Rust tests, and on Kubernetes the quick start and csi-sanity
	@.ci/stages lint test-rust test-kubernetes-quick

test-full: ## Run all that, and the upgrade test, the SDK's semver check, the guest and every Kubernetes test
	@.ci/stages lint test-rust test-slow test-semver test-guest test-kubernetes test-nodes

setup: ## Install what this machine lacks
	@.ci/setup >&2

build: setup ## Build the program, in the profile that the tests use
	$(CARGO) build $(WORKSPACE) --bins

build-tests: setup
	$(CARGO) build $(WORKSPACE) --all-targets

tools: setup ## Build kubectl, helm and csi-sanity, and print their directory
	@$(CLUSTER) tools

generate: tools build-tests ## Write the CRDs, the manifests and the references, and add what is new to e2e/released
	"$(CARGO_TARGET_DIR)/debug/examples/generate-crds" .
	manifests/generate.sh
	GENERATE=1 $(CARGO) test $(WORKSPACE) --bin blobweave --test system -- reference:: released::

dist: tools ## Pack the sources, the program and the chart into dist/; IMAGE=NAME sets the chart's image
	$(CARGO) build --locked --release
	.ci/dist "$(CARGO_TARGET_DIR)/release/blobweave" dist

lint: setup ## Check formatting and run the linters
	$(CARGO) fmt --all --check
	$(CARGO) check $(WORKSPACE)
	$(CARGO) clippy $(WORKSPACE) --all-targets $(CLIPPY_FLAGS)
	.ci/given shellcheck shellcheck shellcheck --external-sources $$(grep -l '^#!.*bash' .ci/*) $$(find e2e examples fuzz manifests -name '*.sh')
	.ci/given "$(CLUSTER_TOOLS)/python/bin/ruff" ruff "$(CLUSTER_TOOLS)/python/bin/ruff" check --no-cache e2e
	$(CC) -fsyntax-only -Wall -Wextra -Werror $$(find e2e -name '*.c')
	@.ci/given go "helm lint, actionlint, gofmt and go vet" $(MAKE) lint-with-tools

lint-with-tools: tools
	helm lint --strict --quiet charts/blobweave
	actionlint .github/workflows/*.yaml
	cd e2e/cluster && export GOTOOLCHAIN=auto CGO_ENABLED=0 && \
		diff /dev/null <("$$(go env GOROOT)/bin/gofmt" -d . 2>&1) && go vet -trimpath ./...

test-rust: build-tests ## Run the tests that need no Kubernetes; one checks that the CRDs are current
	@can_mount=$$(.ci/given fuse "the tests that mount" echo yes); skip=; [[ $$can_mount ]] || skip="--skip mount:: --skip through_a_mount"; \
		set -x; $(CARGO) test $(WORKSPACE) -- --test-threads=$$(($$(nproc) + 1)) $$skip

test-slow: build-tests ## Run the system tests that are marked #[ignore], such as the upgrade from the released program
	released=$$(e2e/released/build.sh); BLOBWEAVE_RELEASED=$$released \
		.ci/given fuse "the slow tests" $(CARGO) test $(WORKSPACE) --test system -- --ignored --test-threads=$$(($$(nproc) + 1))

test-semver: ## Check with cargo-semver-checks that the SDK keeps all that was released
	@.ci/setup full >&2
	e2e/released/semver.sh

test-guest: build-tests ## Under Linux 6.1 in an emulator: kill workers, grow ext4, run out of memory, and cut the power
	@.ci/setup full >&2
	tests=$$($(CARGO) test $(WORKSPACE) --test system --no-run 2>&1 | sed -n 's/.*Executable.*(\(.*\))$$/\1/p'); \
		.ci/given guest "the tests in the guest" e2e/guest/test.sh "$(BINARY)" "$$tests"

soak-guest: build-tests ## Run the native cluster in that guest, under cgroup v2
	@.ci/setup full >&2
	source e2e/cluster/lib/common.sh; source e2e/cluster/lib/tools.sh; build_tools clients; build_tools servers
	GUEST_MEMORY=8G GUEST_SECONDS=3600 e2e/guest/run.sh e2e/guest/cluster.sh "$(BINARY)"

soak: soak-simulation soak-hosts soak-fuzz soak-calls soak-mounts soak-guest ## Run the seeded tests at length; SEEDS=A..B picks other seeds

soak-simulation: build-tests
	SEEDS=$${SEEDS:-0..10000} $(CARGO) test $(WORKSPACE) --test simulation -- --nocapture

soak-hosts: build-tests
	SEEDS=$${SEEDS:-0..20} $(CARGO) test $(WORKSPACE) --test system hosts::

soak-mounts: build-tests
	SOAK=1 $(CARGO) test $(WORKSPACE) --test system -- --nocapture mount::memory mount::survival fsx

soak-fuzz: ## Fuzz every decoder for SECONDS_EACH; TARGETS=NAME picks some, and SAVE=1 saves what is found
	@.ci/setup fuzz >&2
	fuzz/run.sh

soak-calls: build-tests
	SEEDS=$${SEEDS:-0..100} $(CARGO) test $(WORKSPACE) --test system fuzzed_calls::

# Only the command line can name another cluster: a KUBECONFIG in the environment may well be a real one.
test-kubernetes: build-tests ## Run the Kubernetes tests on a fresh cluster, or on KUBECONFIG=FILE; ONLY=NAME picks some
ifeq ($(origin KUBECONFIG),command line)
	$(if $(KUBECONFIG),,$(error KUBECONFIG is empty, and kubectl would take ~/.kube/config: name a file, or leave it out))
	@$(CLUSTER) tools >/dev/null
	$(KUBERNETES_TESTS) --skip nodes:: $(ONLY)
else
	$(TEST_CLUSTER) .ci/given cluster "the Kubernetes tests" $(CLUSTER) with "$(BINARY)" $(KUBERNETES_TESTS) --skip nodes:: $(ONLY)
endif

test-kubernetes-quick: ## Run only the quick start and csi-sanity there
	@$(MAKE) test-kubernetes ONLY="quick_start:: csi::sanity::"

# kind can neither add a node nor stop one.
test-nodes: build-tests ## Replace every node of a fresh cluster, and try one node with IPv6 alone; both on the native cluster
	@if [[ $$($(CLUSTER) backend 2>/dev/null) != native ]]; then \
		echo "Left out: test-nodes, which needs the native cluster" | tee -a "$(LEFT_OUT)"; exit; fi; set -x; \
	$(TEST_CLUSTER) CLUSTER_WORKERS=1 CLUSTER_FAMILY=IPv6 $(CLUSTER) with "$(BINARY)" $(KUBERNETES_TESTS) nodes::one_node::; \
	$(TEST_CLUSTER) CLUSTER_DNS_CACHE=30 $(CLUSTER) with "$(BINARY)" $(KUBERNETES_TESTS) nodes::replacement::

bench: $(BENCHMARKS) ## Run every benchmark, as root; bench-peers, -postgres, -operations, -papers, -growth, -collection and -tiers run one

$(BENCHMARKS): bench-%: setup
	@e2e/bench/setup.sh "$(CLUSTER_TOOLS)" $* >&2
	@$(CARGO) build --locked --release
	@e2e/bench/$*.sh "$(CARGO_TARGET_DIR)/release/blobweave"

cluster: ## Start a local Kubernetes with Blobweave's image in it, and print its kubeconfig
	@$(MAKE) build >&2
	@echo "kubectl and helm are in $(CLUSTER_TOOLS)/bin" >&2
	@$(CLUSTER) up "$(BINARY)"

cluster-down: ## Remove that cluster and all its data
	@$(CLUSTER) down

cluster-load: ## Import the image archive ARCHIVE=FILE into every node
	@$(CLUSTER) load "$${ARCHIVE:?name an image archive: make cluster-load ARCHIVE=FILE}"
