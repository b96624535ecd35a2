// SPDX-License-Identifier: GPL-2.0

//! Trace events, which the module defines in C. See `trace.h`.

use kernel::bindings;

/// The most numbers that an event can be given.
const NUMBERS: usize = bindings::TRACE_NUMBERS as usize;

/// Emits the event at `index` of `trace_sources`. Unless somebody is tracing that event, this costs
/// two loads and `values` is not called.
#[inline(always)]
pub fn emit<'a, const N: usize>(index: usize, values: impl FnOnce() -> (&'a str, [u64; N])) {
    const { assert!(N <= NUMBERS) };
    // SAFETY: The table is constant.
    let Some(source) = (unsafe { &bindings::trace_sources }).get(index) else { return };
    // SAFETY: The count is static, and the kernel too reads it without a lock.
    if !source.users.is_null() && unsafe { source.users.read_volatile() } > 0 {
        let (label, numbers) = values();
        record(source, label, &numbers);
    }
}

#[cold]
#[inline(never)]
fn record(source: &bindings::trace_source, label: &str, given: &[u64]) {
    let numbers = core::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    let values = bindings::trace_values { label: label.as_ptr(), label_len: label.len(), numbers };
    if let Some(emit) = source.emit {
        // SAFETY: The label is as long as stated, and an event only copies its values.
        unsafe { emit(&values) };
    }
}
