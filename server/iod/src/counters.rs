//! What `kinfs stats` shows of an I/O server.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }
}

macro_rules! counters {
    ($($name:ident),* $(,)?) => {
        #[derive(Default)]
        pub struct Counters {
            $(pub $name: Counter,)*
        }

        impl Counters {
            pub fn list(&self) -> Vec<(&'static str, u64)> {
                vec![$((stringify!($name), self.$name.0.load(Relaxed))),*]
            }
        }
    };
}

counters! {
    data_connections,
    data_requests,
    data_reads,
    data_writes,
    data_syncs,
    data_cuts,
    data_removes,
    data_puts,
    data_refusals,
    data_errors,
    bytes_read,
    bytes_written,
    bytes_copied,
}
