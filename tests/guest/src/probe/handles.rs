//! File handles, for which neither nix nor rustix has a wrapper.

#![allow(unsafe_code)]

use std::{
    ffi::CString,
    fs::File,
    os::fd::{AsRawFd, FromRawFd},
};

use nix::{errno::Errno, libc};

use crate::{
    files::Files,
    words::{bad, number, Outcome},
};

const MAX_HANDLE: u32 = 128;

/// `struct file_handle`: the length in bytes, the type, and room for the longest handle.
type Handle = [u32; 2 + MAX_HANDLE as usize / 4];

pub fn run(files: &mut Files, words: &[&str]) -> Outcome {
    let mut handle: Handle = [0; _];
    Ok(Some(match *words {
        ["handle", path] => {
            let (path, mut mount) = (CString::new(path)?, 0 as libc::c_int);
            handle[0] = MAX_HANDLE;
            // SAFETY: The pointers are valid, and `handle` has the room that it states.
            Errno::result(unsafe {
                let call = libc::SYS_name_to_handle_at;
                libc::syscall(
                    call,
                    libc::AT_FDCWD,
                    path.as_ptr(),
                    &raw mut handle,
                    &raw mut mount,
                    0,
                )
            })?;
            let used = &handle[..2 + handle[0].div_ceil(4) as usize];
            used.iter().map(u32::to_string).collect::<Vec<_>>().join(",")
        }
        ["open_handle", name, text] => {
            for (index, word) in text.split(',').enumerate() {
                *handle.get_mut(index).ok_or_else(|| bad(text))? = number(word)?;
            }
            let mount = File::open(".")?;
            // SAFETY: The kernel refuses a length above `MAX_HANDLE`, so reads within `handle`.
            let descriptor = Errno::result(unsafe {
                let call = libc::SYS_open_by_handle_at;
                libc::syscall(call, mount.as_raw_fd(), &raw const handle, libc::O_RDONLY)
            })?;
            // SAFETY: The descriptor is new, and nothing else owns it.
            files.insert(name, unsafe { File::from_raw_fd(descriptor as i32) });
            String::new()
        }
        _ => return Ok(None),
    }))
}
