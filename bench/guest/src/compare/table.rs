//! The results as tables.

use super::results::{Comparison, Results, DELAYS, ENCRYPTED, KINFS, RIVALS, TCP, TMPFS};
use super::rows::Row;

fn cell(results: &Results, at: (&str, u8, Row)) -> String {
    let Some(samples) = results.samples(at) else {
        return if results.is_wrong(at) { "wrong" } else { "" }.into();
    };
    let (median, (least, most)) = (samples.median(), samples.range());
    let digits = usize::from(median < 100.0) + usize::from(median < 10.0);
    format!("{median:.digits$} ±{:.0}%", 50.0 * (most - least) / median)
}

fn verdict(comparison @ Comparison { against, speedup, target }: Comparison) -> String {
    let missed = if comparison.is_met() { "" } else { ", **missed**" };
    format!("{speedup:.2}× {against} ({target:.2}{missed})")
}

pub fn markdown(results: &Results) -> String {
    let columns =
        Vec::from_iter([KINFS, ENCRYPTED].into_iter().chain(RIVALS.map(|it| it.0)).chain([TMPFS]));
    let mut text = format!("{}\nMilliseconds: the median, and half the range.\n", results.machine);
    for delay in DELAYS {
        text += &format!(
            "\n| {delay} ms on the link | {} | Speed of kinfs (target) |\n",
            columns.join(" | ")
        );
        text += &format!("{}|\n", "|---".repeat(columns.len() + 2));
        for &row in Row::ALL.iter().filter(|&&row| results.median((KINFS, delay, row)).is_some()) {
            let cells = Vec::from_iter(
                columns.iter().map(|contender| cell(results, (contender, delay, row))),
            );
            let verdict = results.comparison(delay, row).map(verdict).unwrap_or_default();
            text += &format!("| {} | {} | {verdict} |\n", row.name(), cells.join(" | "));
        }
        let [down, up] = [Row::Read, Row::Write].map(|row| cell(results, (TCP, delay, row)));
        if !down.is_empty() {
            text += &format!("\nA bare TCP stream takes {down} to the guest, and {up} from it.\n");
        }
    }
    text
}
