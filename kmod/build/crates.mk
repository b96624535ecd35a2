# SPDX-License-Identifier: GPL-2.0
#
# Every crate in the module, each compiled to crates/NAME.o and crates/libNAME.rmeta.

crates := $(obj)/crates
crate_names := core compiler_builtins ffi build_error bindings uapi kernel kinfs_sys kinfs_proto kinfs_client kinfs
# Two are left out, so that a failed `build_assert!` or a use of floating point fails the link.
linked_crates := $(patsubst %,$(crates)/%.o,$(filter-out build_error compiler_builtins,$(crate_names)))
targets += $(crate_names:%=crates/%.o) crates/libmacros.so crates/target.json

# A panic in the kernel takes the machine down, so arithmetic wraps instead. The kernel's
# -Ctarget-feature must stay: with SSE on beside soft floats, LLVM drops bytes from inlined copies.
crate_flags = $(filter-out --edition=% --target=% -Zfunction-sections=% -Cdebuginfo=% -Zdwarf-version=% \
		-Coverflow-checks=%,$(KBUILD_RUSTFLAGS)) \
	$(if $(CONFIG_KASAN),$(RUSTFLAGS_KASAN)) @$(objtree)/include/generated/rustc_cfg --cfg CONFIG_RUST \
	--edition=$(edition) -Zunstable-options --target=$(crates)/target.json --sysroot=/dev/null \
	-Zfunction-sections=y -Coverflow-checks=n --crate-type rlib -L$(crates) --out-dir $(crates)
edition := 2021
crate_env = OBJTREE=$(obj) RUST_MODFILE=kinfs
foreign := --cap-lints allow
own_flags := --cfg MODULE -Zcrate-attr=no_std -Zcrate-attr='feature(arbitrary_self_types,fundamental,used_with_arg)'
# Its wrappers are on every hot path, so all of them can be inlined into the crate above.
sys_flags := $(own_flags) --extern kernel -Zcross-crate-inline-threshold=always
# The kernel's macros need a crate named `kernel`. See the end of sys/lib.rs.
module_flags := $(own_flags) --extern kinfs_proto --extern kinfs_client \
	$(foreach name,sys kernel,--extern $(name)=$(crates)/libkinfs_sys.rmeta)

quiet_cmd_crate = RUSTC   $@
      cmd_crate = $(crate_env) $(RUSTC) $(crate_flags) $(flags) --crate-name $(basename $(@F)) \
	--emit=obj=$@ --emit=metadata=$(@D)/lib$(basename $(@F)).rmeta $< $(then)

# crate NAME, ROOT FILE, OTHER PREREQUISITES, FLAGS
define crate
$(crates)/$1.o: private flags = $4
$(crates)/$1.o: $2 $3 FORCE
	$$(call if_changed,crate)
endef
uses = $(patsubst %,$(crates)/%.o,$1)
sources = $(shell find $1 -name '*.rs')
core_source := $(shell $(RUSTC) --print sysroot)/lib/rustlib/src/rust/library/core/src

$(crates)/core.o: private edition := 2024
# See printk.c.
$(crates)/kernel.o: private then = ; $(OBJCOPY) --redefine-sym _printk=kinfs_rust_printk $@

$(eval $(call crate,core,$(core_source)/lib.rs,$(crates)/target.json,$(foreign) --cfg no_fp_fmt_parse))
$(eval $(call crate,compiler_builtins,$(rust_source)/compiler_builtins.rs,$(call uses,core),$(foreign)))
$(eval $(call crate,ffi,$(rust_source)/ffi.rs,$(call uses,compiler_builtins),$(foreign)))
$(eval $(call crate,build_error,$(rust_source)/build_error.rs,$(call uses,compiler_builtins),$(foreign)))
$(eval $(call crate,bindings,$(rust_source)/bindings/lib.rs, \
	$(call uses,ffi) $(bindings).last $(helper_bindings).last,$(foreign) --extern ffi))
$(eval $(call crate,uapi,$(rust_source)/uapi/lib.rs,$(call uses,ffi) $(uapi_bindings).last,$(foreign) --extern ffi))
$(eval $(call crate,kernel,$(rust_source)/kernel/lib.rs,$(call uses,build_error bindings uapi) $(crates)/libmacros.so, \
	$(foreign) $(addprefix --extern ,ffi build_error macros bindings uapi)))
$(eval $(call crate,kinfs_sys,$(src)/kmod/sys/lib.rs,$(call sources,$(src)/kmod/sys) $(call uses,kernel),$(sys_flags)))
# Cargo lints these two.
$(eval $(call crate,kinfs_proto,$(src)/proto/src/lib.rs, \
	$(call sources,$(src)/proto/src) $(call uses,compiler_builtins),$(foreign)))
$(eval $(call crate,kinfs_client,$(src)/client/src/lib.rs, \
	$(call sources,$(src)/client/src) $(call uses,kinfs_proto),$(foreign) --extern kinfs_proto))
$(eval $(call crate,kinfs,$(src)/kmod/kinfs.rs, \
	$(call sources,$(src)/kmod) $(call uses,kinfs_sys kinfs_client),$(module_flags)))

# Everything hangs on these two, and their commands name the compiler's version and the kernel's
# release, so that a new one of either rebuilds it all.
toolchain := $(CONFIG_RUSTC_VERSION) $(KERNELRELEASE)

quiet_cmd_macros = RUSTC   $@
      cmd_macros = : $(toolchain); \
	$(RUSTC) --edition=2021 $(foreign) --crate-type proc-macro --extern proc_macro --crate-name macros -o $@ $<

$(crates)/libmacros.so: $(rust_source)/macros/lib.rs FORCE
	$(call if_changed,macros)

# The kernel's own generator knows which mitigations its configuration wants of the code.
quiet_cmd_target = TARGET  $@
      cmd_target = : $(toolchain); \
	$(RUSTC) --edition=2021 $(foreign) -o $(@D)/generate_target $<; \
	sed 's/^CONFIG_RUSTC_VERSION=.*/CONFIG_RUSTC_VERSION=$(CONFIG_RUSTC_VERSION)/' \
		$(objtree)/include/config/auto.conf | $(@D)/generate_target >$@

$(crates)/target.json: $(KERNEL_SOURCE)/scripts/generate_rust_target.rs $(objtree)/include/config/auto.conf FORCE
	$(call if_changed,target)

quiet_cmd_lint = CLIPPY  $<
      cmd_lint = $(crate_env) CLIPPY_CONF_DIR=$(glue) $(KINFS_CLIPPY) $(crate_flags) $(flags) \
	-Dwarnings --crate-name $(subst -,_,$(@F)) --emit=metadata=$@.rmeta $<

$(obj)/lint-sys: private flags = $(sys_flags)
$(obj)/lint-sys: $(src)/kmod/sys/lib.rs $(call uses,kernel) FORCE
	$(call cmd,lint)

$(obj)/lint: private flags = $(module_flags)
$(obj)/lint: $(src)/kmod/kinfs.rs $(call uses,kinfs_sys kinfs_client) FORCE
	$(call cmd,lint)
