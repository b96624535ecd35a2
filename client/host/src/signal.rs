//! Waiting, among the tasks of one thread.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// Tells tasks that something which they may be waiting for has changed.
#[derive(Default)]
pub struct Signal(RefCell<Vec<Waker>>);

impl Signal {
    /// Wakes all who wait.
    pub fn raise(&self) {
        for waker in self.0.borrow_mut().drain(..) {
            waker.wake();
        }
    }

    /// Has the next [`Self::raise`] call `waker`.
    pub fn subscribe(&self, waker: &Waker) {
        let mut wakers = self.0.borrow_mut();
        if !wakers.iter().any(|known| known.will_wake(waker)) {
            wakers.push(waker.clone());
        }
    }

    /// Waits until `probe` finds something.
    pub async fn find<T>(&self, mut probe: impl FnMut() -> Option<T>) -> T {
        poll_fn(|context| {
            let found = probe();
            if found.is_none() {
                self.subscribe(context.waker());
            }
            found.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Waits until `condition` holds.
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        self.find(|| condition().then_some(())).await;
    }
}

/// A lock that may be held across a wait.
#[derive(Default)]
pub(crate) struct Lock {
    held: Cell<bool>,
    freed: Signal,
}

pub(crate) struct Guard<'l>(&'l Lock);

impl Lock {
    pub(crate) async fn lock(&self) -> Guard<'_> {
        self.freed.until(|| !self.held.replace(true)).await;
        Guard(self)
    }

    pub(crate) fn is_held(&self) -> bool {
        self.held.get()
    }

    pub(crate) async fn until_free(&self) {
        self.freed.until(|| !self.is_held()).await;
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.0.held.set(false);
        self.0.freed.raise();
    }
}
