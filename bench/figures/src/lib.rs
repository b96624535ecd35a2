//! Medians, and how they stand to their targets.

use std::fmt;

/// One measurement from each run.
#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    /// Adds the measurement of one more run.
    pub fn add(&mut self, value: f64) {
        self.0.push(value);
        self.0.sort_by(f64::total_cmp);
    }

    /// The least and the greatest measurement. There must have been a run.
    pub fn range(&self) -> (f64, f64) {
        (self.0[0], self.0[self.0.len() - 1])
    }

    /// The median. There must have been a run.
    pub fn median(&self) -> f64 {
        (self.0[(self.0.len() - 1) / 2] + self.0[self.0.len() / 2]) / 2.0
    }
}

/// The median, and the range in brackets.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (least, most) = self.range();
        let digits = if most < 100.0 { 3 } else { 0 };
        f.pad(&format!("{:.digits$} ({least:.digits$} to {most:.digits$})", self.median()))
    }
}

/// What a figure should be.
#[derive(Clone, Copy)]
pub enum Target {
    /// The figure should be this or less.
    AtMost(f64),
    /// The figure should be this or more.
    AtLeast(f64),
}

/// Prints a figure, and whether it meets its target.
pub fn print_figure(what: &str, figure: f64, target: Option<Target>) {
    let verdict = target.map_or(String::new(), |target| {
        let (bound, limit, met) = match target {
            Target::AtMost(limit) => ("most", limit, figure <= limit),
            Target::AtLeast(limit) => ("least", limit, figure >= limit),
        };
        format!("   target: at {bound} {limit:.2}, {}", if met { "met" } else { "MISSED" })
    });
    println!("  {what:<46}{figure:.3}{verdict}");
}

/// Prints the ratio of two medians, which should be at most `limit`.
pub fn print_ratio(what: &str, ours: &Samples, theirs: &Samples, limit: Option<f64>) {
    print_figure(what, ours.median() / theirs.median(), limit.map(Target::AtMost));
}

/// The contenders of one run, in an order that gives none the same place every time.
pub fn turns(run: u8, contenders: usize) -> impl Iterator<Item = usize> {
    (0..contenders).map(move |turn| (turn + usize::from(run)) % contenders)
}
