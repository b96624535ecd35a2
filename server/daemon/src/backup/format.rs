//! The bytes of a backup. Nothing in them depends on how a store keeps things.
//!
//! ```text
//! label   "kinfsbak", the version, a CRC-32 of both      the same in every version
//! block   a length, its complement, that many bytes of one `Item`, a CRC-32
//! ```
//! Numbers have 32 bits and are little-endian. A block's CRC covers every item so far, so one that
//! is lost, repeated or out of place is noticed too.

use anyhow::{anyhow, bail, ensure, Context, Result};
use crc32fast::Hasher;
use kinfs_proto::limits::MAX_IO;
use kinfs_proto::{decode, to_vec, wire_enum, Ino, Time};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Write};

const MAGIC: [u8; 8] = *b"kinfsbak";
const VERSION: u32 = 1;
const LABEL: usize = 16;
/// The most bytes of an item.
const MAX_ITEM: usize = MAX_IO + 4096;
const BUFFER: usize = 256 << 10;

wire_enum! {
    /// One piece of a backup. They come in this order.
    pub enum Item<'a> {
        1 => Begin { taken: Time },
        2 => Settings { text: &'a [u8] },
        /// A file of the directory of keys, or the next part of the last one.
        3 => Key { name: &'a str, bytes: &'a [u8] },
        /// A record of the metadata server. They come in order of key. The first has their format.
        4 => Record { key: &'a [u8], value: &'a [u8] },
        /// The start of a file whose contents the records say the I/O server has. Files come in
        /// order, each followed by its `Data`.
        5 => File { ino: Ino },
        /// Bytes of the last `File`, in order. A range that no `Data` covers is a hole.
        6 => Data { offset: u64, bytes: &'a [u8] },
        7 => End,
        /// The error of a server that cannot go on. It is never in a backup.
        8 => Failed { reason: &'a str },
    }
}

fn label(version: u32) -> Vec<u8> {
    let start = [&MAGIC[..], &version.to_le_bytes()].concat();
    [&start[..], &crc32fast::hash(&start).to_le_bytes()].concat()
}

pub struct Writer<W: Write> {
    out: BufWriter<W>,
    checksum: Hasher,
}

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let mut out = BufWriter::with_capacity(BUFFER, out);
        out.write_all(&label(VERSION))?;
        Ok(Self { out, checksum: Hasher::new() })
    }

    pub fn put(&mut self, item: Item<'_>) -> io::Result<()> {
        let bytes = to_vec(&item);
        if bytes.len() > MAX_ITEM {
            return Err(io::Error::other("a record is too large for a backup"));
        }
        self.checksum.update(&bytes);
        let (len, checksum) = (bytes.len() as u32, self.checksum.clone().finalize());
        for part in [&len.to_le_bytes(), &(!len).to_le_bytes(), &bytes[..], &checksum.to_le_bytes()]
        {
            self.out.write_all(part)?;
        }
        match item {
            Item::Begin { .. } | Item::End | Item::Failed { .. } => self.out.flush(),
            _ => Ok(()),
        }
    }
}

pub struct Reader<R> {
    input: BufReader<R>,
    checksum: Hasher,
    /// The bytes that have been read.
    offset: u64,
    block: Vec<u8>,
}

impl<R: Read> Reader<R> {
    /// Checks the label.
    pub fn new(input: R) -> Result<Self> {
        let input = BufReader::with_capacity(BUFFER, input);
        let mut reader = Self { input, checksum: Hasher::new(), offset: 0, block: Vec::new() };
        let read = reader.fill(LABEL);
        ensure!(MAGIC.iter().zip(&reader.block).all(|(a, b)| a == b), "it is not a kinfs backup");
        read?;
        let version = decode(&reader.block[MAGIC.len()..][..4])?;
        ensure!(reader.block == label(version), "it is damaged in its first {LABEL} bytes");
        ensure!(
            version <= VERSION,
            "it has format {version}, and this kinfs reads up to {VERSION}; upgrade kinfs"
        );
        Ok(reader)
    }

