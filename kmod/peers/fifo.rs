// SPDX-License-Identifier: GPL-2.0

//! A bounded queue that never allocates.

pub(super) struct Fifo<T, const N: usize> {
    items: [Option<T>; N],
    first: usize,
    len: usize,
}

impl<T, const N: usize> Fifo<T, N> {
    pub(super) const fn new() -> Self {
        Self { items: [const { None }; N], first: 0, len: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Appends `item`, or gives it back if the queue is full.
    pub(super) fn push(&mut self, item: T) -> Option<T> {
        let place = self.items.get_mut((self.first + self.len) % N).filter(|_| self.len < N);
        let Some(place) = place else { return Some(item) };
        self.len += 1;
        place.replace(item)
    }

    pub(super) fn first(&self) -> Option<&T> {
        self.items.get(self.first)?.as_ref()
    }

    pub(super) fn pop(&mut self) -> Option<T> {
        let item = self.items.get_mut(self.first)?.take()?;
        (self.first, self.len) = ((self.first + 1) % N, self.len - 1);
        Some(item)
    }
}
