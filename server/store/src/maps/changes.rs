//! Changed keys, laid over a map that does not have them yet.

use super::{Fault, Visitor};
use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

/// The new value of each changed key. `None` hides a removed one.
pub(super) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// The entries of `map` with `from <= key < to`.
pub(super) fn between<'a, V>(
    map: &'a BTreeMap<Vec<u8>, V>,
    from: &[u8],
    to: &[u8],
) -> impl Iterator<Item = (&'a Vec<u8>, &'a V)> {
    map.range::<[u8], _>((Bound::Included(from), Bound::Excluded(to.max(from))))
}

/// Scans the map that `below` scans, as it would be with `changes`.
pub(super) fn scan_over(
    changes: &Changes,
    (from, to): (&[u8], &[u8]),
    visit: &mut Visitor<'_>,
    below: impl FnOnce(&mut Visitor<'_>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut changed = between(changes, from, to).peekable();
    let mut visit_live = |key: &[u8], value: Option<&[u8]>| {
        value.map_or(ControlFlow::Continue(()), |value| visit(key, value))
    };
    let mut merge = |key: &[u8], old: &[u8]| {
        while let Some((earlier, value)) = changed.next_if(|(next, _)| next.as_slice() < key) {
            visit_live(earlier, value.as_deref())?;
        }
        let new = changed.next_if(|(next, _)| next.as_slice() == key);
        visit_live(key, new.map_or(Some(old), |(_, value)| value.as_deref()))
    };
    let mut flow = ControlFlow::Continue(());
    below(&mut |key, old| {
        flow = merge(key, old);
        flow
    })?;
    if flow.is_continue() {
        let _ = changed.try_for_each(|(key, value)| visit_live(key, value.as_deref()));
    }
    Ok(())
}
