//! The progress of a backup or a restore, on standard error: a bar on a terminal, and else lines.

use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use kinfs_server::backup::{Copied, Phase};
use std::io::{self, Write};
use std::time::{Duration, Instant};

/// The time between two lines of one phase.
const INTERVAL: Duration = Duration::from_secs(10);

pub struct Progress {
    /// The bar hides itself from a pipe, and from a terminal that cannot redraw a line.
    bar: Option<ProgressBar>,
    /// The phase, and when it was last reported.
    shown: Option<(Phase, Instant)>,
}

impl Progress {
    pub fn new(quiet: bool) -> Self {
        Self { bar: (!quiet).then(ProgressBar::no_length), shown: None }
    }

    pub fn show(&mut self, copied: &Copied) {
        let Some(bar) = self.bar.as_ref().filter(|_| copied.all_inodes > 0) else { return };
        let (done, all) = match copied.phase {
            Phase::Metadata => (copied.inodes, copied.all_inodes),
            Phase::Contents | Phase::Syncing => (copied.bytes, copied.all_bytes),
        };
        let since = self.shown.filter(|&(phase, _)| phase == copied.phase).map(|(_, since)| since);
        if since.is_none_or(|since| since.elapsed() >= INTERVAL) {
            self.shown = Some((copied.phase, Instant::now()));
            if bar.is_hidden() {
                // The work goes on if nobody reads this.
                let _ = writeln!(io::stderr(), "{}", line(copied.phase, done, all));
            } else if since.is_none() {
                bar.set_style(style(copied.phase));
                bar.set_length(all);
                bar.reset();
            }
        }
        if bar.length() != Some(all) {
            bar.set_length(all);
        }
        bar.set_position(done);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}

fn line(phase: Phase, done: u64, all: u64) -> String {
    let percent = u128::from(done) * 100 / u128::from(all.max(1));
    match phase {
        Phase::Metadata => format!("metadata: {done} of {all} inodes ({percent}%)"),
        Phase::Contents => {
            format!("contents: {} of {} ({percent}%)", HumanBytes(done), HumanBytes(all))
        }
        Phase::Syncing => "syncing".into(),
    }
}

fn style(phase: Phase) -> ProgressStyle {
    let template = match phase {
        Phase::Metadata => "metadata [{wide_bar}] {pos} of {len} inodes",
        Phase::Contents => "contents [{wide_bar}] {bytes} of {total_bytes}, {bytes_per_sec}, {eta}",
        Phase::Syncing => "syncing",
    };
    ProgressStyle::with_template(template).expect("the templates are valid").progress_chars("=> ")
}
