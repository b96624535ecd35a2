//! Standard output as a place to read: its size, and text that fits it.

use anyhow::{Context, Result};
use console::Term;
use std::io::{self, ErrorKind, Write};

/// The name that each error and warning starts with.
pub const PROGRAM: &str = "kinfs";
/// The width of prose that goes into a pipe.
const PIPED: usize = 80;
/// The width of a paragraph's label.
const LABEL: usize = 10;
/// The least that anything is shortened to.
pub const NARROWEST: usize = 9;

/// The size of the terminal, or nothing for a pipe. Only for a terminal is anything left out.
#[derive(Clone, Copy)]
pub struct Screen {
    pub rows: Option<usize>,
    pub columns: Option<usize>,
}

impl Screen {
    pub const PIPE: Self = Self { rows: None, columns: None };

    pub fn measure() -> Self {
        let out = Term::stdout();
        let size = out.is_term().then(|| out.size());
        Self { rows: size.map(|size| size.0.into()), columns: size.map(|size| size.1.into()) }
    }

    /// Lays out `label`, and beside it `text` in as many lines as that takes.
    pub fn paragraph(self, label: &str, text: &str) -> String {
        let room = self.columns.unwrap_or(PIPED).saturating_sub(LABEL).max(NARROWEST);
        let mut lines: Vec<String> = Vec::new();
        for word in text.split(' ') {
            let word = if self.columns.is_some() { shorten(word, room) } else { word.into() };
            match lines.last_mut() {
                Some(line) if width(line) + width(&word) < room => *line += &format!(" {word}"),
                _ => lines.push(word),
            }
        }
        format!("{label:LABEL$}{}\n", lines.join(&format!("\n{:LABEL$}", "")))
    }
}

pub fn width(text: &str) -> usize {
    text.chars().count()
}

/// Gives `text` without its middle, if it is wider than `most`. The end of a path says most.
pub fn shorten(text: &str, most: usize) -> String {
    let (all, kept) = (width(text), most.max(NARROWEST) - 3);
    if all <= kept + 3 {
        return text.into();
    }
    let (head, tail) = (kept / 3, kept - kept / 3);
    text.chars().take(head).chain("...".chars()).chain(text.chars().skip(all - tail)).collect()
}

/// Writes `output` to standard output. False if nobody reads that any more, which is no error.
pub fn print(output: &str) -> Result<bool> {
    let mut out = io::stdout();
    match out.write_all(output.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write the output"),
    }
}
