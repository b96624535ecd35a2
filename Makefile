# Builds, runs and tests kinfs on Debian 12, and fetches what that needs. See docs/internals/testing.md.

KINFS_CACHE ?= $(HOME)/.cache/kinfs
# The kernel to build the module for: stock or debug.
KERNEL ?= stock
# The store for `make guest-tests`: local or rados.
STORE ?= local
# How long `make fuzz` runs each target.
FUZZ_SECONDS ?= 600

# Debian's Rust comes with the source of `core`, which the module's build compiles.
export PATH := /usr/bin:$(PATH):/usr/sbin:/sbin
export CARGO_TARGET_DIR := $(CURDIR)/target
export LIBCLANG_PATH := /usr/lib/llvm-19/lib
# Downloads and compilers overlap; cargo and kbuild each use every core by themselves.
MAKEFLAGS += -j4 --no-print-directory --no-builtin-rules

cache := $(abspath $(KINFS_CACHE))
linux := $(cache)/linux
bindgen_version := 0.72.1
bindgen := $(cache)/bindgen-$(bindgen_version)/bin/bindgen
pjdfstest_version := 0.2.2
fsx_version := 0.3.2
cargo_fuzz_version := 0.13.2
guest := target/guest/$(KERNEL)

packages := ca-certificates gcc libc6-dev linux-libc-dev libelf1 xz-utils zstd \
	rustc-web cargo-web rust-web-src rust-web-clippy rustfmt-web libclang1-19 libclang-common-19-dev \
	busybox-static cpio kmod iproute2 mount netbase util-linux git python3 shellcheck
test_packages := acl attr e2fsprogs fio libacl1-dev
ceph_packages := ceph-mon ceph-mgr ceph-osd librados2
long_test_packages := stress-ng dbench sqlite3
xfstests_packages := acl attr bc e2fsprogs file fio gawk keyutils libcap2-bin perl psmisc quota \
	uuid-runtime xfsprogs
deb_packages := debhelper dh-dkms dpkg-dev
rivals := nfs ceph gfarm moosefs
llvm := LLVM=-19
rust_tools := RUSTC=/usr/bin/rustc HOSTRUSTC=/usr/bin/rustc BINDGEN=$(bindgen)

ifeq ($(KERNEL),stock)
kmod := target/kmod
kernel := $(linux)/version
else ifeq ($(KERNEL),debug)
kmod := target/kmod-debug
kernel := $(linux)/debug/config
compiler := $(llvm)
else
$(error KERNEL is "$(KERNEL)"; use stock or debug)
endif

# With --workspace and --examples cargo picks the features that `cargo test` will, whichever
# programs it builds, so that no dependency is compiled twice.
cargo_build = MAKEFLAGS= cargo build --release --workspace --examples $(CARGO_FLAGS) $(addprefix --bin ,$1)
programs := kinfs-cluster kinfs kinfs-helperd mount-kinfs

kbuild = flock $(kmod) kmod/build/kbuild $(linux)/$(KERNEL)/build $(CURDIR)/$(kmod) \
	KERNEL_SOURCE=$(linux)/source BINDGEN=$(bindgen) $(compiler)
unless_built = $(if $(filter 1,$(KINFS_NO_BUILD)),,$1)
module_sources := Kbuild $(shell find kmod proto/src client/src -type f 2>/dev/null)

.PHONY: all run shell test test-long guest-tests install-test xfstests fuzz bench compare deb fmt \
	module module-lint clean packages programs cluster bare-cluster \
	test-programs bench-programs test-packages ceph-packages test-tools

all: programs module

run: cluster
	@KINFS_NO_BUILD=1 qemu/cluster --kernel $(KERNEL) -- qemu/demo

shell: cluster
	@KINFS_NO_BUILD=1 qemu/cluster --kernel $(KERNEL) -- qemu/shell

test: packages
	@MAKEFLAGS= scripts/test

test-long: packages
	@scripts/packages $(long_test_packages) $(ceph_packages)
	@MAKEFLAGS= scripts/test --long

guest-tests: $(call unless_built,cluster test-programs) test-tools \
		$(if $(filter rados,$(STORE)),ceph-packages)
	@$(if $(LONG),scripts/packages $(long_test_packages))
	@KINFS_NO_BUILD=1 target/release/kinfs-guest-tests --kernel $(KERNEL) --store $(STORE) \
		$(if $(LONG),--long) $(TESTS)

install-test: $(call unless_built,deb bare-cluster test-programs)
	@scripts/packages debootstrap e2fsprogs
	@packaging/build target/deb-upgrade $(linux)/source $(bindgen) +upgrade
	@KINFS_NO_BUILD=1 target/release/kinfs-install-test $(cache)/debian

