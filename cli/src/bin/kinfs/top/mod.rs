//! `kinfs top`: takes samples, and shows what has happened between each two.
//!
//! It sets no mode of the terminal, and so leaves none behind, however it ends.

mod draw;
mod frame;

use crate::owner::{as_owner, with_cluster};
use crate::{scope::Scope, screen::Screen};
use anyhow::Result;
use frame::{Frame, Sample};
use kinfs_cli::arguments::Top;
use kinfs_server::{admin::Detail, limits::MAX_ROWS};
use std::{thread, time::Instant};

/// The clients, and the files, that are listed where there is no screen to fill.
const ROWS: usize = 10;

pub fn run(Top { json, path, interval, count }: Top) -> Result<()> {
    let scope = Scope::new(path.as_deref())?;
    if let Some(text) = scope.unreadable_cluster() {
        kinfs_program::report::warn(crate::screen::PROGRAM, &text);
    }
    let monitor = scope.dir().map(|dir| with_cluster(dir, |it| it.monitor())).transpose()?;
    let sample = || -> Result<Sample> {
        let (at, mounts) = (Instant::now(), scope.mounts()?);
        let watched = scope.dir().zip(monitor.as_ref());
        let survey = watched.map(|(dir, it)| as_owner(dir, || it.survey(Detail::Busiest)));
        let survey = survey.transpose()?;
        Ok(Sample { at, mounts, survey })
    };
    let mut before = sample()?;
    for number in 0..count.map_or(u64::MAX, u64::from) {
        thread::sleep(interval.saturating_sub(before.at.elapsed()));
        let now = sample()?;
        // The screen is measured each time, since the terminal may have been resized.
        let screen = if json || console::is_dumb() { Screen::PIPE } else { Screen::measure() };
        let rows = screen.rows.map_or(ROWS, |rows| rows.min(MAX_ROWS));
        let frame = Frame::between(&before, &now, monitor.as_ref(), rows);
        let text = match (screen.rows, screen.columns) {
            _ if json => serde_json::to_string(&frame)? + "\n",
            (Some(rows), Some(columns)) => redrawn(&frame, rows, columns),
            _ if number == 0 => draw::text(&frame, screen),
            _ => format!("\n{}", draw::text(&frame, screen)),
        };
        if !crate::screen::print(&text)? {
            break;
        }
        before = now;
    }
    Ok(())
}

/// The text that puts `frame` in the place of the last, on a terminal of this size.
fn redrawn(frame: &Frame, rows: usize, columns: usize) -> String {
    const HOME: &str = "\x1b[H";
    const ERASE_RIGHT: &str = "\x1b[K";
    const ERASE_BELOW: &str = "\x1b[J";
    // The last row is for the cursor. Erasing from the last column would take what is in it.
    let (rows, columns) = (rows.saturating_sub(1), columns.saturating_sub(1));
    let text = draw::text(frame, Screen { rows: Some(rows), columns: Some(columns) });
    let line = |line: &str| String::from_iter(line.chars().take(columns)) + ERASE_RIGHT + "\n";
    format!("{HOME}{}{ERASE_BELOW}", String::from_iter(text.lines().take(rows).map(line)))
}
