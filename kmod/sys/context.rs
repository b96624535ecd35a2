// SPDX-License-Identifier: GPL-2.0

//! A mount that is being set up, and text for `/proc`.

use core::fmt;
use kernel::{bindings, c_str, prelude::*, str::CString};

/// The `fs_context` of a mount, while the kernel has it locked for us.
pub struct Context(*mut bindings::fs_context);

impl Context {
    /// # Safety
    ///
    /// `raw` must stay valid, and locked, for as long as the result lives.
    pub(super) unsafe fn new(raw: *mut bindings::fs_context) -> Self {
        Self(raw)
    }

    /// The source that is being mounted.
    pub fn source(&self) -> Option<&[u8]> {
        // SAFETY: The context is valid, and its source is null or a string that it owns.
        unsafe {
            let source = (*self.0).source;
            (!source.is_null()).then(|| CStr::from_char_ptr(source).as_bytes())
        }
    }

    /// Gives the mounting program, or else the kernel's log, the reason for `error`.
    pub fn fail(&self, error: Error, reason: fmt::Arguments<'_>) -> Error {
        if let Ok(reason) = CString::try_from_fmt(reason) {
            // SAFETY: The context is valid, and the format matches its argument.
            unsafe {
                let (log, prefix) = ((*self.0).log.log, (*(*self.0).fs_type).name);
                bindings::logfc(
                    log,
                    prefix,
                    b'e',
                    c_str!("%s").as_char_ptr(),
                    reason.as_char_ptr(),
                );
            }
        }
        error
    }
}

/// A file of `/proc` that is being read. The kernel starts again if the text does not fit.
pub struct SeqFile(*mut bindings::seq_file);

impl SeqFile {
    /// # Safety
    ///
    /// `raw` must stay valid, and locked, for as long as the result lives.
    pub(super) unsafe fn new(raw: *mut bindings::seq_file) -> Self {
        Self(raw)
    }

    /// Appends `text`.
    pub fn print(&mut self, text: fmt::Arguments<'_>) {
        let _ = fmt::write(self, text);
    }

    /// Appends an option's value, with octal escapes for what would end it.
    pub fn escaped(&mut self, value: &[u8]) {
        for &byte in value {
            match byte {
                b'!'..=b'~' if !b",\\".contains(&byte) => {
                    self.print(format_args!("{}", byte as char))
                }
                _ => self.print(format_args!("\\{byte:03o}")),
            }
        }
    }
}

impl fmt::Write for SeqFile {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: The file is valid, and the text is as long as stated.
        unsafe { bindings::seq_write(self.0, text.as_ptr().cast(), text.len()) };
        Ok(())
    }
}
