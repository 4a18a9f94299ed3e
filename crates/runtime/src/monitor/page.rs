//! Prometheus's text format.

use std::fmt::{Display, Write};

use crate::meters::{Histogram, Latencies, Meter};

pub(super) const MICROSECONDS: f64 = 1e6;

/// What `/metrics` answers. A metric whose name ends in `_total` is a counter, and any other a gauge.
#[derive(Default)]
pub struct Page(pub(super) String);

impl Page {
    /// Adds a metric without labels.
    pub fn add(&mut self, name: &str, help: &str, value: impl Display) {
        self.head(name, help, kind_of(name));
        self.line(format_args!("{name} {value}"));
    }

    /// Adds a metric with one `label`, from pairs of that label's text and a value.
    pub fn add_labelled(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) {
        self.head(name, help, kind_of(name));
        for (text, value) in values {
            self.line(format_args!("{name}{{{}}} {value}", pair(label, text)));
        }
    }

    /// Adds one histogram, in seconds, of all the `parts` together.
    pub fn add_latencies<'a>(
        &mut self,
        name: &str,
        help: &str,
        parts: impl IntoIterator<Item = &'a Latencies>,
    ) {
        let whole = Latencies::default();
        parts.into_iter().for_each(|part| whole.absorb(part));
        self.head(name, help, "histogram");
        self.histogram(name, None, MICROSECONDS, &whole);
    }

    pub(super) fn histogram<const LEAST: u64, const COUNT: usize>(
        &mut self,
        name: &str,
        label: Option<String>,
        per_unit: f64,
        histogram: &Histogram<LEAST, [Meter; COUNT]>,
    ) {
        let (before_bound, alone) =
            label.map(|it| (format!("{it},"), format!("{{{it}}}"))).unwrap_or_default();
        let mut count = 0;
        for (bound, values) in histogram.buckets() {
            count += values;
            let bound = bound.map_or("+Inf".into(), |it| (it as f64 / per_unit).to_string());
            self.line(format_args!("{name}_bucket{{{before_bound}le=\"{bound}\"}} {count}"));
        }
        let sum = histogram.sum.get() as f64 / per_unit;
        self.line(format_args!("{name}_sum{alone} {sum}\n{name}_count{alone} {count}"));
    }

    pub(super) fn head(&mut self, name: &str, help: &str, kind: &str) {
        self.line(format_args!("# HELP {name} {help}\n# TYPE {name} {kind}"));
    }

    fn line(&mut self, text: impl Display) {
        let _ = writeln!(self.0, "{text}");
    }
}

pub(super) fn pair(label: &str, text: impl Display) -> String {
    let text = text.to_string().replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!("{label}=\"{text}\"")
}

fn kind_of(name: &str) -> &'static str {
    if name.ends_with("_total") { "counter" } else { "gauge" }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_label_stays_text_and_latencies_add_up() {
        let (mut page, parts) = (Page::default(), [Latencies::default(), Latencies::default()]);
        page.add_labelled("errors_total", "Errors.", "kind", [("a\"\\\n", 1)]);
        parts.iter().for_each(|part| part.observe_time(Duration::from_millis(250)));
        page.add_latencies("wait_seconds", "Waits.", &parts);
        assert!(page.0.contains(r#"errors_total{kind="a\"\\\n"} 1"#), "{}", page.0);
        let end = "_bucket{le=\"+Inf\"} 2\nwait_seconds_sum 0.5\nwait_seconds_count 2\n";
        assert!(page.0.ends_with(end), "{}", page.0);
    }
}