xfstests: $(if $(XFSTESTS),$(call unless_built,cluster test-programs))
	$(if $(XFSTESTS),,$(error name a checkout of xfstests that you have built: make xfstests XFSTESTS=PATH))
	@scripts/packages $(xfstests_packages)
	@KINFS_NO_BUILD=1 target/release/kinfs-xfstests --kernel $(KERNEL) \
		$(addprefix --again ,$(AGAIN)) $(addprefix --limit ,$(LIMIT)) $(XFSTESTS) $(TESTS)

fuzz: $(cache)/cargo-fuzz-$(cargo_fuzz_version)/bin/cargo-fuzz
	@scripts/packages g++
	@MAKEFLAGS= scripts/fuzz $< "$(FUZZ_SECONDS)" $(TESTS)

bench: cluster bench-programs nfs-rival
	@scripts/packages ibverbs-providers ibverbs-utils montage
	@KINFS_NO_BUILD=1 target/release/kinfs-bench
	@KINFS_NO_BUILD=1 target/release/kinfs-bench parallel
	@target/release/kinfs-bench-policy
	@target/release/kinfs-bench-server
	@qemu/ceph -- target/release/kinfs-bench-server

compare: cluster bench-programs $(addsuffix -rival,$(rivals))
	@scripts/packages fio dbench
	@KINFS_NO_BUILD=1 target/release/kinfs-bench compare $(addprefix --mdtest ,$(MDTEST)) $(FS)
	@KINFS_NO_BUILD=1 target/release/kinfs-bench growth

%-rival: packages
	@qemu/rivals/run $* packages

deb: programs $(linux)/version $(bindgen)
	@scripts/packages $(deb_packages)
	@$(call cargo_build,kinfs-manuals)
	@packaging/build target/deb $(linux)/source $(bindgen)

fmt: packages
	@MAKEFLAGS= cargo fmt --all
	@rustfmt --edition 2021 kmod/kinfs.rs kmod/sys/lib.rs

clean:
	rm -rf target

packages:
	@scripts/packages $(packages)
	@scripts/qemu $(cache)/qemu

programs: packages
	@$(call cargo_build,$(programs))

# What qemu/cluster needs, with kinfs and without.
cluster: programs module $(guest)/initramfs
bare-cluster: packages $(guest)/initramfs
	@$(call cargo_build,kinfs-cluster)

# The tests that use guests, and what they run there.
test-programs: programs
	@$(call cargo_build,kinfs-guest-tests kinfs-probe kinfs-install-test kinfs-xfstests)

# `make test` runs none of these, and leaves them to clippy.
bench-programs: programs
	@$(call cargo_build,kinfs-bench kinfs-bench-policy kinfs-bench-server)

test-packages: packages
	@scripts/packages $(test_packages)

ceph-packages:
	@scripts/packages $(ceph_packages)

# Copied, since a guest is sure to see only the checkout.
test-tools: $(cache)/pjdfstest-$(pjdfstest_version)/bin/pjdfstest $(cache)/fsx-$(fsx_version)/bin/fsx \
		| test-packages
	@install -CD -t target/tools $^

module: $(kmod)/built

# Kbuild knows what to rebuild, but takes seconds to find that nothing changed. The stamp has the
# time at which the build began, so that an edit made during the build is not missed.
$(kmod)/built: $(module_sources) $(kernel) $(bindgen) $(wildcard /usr/bin/rustc) | packages
	@mkdir -p $(kmod) && began=$$(date +@%s.%N) && $(kbuild) modules && touch -d $$began $@

module-lint: $(kmod)/built
	@$(kbuild) KINFS_LINT=1 modules

$(guest)/initramfs: qemu/initramfs qemu/guest-init $(kernel) | packages
	@qemu/initramfs $(linux)/$(KERNEL) $(guest)

$(linux)/version: | packages
	@scripts/stock-kernel $(linux)

$(linux)/debug/config: qemu/debug.config $(linux)/version | $(bindgen)
	@scripts/packages clang-19 lld-19 llvm-19 flex bison bc libelf-dev
	@scripts/debug-kernel $(linux) qemu/debug.config $(llvm) $(rust_tools) && touch $@

# Debian's bindgen is too old for the kernel. It seldom runs, so it is not worth optimising.
$(bindgen): | packages
	@scripts/crate bindgen-cli $(bindgen_version) $(cache)/bindgen-$(bindgen_version) 0

$(cache)/pjdfstest-%/bin/pjdfstest: | test-packages
	@scripts/crate pjdfstest $* $(cache)/pjdfstest-$* 0

$(cache)/cargo-fuzz-%/bin/cargo-fuzz: | packages
	@scripts/crate cargo-fuzz $* $(cache)/cargo-fuzz-$* 0

# fsx makes and compares every byte, which is too slow under emulation unless it is optimised.
$(cache)/fsx-%/bin/fsx: | packages
	@scripts/crate fsx $* $(cache)/fsx-$* 1
