//! What the tests of the stores of contents share.

use super::{Objects, Writer};
use kinfs_proto::{Generation, Ino};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const INO: Ino = Ino(7);
pub const NO_FENCE: Generation = Generation(0);
pub const WRITER: Writer = Writer { ino: INO, generation: Generation(2) };
pub const OTHER: Writer = Writer { ino: Ino(8), ..WRITER };

pub fn read(objects: &impl Objects, offset: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0xee; len as usize];
    let filled = objects.read(INO, offset, &mut bytes).unwrap();
    bytes[filled..].fill(0);
    bytes
}
