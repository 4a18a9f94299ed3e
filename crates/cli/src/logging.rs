//! Logs on standard error, one line for each event.

use std::{env, fmt, io};

use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::fmt::format::{DefaultFields, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::failure::Failure;
use crate::output::printable;

/// Starts the log of the node with this name, or the quieter one of any other command.
pub(crate) fn start(node: Option<&str>) -> Result<(), Failure> {
    let level = match env::var("PSMR_LOG") {
        Ok(level) if !level.is_empty() => level.parse().map_err(|_| {
            let levels = "off, error, warn, info, debug or trace";
            Failure::usage(format!("PSMR_LOG is `{level}`, but must be {levels}"))
        })?,
        _ if node.is_some() => LevelFilter::INFO,
        _ => LevelFilter::WARN,
    };
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_writer(io::stderr)
        // It would report a closed standard error on standard error, and panic.
        .log_internal_errors(false)
        .event_format(Line { prefix: node.map_or(String::new(), |name| format!("[{name}] ")) })
        .init();
    Ok(())
}

struct Line {
    /// Tells apart the nodes that share the terminal of `psmr dev`.
    prefix: String,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> FormatEvent<S, DefaultFields> for Line {
    fn format_event(
        &self,
        context: &FmtContext<'_, S, DefaultFields>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        // Events quote what peers have sent, which must not forge lines or steer a terminal.
        let mut text = self.prefix.clone();
        context.format_fields(Writer::new(&mut text), event)?;
        SystemTime.format_time(&mut writer)?;
        writeln!(writer, " {:>5} {}", event.metadata().level(), printable(text))
    }
}
