//! How a type gains fields in a later release.
//!
//! The fields of a type's first release come first. Its *tail* follows, with the fields that later
//! releases have added, in order. A reader skips the added fields that it does not know, and gives
//! the default value to those that an older writer has left out.

use crate::{Malformed, Reader, Wire, Writer};

/// In place of a tail's length, this byte says that a 32-bit length follows.
const LONG: u8 = u8::MAX;

/// Where a type's tail ends.
#[derive(Clone, Copy, Debug)]
pub enum Tail {
    /// The type has no tail, and its encoding never changes.
    Fixed,
    /// The tail begins with its length, which costs one byte for as long as the tail is short.
    Nested,
    /// The tail is the rest of the input, and costs nothing. The type is a whole message or record,
    /// whose length the frame or the store gives, so nothing may follow it.
    TopLevel,
}

impl Tail {
    /// Appends the tail that has the fields which `added` writes.
    #[inline]
    pub fn put(self, out: &mut Writer<'_>, added: impl Fn(&mut Writer<'_>)) {
        if let Self::Nested = self {
            let len = Writer::measure(&added);
            let short = u8::try_from(len).unwrap_or(LONG);
            short.put(out);
            if short == LONG {
                out.count(len);
            }
        }
        added(out);
    }

    /// Consumes a whole tail, and returns a reader of its fields.
    #[inline]
    pub fn take<'a>(self, input: &mut Reader<'a>) -> Result<AddedFields<'a>, Malformed> {
        let len = match self {
            Self::Fixed => 0,
            Self::Nested => match u8::take(input)? {
                LONG => u32::take(input)? as usize,
                short => short.into(),
            },
            Self::TopLevel => input.0.len(),
        };
        input.bytes(len).map(|bytes| AddedFields(Reader(bytes)))
    }
}

/// The fields of a tail that have not been read yet.
pub struct AddedFields<'a>(Reader<'a>);

impl<'a> AddedFields<'a> {
    /// Consumes the next field, or returns its default if the writer's release does not have it.
    pub fn next_or_default<T: Wire<'a> + Default>(&mut self) -> Result<T, Malformed> {
        match self.0 {
            Reader([]) => Ok(T::default()),
            Reader(_) => T::take(&mut self.0),
        }
    }
}