    /// The next item, once it has been checked.
    pub fn item(&mut self) -> Result<Item<'_>> {
        let start = self.offset;
        let damaged = || anyhow!("it is damaged in the block that starts at byte {start}");
        self.fill(8)?;
        let (len, check) = (decode::<u32>(&self.block[..4])?, decode::<u32>(&self.block[4..])?);
        if len != !check || len as usize > MAX_ITEM {
            return Err(damaged());
        }
        self.fill(len as usize + 4)?;
        let (bytes, checksum) = self.block.split_at(len as usize);
        self.checksum.update(bytes);
        let intact = checksum == self.checksum.clone().finalize().to_le_bytes();
        decode(bytes).ok().filter(|_| intact).ok_or_else(damaged)
    }

    /// Checks that nothing follows.
    pub fn finish(mut self) -> Result<()> {
        let more = self.input.read(&mut [0]).context("it cannot be read")?;
        ensure!(more == 0, "it is damaged: something follows its end at byte {}", self.offset);
        Ok(())
    }

    fn fill(&mut self, len: usize) -> Result<()> {
        self.block.clear();
        let read = self.input.by_ref().take(len as u64).read_to_end(&mut self.block);
        self.offset += self.block.len() as u64;
        match (read, self.offset) {
            (Ok(read), _) if read == len => Ok(()),
            (Ok(_), 0) => bail!("it is empty"),
            (Ok(_), end) => bail!("it is truncated: it ends after {end} bytes"),
            (Err(error), _) if error.kind() == ErrorKind::WouldBlock => bail!("nothing more comes"),
            (Err(error), at) => Err(error).context(format!("it cannot be read at byte {at}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ITEMS: [Item<'static>; 4] = [
        Item::File { ino: Ino(2) },
        Item::Data { offset: 1, bytes: b"one" },
        Item::Data { offset: 9, bytes: b"two" },
        Item::End,
    ];

    fn written() -> Vec<u8> {
        let mut writer = Writer::new(Vec::new()).unwrap();
        for item in ITEMS {
            writer.put(item).unwrap();
        }
        writer.out.into_inner().unwrap()
    }

    /// Reads `bytes`, and checks that no wrong item comes before an error.
    fn read(bytes: &[u8]) -> Result<(), String> {
        let all = || {
            let mut reader = Reader::new(bytes)?;
            for item in ITEMS {
                assert_eq!(reader.item()?, item);
            }
            reader.finish()
        };
        all().map_err(|error| error.to_string())
    }

    #[test]
    fn every_truncation_is_called_one() {
        let bytes = written();
        assert_eq!((read(&bytes), read(&[])), (Ok(()), Err("it is empty".into())));
        for len in 1..bytes.len() {
            let expected = format!("it is truncated: it ends after {len} bytes");
            assert_eq!(read(&bytes[..len]), Err(expected));
        }
    }

    #[test]
    fn every_flipped_bit_is_called_damage() {
        for bit in 0..8 * written().len() {
            let mut bytes = written();
            bytes[bit / 8] ^= 1 << (bit % 8);
            let words = if bit / 8 < MAGIC.len() { "not a kinfs backup" } else { "damaged" };
            assert!(read(&bytes).unwrap_err().contains(words), "bit {bit}");
        }
    }

    #[test]
    fn a_block_that_is_lost_or_out_of_place_is_damage_and_so_is_anything_after_the_end() {
        let block = |index: usize| 12 + to_vec(&ITEMS[index]).len();
        let data = LABEL + block(0)..LABEL + block(0) + block(1) + block(2);
        let (mut swapped, mut lost) = (written(), written());
        swapped[data.clone()].rotate_left(block(1));
        lost.drain(data.start..data.start + block(1));
        for bytes in [swapped, lost, written().repeat(2)] {
            assert!(read(&bytes).unwrap_err().contains("damaged"));
        }
    }
}
