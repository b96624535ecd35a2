//! The two pages of limits against the constants.

use std::collections::BTreeSet;

const SOURCES: [&str; 4] = [
    include_str!("../src/limits.rs"),
    include_str!("../../server/daemon/src/limits.rs"),
    include_str!("../../server/iod/src/limits.rs"),
    include_str!("../../server/load/src/lib.rs"),
];
const PAGES: [&str; 2] =
    [include_str!("../../docs/limits.md"), include_str!("../../docs/internals/limits.md")];

#[test]
fn the_pages_of_limits_have_a_row_for_each_constant_and_for_no_other() {
    let name = |line: &'static str| Some(line.strip_prefix("pub const ")?.split_once(':')?.0);
    let declared: BTreeSet<_> = SOURCES.into_iter().flat_map(str::lines).filter_map(name).collect();
    let row = |line: &'static str| Some(line.strip_prefix("| `")?.split_once("` |")?.0);
    let cells = PAGES.into_iter().flat_map(str::lines).filter_map(row);
    let listed: BTreeSet<_> = cells.flat_map(|names| names.split("`, `")).collect();
    assert!(declared.contains("MAX_BODY"));
    let odd: Vec<_> = declared.symmetric_difference(&listed).collect();
    assert!(odd.is_empty(), "in only one of the sources and the pages of limits: {odd:?}");
}
