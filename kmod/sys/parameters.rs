// SPDX-License-Identifier: GPL-2.0

//! The module's parameters, which root can change at any time.

use core::time::Duration;
use kernel::bindings;

/// The parameter `timeout`, unless that is zero.
pub fn timeout() -> Option<Duration> {
    // SAFETY: It only loads a static.
    let seconds = unsafe { bindings::timeout_parameter() };
    (seconds > 0).then(|| Duration::from_secs(seconds.into()))
}
