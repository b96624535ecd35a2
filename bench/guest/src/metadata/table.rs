//! The costs of one piece of work, by variant and by link.

use super::DELAYS;
use kinfs_figures::{print_ratio, Samples};

/// What one trial took.
pub struct Cost {
    pub seconds: f64,
    pub requests: u64,
}

#[derive(Clone, Copy)]
pub enum Figure {
    Time,
    Requests,
}

#[derive(Default)]
struct Cell {
    seconds: Samples,
    requests: Samples,
}

struct Variant {
    name: &'static str,
    links: [Cell; DELAYS.len()],
}

pub struct Table(Vec<Variant>);

impl Table {
    pub fn new(names: impl Iterator<Item = &'static str>) -> Self {
        Self(names.map(|name| Variant { name, links: Default::default() }).collect())
    }

    pub fn add(&mut self, variant: usize, link: usize, cost: Cost) {
        let cell = &mut self.0[variant].links[link];
        cell.seconds.add(cost.seconds);
        cell.requests.add(cost.requests as f64);
    }

    pub fn print(&self, title: &str) {
        let heads =
            DELAYS.map(|delay| format!("{:<26}{:<12}", format!("seconds, {delay} ms"), "requests"));
        println!("\n{title}\n  {:<16}{}", "", heads.concat().trim_end());
        for Variant { name, links } in &self.0 {
            let show =
                |cell: &Cell| format!("{:<26}{:<12.0}", cell.seconds, cell.requests.median());
            println!("  {name:<16}{}", links.each_ref().map(show).concat().trim_end());
        }
    }

    /// Prints how one variant stands to another, on each link.
    pub fn print_ratios(&self, figure: Figure, (ours, theirs): (usize, usize), limit: Option<f64>) {
        let (ours, theirs) = (&self.0[ours], &self.0[theirs]);
        for ((delay, a), b) in DELAYS.iter().zip(&ours.links).zip(&theirs.links) {
            let (what, a, b) = match figure {
                Figure::Time => ("time", &a.seconds, &b.seconds),
                Figure::Requests => ("requests", &a.requests, &b.requests),
            };
            print_ratio(
                &format!("{what}, {} / {}, {delay} ms", ours.name, theirs.name),
                a,
                b,
                limit,
            );
        }
    }
}
