//! Medians, and how they stand to their targets.

use std::fmt;

/// One measurement from each run.
#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn add(&mut self, value: f64) {
        self.0.push(value);
        self.0.sort_by(f64::total_cmp);
    }

    pub fn median(&self) -> f64 {
        (self.0[(self.0.len() - 1) / 2] + self.0[self.0.len() / 2]) / 2.0
    }
}

/// The median, and the range in brackets.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (least, most) = (self.0[0], self.0[self.0.len() - 1]);
        let digits = if most < 100.0 { 3 } else { 0 };
        f.pad(&format!("{:.digits$} ({least:.digits$} to {most:.digits$})", self.median()))
    }
}

pub fn print_ratio(what: &str, ours: &Samples, theirs: &Samples, limit: Option<f64>) {
    let ratio = ours.median() / theirs.median();
    let verdict = limit.map_or(String::new(), |limit| {
        format!("   target: at most {limit:.2}, {}", if ratio <= limit { "met" } else { "MISSED" })
    });
    println!("  {what:<46}{ratio:.3}{verdict}");
}

/// The contenders of one run, in an order that gives none the same place every time.
pub fn turns(run: u8, contenders: usize) -> impl Iterator<Item = usize> {
    (0..contenders).map(move |turn| (turn + usize::from(run)) % contenders)
}
