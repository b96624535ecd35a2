# SPDX-License-Identifier: GPL-2.0
#
# kinfs.ko and kinfs-rdma.ko, for a kernel with or without CONFIG_RUST.
# Run it through `make module`.
#
# `core` and the kernel's Rust crates are compiled here, from KERNEL_SOURCE and against the
# kernel's headers, and the module carries the parts of them that it uses.

obj-m := kinfs.o
kinfs-y := rust.o helpers.o printk.o trace.o
obj-$(if $(CONFIG_INFINIBAND_ADDR_TRANS),m) += kinfs-rdma.o
kinfs-rdma-y := verbs.o
always-$(if $(KINFS_LINT),y) += lint lint-sys

rust_source := $(KERNEL_SOURCE)/rust
glue := $(src)/kmod/build

include $(glue)/bindings.mk
include $(glue)/crates.mk

# Rust is the helpers' only caller, so they have no prototypes.
CFLAGS_helpers.o := -I$(rust_source) -Wno-missing-prototypes -Wno-missing-declarations
CFLAGS_trace.o := -I$(glue)
ccflags-y := -g0

$(obj)/helpers.o $(obj)/printk.o $(obj)/trace.o $(obj)/verbs.o: $(obj)/%.o: $(glue)/%.c FORCE
	$(call if_changed_rule,cc_o_c)

# Keep only what the module reaches: the rest refers to symbols that the kernel does not export,
# and to compiler builtins (floating point, 128-bit division) that it does not have.
quiet_cmd_link_rust = LD [M]  $@
      cmd_link_rust = $(LD) $(KBUILD_LDFLAGS) -r --gc-sections -u init_module -u cleanup_module \
	-u rust_fmt_argument -T $< -o $@ $(filter %.o,$^) $(cmd_objtool)

$(obj)/rust.o: private objtool-args-y += --link
$(obj)/rust.o: $(glue)/rust.lds $(linked_crates) FORCE
	$(call if_changed,link_rust)
