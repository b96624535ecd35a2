//! Waiting, among the tasks of one thread.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// Tells tasks that something which they may be waiting for has changed.
#[derive(Default)]
pub struct Signal(RefCell<Vec<Waker>>);

impl Signal {
    /// Wakes all who wait.
    pub fn raise(&self) {
        self.0.borrow_mut().drain(..).for_each(Waker::wake);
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
