//! The results as pictures, in SVG: a line for each row, and a logarithmic axis.

use super::results::{Results, DELAYS, KINFS, RIVALS, TMPFS};
use super::rows::Row;

const WIDTH: f64 = 760.0;
/// Where the axis begins and ends.
const PLOT: (f64, f64) = (180.0, 720.0);
const TOP: f64 = 64.0;
const LINE: f64 = 22.0;
/// These colours stay apart for the colour-blind.
const COLOURS: [&str; 6] = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#999999"];

struct Chart {
    /// The logarithms of the axis's ends.
    span: (f64, f64),
    rows: Vec<Row>,
    body: String,
}

impl Chart {
    /// Makes a chart with room for `values`, and a mark at each power of `base`.
    fn new(title: &str, rows: Vec<Row>, values: &[f64], (base, unit): (f64, &str)) -> Self {
        let powers = values.iter().map(|value| value.log(base));
        let (low, high) = powers
            .fold((0.0_f64, 1.0_f64), |(low, high), it| (low.min(it.floor()), high.max(it.ceil())));
        let mut chart =
            Self { span: (low * base.ln(), high * base.ln()), rows, body: String::new() };
        chart.text((12.0, 22.0), r#"font-weight="bold""#, title);
        let bottom = chart.y(chart.rows.len()) - LINE / 2.0;
        for mark in (low as i32..=high as i32).map(|power| base.powi(power)) {
            let (x, top) = (chart.x(mark), TOP - LINE / 2.0);
            chart.body += &format!("<path d=\"M{x:.1} {top}V{bottom}\" stroke=\"#ddd\"/>\n");
            chart.text((x, bottom + 16.0), r#"text-anchor="middle""#, &format!("{mark}{unit}"));
        }
        for (line, row) in chart.rows.clone().into_iter().enumerate() {
            chart.text((PLOT.0 - 10.0, chart.y(line) + 4.0), r#"text-anchor="end""#, row.name());
        }
        chart
    }

    fn x(&self, value: f64) -> f64 {
        PLOT.0 + (PLOT.1 - PLOT.0) * (value.ln() - self.span.0) / (self.span.1 - self.span.0)
    }

    fn y(&self, line: usize) -> f64 {
        TOP + LINE * line as f64
    }

    fn text(&mut self, (x, y): (f64, f64), style: &str, text: &str) {
        self.body += &format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {style}>{text}</text>\n");
    }

    fn dot(&mut self, (x, y): (f64, f64), colour: &str) {
        self.body +=
            &format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"4.5\" fill=\"{colour}\"/>\n");
    }

    fn finish(mut self, legend: &[&str]) -> String {
        for (index, (name, colour)) in legend.iter().zip(COLOURS).enumerate() {
            let x = PLOT.0 + 90.0 * index as f64;
            self.dot((x, 40.0), colour);
            self.text((x + 9.0, 44.0), "", name);
        }
        let (height, body) = (self.y(self.rows.len()) + LINE, self.body);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" width=\"{WIDTH}\" \
             font-family=\"sans-serif\" font-size=\"12\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n"
        )
    }
}

/// How much faster kinfs is than the best rival in each row.
pub fn speedup(results: &Results) -> String {
    let speedups =
        |row| DELAYS.map(|delay| results.speedup(delay, row).map(|(_, speedup)| speedup));
    let rows = Vec::from_iter(Row::ALL.iter().copied().filter(|&row| speedups(row)[0].is_some()));
    let values = Vec::from_iter(rows.iter().flat_map(|&row| speedups(row)).flatten());
    let title = "Speed of kinfs over that of the fastest of NFS, CephFS, Gfarm and MooseFS";
    let mut chart = Chart::new(title, rows.clone(), &values, (2.0, "×"));
    for (line, row) in rows.into_iter().enumerate() {
        for (bar, speedup) in
            speedups(row).into_iter().enumerate().filter_map(|(bar, it)| Some((bar, it?)))
        {
            let (from, to, y) =
                (chart.x(1.0), chart.x(speedup), chart.y(line) + 8.0 * bar as f64 - 4.0);
            let colour = COLOURS[bar];
            chart.body += &format!(
                "<path d=\"M{from:.1} {y}H{to:.1}\" stroke=\"{colour}\" stroke-width=\"7\"/>\n"
            );
        }
    }
    chart.finish(&["No delay", "1 ms on the link"])
}

/// Everybody's time in each row, with no delay.
pub fn times(results: &Results) -> String {
    let all = Vec::from_iter([KINFS].into_iter().chain(RIVALS.map(|it| it.0)).chain([TMPFS]));
    let times =
        |row| Vec::from_iter(all.iter().map(|contender| results.median((contender, 0, row))));
    let rows = Vec::from_iter(Row::ALL.iter().copied().filter(|&row| times(row)[0].is_some()));
    let values = Vec::from_iter(rows.iter().flat_map(|&row| times(row)).flatten());
    let mut chart =
        Chart::new("Time, with no delay on the link", rows.clone(), &values, (10.0, " ms"));
    for (line, row) in rows.into_iter().enumerate() {
        for (time, colour) in times(row).into_iter().zip(COLOURS).rev() {
            if let Some(time) = time {
                chart.dot((chart.x(time), chart.y(line)), colour);
            }
        }
    }
    chart.finish(&all)
}
