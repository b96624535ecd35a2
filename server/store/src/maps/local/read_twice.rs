//! A file whose bytes are believed only if two reads from the disk agree on them.
//!
//! A replay or a repair gives up for good what fails its checksum. A cable, a controller or memory
//! that returns a wrong byte once must therefore fail the read, instead of passing for damage.

use super::StoreFile;
use std::io;

pub struct ReadTwice(pub Box<dyn StoreFile>);

impl StoreFile for ReadTwice {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.0.resize(size)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut again = vec![0; buffer.len()];
        for bytes in [&mut *buffer, &mut again] {
            self.0.drop_cache();
            self.0.read(offset, bytes)?;
        }
        if *buffer == *again {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "two reads from byte {offset} on gave different bytes; \
             check the disk, its cable and the memory, and try again"
        )))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write(offset, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }

    fn drop_cache(&self) {
        self.0.drop_cache();
    }
}
