//! The store's epoch, by which clients learn that writes which they had not synced may be lost.
//!
//! The host's page cache keeps such writes while the host stays up. So the epoch changes when the
//! store is opened in another boot, unless it was closed in the last.

use super::{layout::Layout, seal::Boot};
use kinfs_proto::data::Epoch;

fn decode(text: &str) -> Option<(Epoch, Boot)> {
    let number = |text| u64::from_str_radix(text, 16).ok();
    let (epoch, boot) = text.split_once(':')?;
    Some((Epoch(number(epoch)?), Boot(number(boot)?)))
}

/// The epoch of a store that is being opened in `boot`.
pub fn enter(layout: &Layout, boot: Boot) -> Epoch {
    let epoch = match layout.epoch().as_deref().and_then(decode) {
        Some((epoch, last)) if last == boot => return epoch,
        Some((epoch, _)) if layout.all_closed() => epoch,
        // Unlike a count, this differs from every earlier epoch even if the last was never stable.
        last => Epoch(last.map_or(0, |(epoch, _)| epoch.0).wrapping_add(boot.0)),
    };
    // Without the record, the next start can at worst take writes for lost that are not.
    let _ = layout.set_epoch(&format!("{:x}:{:x}", epoch.0, boot.0));
    epoch
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_changes_only_when_a_store_that_was_left_open_meets_another_boot() {
        let dir = tempfile::tempdir().unwrap();
        Layout::format(dir.path()).unwrap();
        let layout = Layout::open(dir.path()).unwrap();
        let first = enter(&layout, Boot(1));
        assert_eq!(enter(&layout, Boot(3)), first);
        layout.set_all_closed(false).unwrap();
        assert_eq!(enter(&layout, Boot(3)), first);
        let second = enter(&layout, Boot(5));
        assert_ne!(second, first);
        assert_eq!(enter(&layout, Boot(5)), second);
    }
}
