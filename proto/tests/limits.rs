//! The page of limits against the constants.

use std::collections::BTreeSet;

const SOURCE: &str = include_str!("../src/limits.rs");
const PAGE: &str = include_str!("../../docs/limits.md");

#[test]
fn the_page_of_limits_has_a_row_for_each_constant_and_for_no_other() {
    let name = |line: &'static str| Some(line.strip_prefix("pub const ")?.split_once(':')?.0);
    let declared: BTreeSet<_> = SOURCE.lines().filter_map(name).collect();
    let row = |line: &'static str| Some(line.strip_prefix("| `")?.split_once("` |")?.0);
    let cells = PAGE.lines().filter_map(row);
    let listed: BTreeSet<_> = cells.flat_map(|names| names.split("`, `")).collect();
    assert!(declared.contains("MAX_BODY"));
    let odd: Vec<_> = declared.symmetric_difference(&listed).collect();
    assert!(odd.is_empty(), "in only one of proto/src/limits.rs and docs/limits.md: {odd:?}");
}
