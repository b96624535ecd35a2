//! A file whose changes stay in memory, so that a store can be recovered and read without a trace.

use super::StoreFile;
use crate::{lock, pieces::pieces};
use std::collections::BTreeMap;
use std::{io, sync::Mutex};

const BLOCK: u64 = 4096;

pub struct Overlay {
    below: Box<dyn StoreFile>,
    state: Mutex<State>,
}

struct State {
    size: u64,
    /// The least that the size has been. Beyond it the file below does not show.
    shown: u64,
    changed: BTreeMap<u64, Vec<u8>>,
}

impl Overlay {
    pub fn new(below: Box<dyn StoreFile>) -> io::Result<Self> {
        let size = below.size()?;
        Ok(Self { below, state: Mutex::new(State { size, shown: size, changed: BTreeMap::new() }) })
    }

    fn block(&self, state: &State, block: u64) -> io::Result<Vec<u8>> {
        if let Some(bytes) = state.changed.get(&block) {
            return Ok(bytes.clone());
        }
        let mut bytes = vec![0; BLOCK as usize];
        let len = state.shown.saturating_sub(block * BLOCK).min(BLOCK) as usize;
        self.below.read(block * BLOCK, &mut bytes[..len]).map(|()| bytes)
    }
}

impl StoreFile for Overlay {
    fn size(&self) -> io::Result<u64> {
        Ok(lock(&self.state).size)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut state = lock(&self.state);
        (state.size, state.shown) = (size, state.shown.min(size));
        state.changed.split_off(&size.div_ceil(BLOCK));
        if let Some(last) = state.changed.get_mut(&(size / BLOCK)) {
            last[(size % BLOCK) as usize..].fill(0);
        }
        Ok(())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let state = lock(&self.state);
        if offset + buffer.len() as u64 > state.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let shown = state.shown.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let is_changed = |(block, _, _)| state.changed.contains_key(&block);
        if shown > 0 && !pieces(BLOCK, offset, buffer.len()).all(is_changed) {
            self.below.read(offset, &mut buffer[..shown])?;
        }
        buffer[shown..].fill(0);
        for (block, inside, part) in pieces(BLOCK, offset, buffer.len()) {
            if let Some(changed) = state.changed.get(&block) {
                buffer[part].copy_from_slice(&changed[inside]);
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = lock(&self.state);
        for (block, inside, part) in pieces(BLOCK, offset, bytes.len()) {
            let is_whole = inside.len() as u64 == BLOCK;
            let mut new = if is_whole { vec![0; inside.len()] } else { self.block(&state, block)? };
            new[inside].copy_from_slice(&bytes[part]);
            state.changed.insert(block, new);
        }
        state.size = state.size.max(offset + bytes.len() as u64);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
