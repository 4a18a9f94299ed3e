//! Figures as people read them.

/// Lines with a label each.
pub(crate) fn rows<'a>(rows: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let lines = rows.into_iter().map(|(label, text)| format!("{label:<13}{text}"));
    Vec::from_iter(lines).join("\n")
}

pub(crate) fn list(items: impl Iterator<Item = String>) -> String {
    Vec::from_iter(items).join(" | ")
}

pub(crate) fn count(number: f64) -> String {
    indicatif::HumanCount(number.round() as u64).to_string()
}

pub(crate) fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", count(bytes as f64 / f64::from(1 << 20)))
}

pub(crate) fn time(microseconds: f64) -> String {
    match microseconds {
        ..1e3 => format!("{microseconds:.0} µs"),
        ..1e6 => format!("{:.2} ms", microseconds / 1e3),
        _ => format!("{:.2} s", microseconds / 1e6),
    }
}
