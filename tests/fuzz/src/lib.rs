//! What the fuzz targets share.

use kinfs_proto::{decode, encode, to_vec, Wire};
use std::fmt::Debug;

/// Makes a program of `$run`. Outside `cargo fuzz`, it runs the inputs in the files that it is given.
#[macro_export]
macro_rules! target {
    ($run:path) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|bytes: &[u8]| $run(bytes));

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            let mut inputs = std::env::args_os().skip(1).map(std::fs::read);
            inputs.try_for_each(|input| input.map(|bytes| $run(&bytes)))
        }
    };
}

/// The fuzzer's bytes, as a series of choices. Once they have run out, every choice is zero.
pub struct Choices<'a>(pub &'a [u8]);

impl<'a> Choices<'a> {
    /// Whether they have run out.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Any byte.
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    /// Any bytes.
    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.byte())
    }

    /// A number below `bound`, which is at most 65,536.
    pub fn below(&mut self, bound: usize) -> usize {
        let high = if bound > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % bound
    }

    /// One of `options`.
    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }

    /// Up to 255 bytes, as they are.
    pub fn bytes(&mut self) -> &'a [u8] {
        let len = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }
}

/// Decodes `bytes`. If they are a `T`, they must be its one encoding, apart from unknown tails.
pub fn canonical<'a, T: Wire<'a> + Debug + PartialEq>(bytes: &'a [u8]) -> Option<T> {
    let value = decode::<T>(bytes).ok()?;
    let known = to_vec(&value);
    assert!(known == bytes || known.len() < bytes.len(), "{value:?} has two encodings");
    // This goes through the lists, which are decoded again each time.
    assert!(decode::<T>(bytes).is_ok_and(|again| again == value));
    assert!(encode(&value, &mut vec![0; known.len() - 1]).is_err(), "{value:?} fits too little");
    assert!(decode::<T>(&bytes[..known.len() - 1]).is_err(), "a part of {value:?} decodes");
    Some(value)
}
