/* SPDX-License-Identifier: GPL-2.0 */
/* Joins the sections that rustc made one per item, once the unused ones are gone. */
SECTIONS {
	.text 0 : { *(.text .text.*) }
	.rodata 0 : { *(.rodata .rodata.*) }
	.data 0 : { *(.data .data.*) }
	.bss 0 : { *(.bss .bss.*) }
	.modinfo 0 : { KEEP(*(.modinfo)) }
	.init.data 0 : { KEEP(*(.init.data)) }
	.exit.data 0 : { KEEP(*(.exit.data)) }
	/DISCARD/ : { *(__patchable_function_entries) *(.eh_frame) }
}
