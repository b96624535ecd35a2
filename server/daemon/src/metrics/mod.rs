//! Counters and gauges as Prometheus wants them.

mod catalog;
pub(crate) mod http;

pub use catalog::{of_servers, SERVER};

use prometheus_client::encoding::text::encode_registry;
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::{Metric, Registry};
use std::sync::atomic::AtomicU64;

type Labels = Vec<(&'static str, String)>;

/// One value of a metric.
pub struct Sample {
    name: String,
    labels: Labels,
    value: f64,
}

impl Sample {
    /// A value of the metric that has `name` in its [`Catalog`].
    pub fn new(name: &str, labels: &[(&'static str, &str)], value: f64) -> Self {
        // The encoder writes a label's value as it is.
        let escape = |it: &str| it.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let labels = labels.iter().map(|&(key, text)| (key, escape(text))).collect();
        Self { name: name.into(), labels, value }
    }
}

/// The metrics of one part of kinfs, each with its name and its help.
pub struct Catalog {
    /// What the metrics' names start with.
    pub prefix: &'static str,
    /// The metrics that only rise, until a restart.
    pub counters: &'static [(&'static str, &'static str)],
    /// The metrics that may also fall.
    pub gauges: &'static [(&'static str, &'static str)],
}

impl Catalog {
    /// Whether `name` may fall as well as rise.
    pub fn is_gauge(&self, name: &str) -> bool {
        self.gauges.iter().any(|gauge| gauge.0 == name)
    }

    /// The `samples` that the catalog knows, in version 0.0.4 of the text format.
    pub fn expose(&self, samples: &[Sample]) -> String {
        let mut text = String::new();
        for &(name, help) in self.counters.iter().chain(self.gauges) {
            let own = Vec::from_iter(samples.iter().filter(|sample| sample.name == name));
            let full = format!("{}_{name}", self.prefix);
            if own.is_empty() {
                continue;
            } else if self.is_gauge(name) {
                let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
                for it in own {
                    family.get_or_create(&it.labels).set(it.value);
                }
                text += &encode(&full, help, family);
            } else {
                let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
                for it in own {
                    family.get_or_create(&it.labels).inc_by(it.value);
                }
                // The encoder follows OpenMetrics, whose HELP and TYPE lack the suffix. To
                // node_exporter such a counter would have no type.
                let (bare, suffixed) = (format!(" {full} "), format!(" {full}_total "));
                text += &encode(&full, help, family).replacen(&bare, &suffixed, 2);
            }
        }
        text
    }
}

fn encode(name: &str, help: &str, family: impl Metric) -> String {
    let (mut registry, mut text) = (Registry::default(), String::new());
    registry.register(name, help, family);
    encode_registry(&mut text, &registry).expect("a string takes whatever is written");
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_and_gauges_have_their_type_and_help_and_labels_are_escaped() {
        let (counters, gauges) = (&[("reads", "Reads"), ("idle", "Idle")], &[("open", "Open")]);
        let samples = [
            Sample::new("open", &[("at", "a\"\\\n")], 2.0),
            Sample::new("reads", &[("at", "b")], 1.5),
            Sample::new("unknown", &[("at", "b")], 1.0),
        ];
        let expected = r#"# HELP x_reads_total Reads.
# TYPE x_reads_total counter
x_reads_total{at="b"} 1.5
# HELP x_open Open.
# TYPE x_open gauge
x_open{at="a\"\\\n"} 2.0
"#;
        assert_eq!(Catalog { prefix: "x", counters, gauges }.expose(&samples), expected);
    }
}
