# SPDX-License-Identifier: GPL-2.0
#
# Rust declarations of the kernel's C interfaces, where the `bindings` and `uapi` crates look for them.

bindings := $(obj)/rust/bindings/bindings_generated.rs
helper_bindings := $(obj)/rust/bindings/bindings_helpers_generated.rs
uapi_bindings := $(obj)/rust/uapi/uapi_generated.rs
targets += $(patsubst $(obj)/%,%,$(bindings) $(helper_bindings) $(uapi_bindings))

# libclang refuses many of GCC's options, so it gets only those that decide what a header declares.
bindgen_cflags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) -I$(rust_source) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -std=% -funsigned-char -fshort-wchar -fms-extensions,$(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS)) \
	$(if $(CONFIG_CC_IS_CLANG),$(filter -fsanitize=%,$(CFLAGS_KASAN))) \
	-DMODULE -DKBUILD_MODNAME='"kinfs"' -D__BINDGEN__ -fno-builtin -w
bindgen_flags = $(shell grep '^--' $(rust_source)/bindgen_parameters)

# Crates depend on the copy `.last`, which changes only when the declarations do: an edit to the
# body of a helper then recompiles no Rust.
quiet_cmd_bindgen = BINDGEN $@
      cmd_bindgen = mkdir -p $(@D); \
	$(BINDGEN) $< $(bindgen_flags) --rust-target 1.68 --use-core --with-derive-default \
		--ctypes-prefix ffi --no-layout-tests --no-debug '.*' -o $@ -- $(bindgen_cflags); \
	sed -Ei -e 's/pub const RUST_CONST_HELPER_/pub const /' \
		-e 's/pub fn rust_helper_(\w*)/$(pound)[link_name = "rust_helper_\1"] pub fn \1/' $@; \
	cmp -s $@ $@.last || cp $@ $@.last

$(bindings): $(glue)/bindings.h FORCE
	$(call if_changed_dep,bindgen)

$(helper_bindings): private bindgen_flags = --blocklist-type '.*' --allowlist-var '' \
	--allowlist-function 'rust_helper_.*'
$(helper_bindings): $(glue)/helpers.c FORCE
	$(call if_changed_dep,bindgen)

$(uapi_bindings): $(rust_source)/uapi/uapi_helper.h FORCE
	$(call if_changed_dep,bindgen)

$(bindings).last $(helper_bindings).last $(uapi_bindings).last: %.last: % ;
