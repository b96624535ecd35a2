//! Columns of text.

use crate::screen::{shorten, width, Screen, NARROWEST};

const GAP: &str = "  ";

/// A column's title, and how it is laid out.
#[derive(Clone, Copy)]
pub enum Head {
    Text(&'static str),
    /// A number, which is aligned to the right.
    Number(&'static str),
    /// Text that is shortened where the terminal is too narrow.
    Loose(&'static str),
}

/// Lays out the `rows` under their `heads`. No line ends in padding.
pub fn render<const N: usize>(
    screen: Screen,
    heads: [Head; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let titles = heads.map(|(Head::Text(it) | Head::Number(it) | Head::Loose(it))| it.to_owned());
    let rows = Vec::from_iter([titles].into_iter().chain(rows));
    let mut widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| width(&row[column])).max().unwrap_or(0));
    let whole = widths.iter().sum::<usize>() + GAP.len() * (N - 1);
    for _ in screen.columns.unwrap_or(whole)..whole {
        let loose = widths.iter_mut().zip(heads).filter(|(_, head)| matches!(head, Head::Loose(_)));
        match loose.map(|(room, _)| room).max() {
            Some(widest) if *widest > NARROWEST => *widest -= 1,
            _ => break,
        }
    }
    let cell = |column: usize, text: &str| {
        let (room, text) = (widths[column], shorten(text, widths[column]));
        match heads[column] {
            Head::Number(_) => format!("{text:>room$}"),
            _ if column == N - 1 => text,
            _ => format!("{text:room$}"),
        }
    };
    let line = |row: &[String; N]| {
        let cells = row.iter().enumerate().map(|(column, text)| cell(column, text));
        Vec::from_iter(cells).join(GAP) + "\n"
    };
    rows.iter().map(line).collect()
}
