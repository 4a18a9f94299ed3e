//! Serves `/metrics`, `/health` and `/live`: one request on each connection, on a thread of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use psmr_transport::{ConnectionId, Event, Network};

use super::pulses::Pulses;
use super::{Page, exposition};
use crate::context::NodeContext;
use crate::service::Service;

/// The most that a request's line and headers may take.
const REQUEST_BYTES_MAX: usize = 8 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// Adds those of the front doors.
pub(crate) type MoreMetrics = Arc<dyn Fn(&mut Page) + Send + Sync>;

pub(crate) struct Server<S: Service> {
    context: Arc<NodeContext<S>>,
    more: Option<MoreMetrics>,
    pulses: Pulses,
    /// What has arrived of each request, and when the rest is due.
    requests: BTreeMap<ConnectionId, (Vec<u8>, Duration)>,
}

impl<S: Service> Server<S> {
    pub(crate) const CONNECTIONS_MAX: usize = 64;

    pub(crate) fn new(context: Arc<NodeContext<S>>, more: Option<MoreMetrics>) -> Self {
        Self { context, more, pulses: Pulses::default(), requests: BTreeMap::new() }
    }

    pub(crate) fn handle(&mut self, network: &mut dyn Network, event: Event<'_>, now: Duration) {
        let connection = event.connection();
        let bytes = match event {
            Event::Accepted { .. } => {
                // So a new request pushes out the oldest silent one, and not the other way round.
                network.set_logged_in(connection, false);
                self.requests.insert(connection, (Vec::new(), now + REQUEST_TIMEOUT));
                return;
            }
            Event::Message { bytes, .. } => bytes,
            Event::Connected { .. } | Event::Closed { .. } => &[],
            _ => return,
        };
        let Some((request, _)) = self.requests.get_mut(&connection) else { return };
        request.extend(bytes.iter().take(REQUEST_BYTES_MAX - request.len()));
        let response = match request_line(request) {
            Some(line) => self.respond(&line, now),
            None if request.len() == REQUEST_BYTES_MAX => {
                response("431 Request Header Fields Too Large", "a request has at most 8 KiB\n")
            }
            None if bytes.is_empty() => String::new(),
            None => return,
        };
        let _ = network.send(connection, &[response.as_bytes()]);
        network.close(connection);
        self.requests.remove(&connection);
    }

    pub(crate) fn turn(&mut self, network: &mut dyn Network, now: Duration) {
        self.pulses.observe(self.context.gauges.iter().map(|it| it.pulse.load(Relaxed)), now);
        let slow = self.requests.extract_if(.., |_, (_, deadline)| *deadline <= now);
        slow.for_each(|(connection, _)| network.abort(connection));
    }

    fn respond(&self, line: &str, now: Duration) -> String {
        let mut words = line.split([' ', '?']).map(str::trim);
        let (method, path) = (words.next(), words.next());
        let mut whole = match (method, path) {
            (Some("GET" | "HEAD"), Some("/metrics")) => {
                let mut page = exposition::render(&self.context);
                self.more.iter().for_each(|add_to| add_to(&mut page));
                response("200 OK", &page.0)
            }
            (Some("GET" | "HEAD"), Some("/health")) => verdict(self.context.health()),
            (Some("GET" | "HEAD"), Some("/live")) => verdict(self.pulses.liveness(now)),
            (Some("GET" | "HEAD"), _) => {
                response("404 Not Found", "try /metrics, /health or /live\n")
            }
            _ => response("501 Not Implemented", "only GET and HEAD are served\n"),
        };
        if let (Some("HEAD"), Some(end)) = (method, whole.find("\r\n\r\n")) {
            whole.truncate(end + 4);
        }
        whole
    }
}

/// The first line of a request whose headers have all arrived.
fn request_line(request: &[u8]) -> Option<String> {
    let mut lines = request.split_inclusive(|&byte| byte == b'\n');
    let first = lines.next()?;
    lines.any(|line| matches!(line, b"\n" | b"\r\n")).then(|| String::from_utf8_lossy(first).into())
}

fn verdict(check: Result<(), String>) -> String {
    match check {
        Ok(()) => response("200 OK", "ok\n"),
        Err(cause) => response("503 Service Unavailable", &format!("this node is {cause}\n")),
    }
}

fn response(status: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    )
}
