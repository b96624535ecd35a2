//! Operations that read an object. Each waits, since the library fills the caller's memory.

use crate::api::{copied, spread, Handle};
use crate::{c_string, Pending, Pool};
use std::{io, ptr::null_mut};

/// Keys of an object's map, with their values, in order.
pub type Pairs = Vec<(String, Vec<u8>)>;

impl Pool {
    /// Runs the step that `add` adds to an operation, and calls `meanwhile` before it waits. The
    /// step's outputs are no longer written afterwards.
    fn look(
        &self,
        name: &str,
        add: impl FnOnce(Handle),
        meanwhile: impl FnOnce(),
    ) -> io::Result<()> {
        let (api, name) = (self.cluster.api, c_string(name)?);
        // SAFETY: The operation is valid until it is released, which is after it has ended. If
        // `meanwhile` panics, dropping the `Pending` waits for that end.
        unsafe {
            let operation = (api.create_read_op)();
            add(operation);
            let submit = |completion| {
                (api.aio_read_op_operate)(operation, self.handle, completion, name.as_ptr(), 0)
            };
            let done = Pending::start(self, submit).and_then(|pending| {
                meanwhile();
                pending.wait()
            });
            (api.release_read_op)(operation);
            done.map(drop)
        }
    }

    /// The length of an object.
    pub fn size(&self, name: &str) -> io::Result<u64> {
        self.size_while(name, || ())
    }

    /// Like [`Self::size`], but calls `meanwhile` while the request is under way.
    pub fn size_while(&self, name: &str, meanwhile: impl FnOnce()) -> io::Result<u64> {
        let (stat, mut size, mut status) = (self.cluster.api.read_op_stat, 0, 0);
        let outputs = (&raw mut size, &raw mut status);
        // SAFETY: The outputs outlive the operation, and that for the time may be null.
        let add = |operation| unsafe { stat(operation, outputs.0, null_mut(), outputs.1) };
        self.look(name, add, meanwhile)?;
        self.cluster.check(status).map(|()| size)
    }

    /// Fills the start of `buffer` from `offset` on, and says how much the object had.
    pub fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_while(name, offset, buffer, || ())
    }

    /// Like [`Self::read`], but calls `meanwhile` while the request is under way, if one is sent.
    pub fn read_while(
        &self,
        name: &str,
        offset: u64,
        buffer: &mut [u8],
        meanwhile: impl FnOnce(),
    ) -> io::Result<usize> {
        // To the library, no length means all of it.
        if buffer.is_empty() {
            return Ok(0);
        }
        let (read, len, mut filled, mut status) =
            (self.cluster.api.read_op_read, buffer.len(), 0, 0);
        let outputs = (buffer.as_mut_ptr().cast(), &raw mut filled, &raw mut status);
        // SAFETY: The buffer has that length, and the outputs outlive the operation.
        let add =
            |operation| unsafe { read(operation, offset, len, outputs.0, outputs.1, outputs.2) };
        self.look(name, add, meanwhile)?;
        self.cluster.check(status).map(|()| filled)
    }

    /// Up to `most` of the keys that are above `after` and start with `prefix`, and whether there may
    /// be more. An OSD has its own limit.
    pub fn scan(
        &self,
        name: &str,
        (after, prefix): (&str, &str),
        most: usize,
    ) -> io::Result<(Pairs, bool)> {
        let (after, prefix, mut more) = (c_string(after)?, c_string(prefix)?, 0);
        let (get, out) = (self.cluster.api.read_op_omap_get_vals2, &raw mut more);
        // SAFETY: The strings are copied, and the outputs outlive the operation.
        let pairs = self.pairs(name, |operation, iterator, status| unsafe {
            get(operation, after.as_ptr(), prefix.as_ptr(), most as u64, iterator, out, status)
        })?;
        Ok((pairs, more != 0))
    }

    /// All of the keys that are above `after` and start with `prefix`.
    pub fn scan_all(&self, name: &str, (after, prefix): (&str, &str)) -> io::Result<Pairs> {
        let mut all = Pairs::new();
        loop {
            let after = all.last().map_or(after, |last| &last.0);
            let (pairs, more) = self.scan(name, (after, prefix), 1024)?;
            all.extend(pairs);
            if !more {
                return Ok(all);
            }
        }
    }

    /// Reads `keys` from an object's map, and leaves out those that are absent.
    pub fn get(&self, name: &str, keys: &[impl AsRef<str>]) -> io::Result<Pairs> {
        let (starts, lens) = spread(keys.iter().map(|key| key.as_ref().as_bytes()));
        let get = self.cluster.api.read_op_omap_get_vals_by_keys2;
        // SAFETY: The two arrays describe `keys`, and the outputs outlive the operation.
        self.pairs(name, |operation, iterator, status| unsafe {
            get(operation, starts.as_ptr(), keys.len(), lens.as_ptr(), iterator, status)
        })
    }

    /// Runs a step that makes an iterator and sets a status, and empties that iterator.
    fn pairs(
        &self,
        name: &str,
        add: impl FnOnce(Handle, *mut Handle, *mut i32),
    ) -> io::Result<Pairs> {
        let (api, mut iterator, mut status) = (self.cluster.api, null_mut(), 0);
        let outputs = (&raw mut iterator, &raw mut status);
        let done = self.look(name, |operation| add(operation, outputs.0, outputs.1), || ());
        let next = || {
            let ([mut key, mut value], [mut key_len, mut len]) = ([null_mut(); 2], [0; 2]);
            // SAFETY: The operation has succeeded, and so filled the iterator. It owns the bytes.
            unsafe {
                (api.omap_get_next2)(iterator, &mut key, &mut value, &mut key_len, &mut len);
                let text = || String::from_utf8_lossy(&copied(key, key_len)).into_owned();
                (!key.is_null()).then(|| (text(), copied(value, len)))
            }
        };
        let pairs = done
            .and_then(|()| self.cluster.check(status))
            .map(|()| std::iter::from_fn(next).collect());
        if !iterator.is_null() {
            // SAFETY: The iterator is ours, and its operation has ended.
            unsafe { (api.omap_get_end)(iterator) };
        }
        pairs
    }
}
