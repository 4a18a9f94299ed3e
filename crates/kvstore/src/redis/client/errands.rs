//! What the cluster is still to hear of waits that have ended. No client awaits the replies.

use std::collections::VecDeque;

use psmr_runtime::step::Proxy;
use psmr_runtime::{Error, Reason};
use slab::Slab;

use super::{ProxyResult, Tag};
use crate::redis_commands::blocking::{BlockingRequest, PutBack, Waiter};
use crate::redis_commands::request::{Request, RequestKind, Response, ResponseKind};
use crate::{Command, KvStore, Reply};

/// A client's wait leaves at most one.
#[derive(Default)]
pub(crate) struct Errands {
    /// Until the proxy has room.
    unsent: VecDeque<Errand>,
    /// By the numbers in their tags.
    under_way: Slab<Errand>,
}

struct Errand {
    command: Command,
    holds_elements: bool,
}

impl Errands {
    /// Gives up the waiter's tickets, if it has any.
    pub(super) fn leave(&mut self, waiter: Waiter) {
        if waiter.has_ticket() {
            self.add(BlockingRequest::Leave(waiter), false);
        }
    }

    pub(super) fn put_back(&mut self, put_back: PutBack) {
        self.add(BlockingRequest::PutBack(put_back), true);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.unsent.is_empty() && self.under_way.is_empty()
    }

    pub(crate) fn turn(&mut self, proxy: &mut Proxy<KvStore>) {
        while proxy.has_room()
            && let Some(errand) = self.unsent.pop_front()
        {
            let number = self.under_way.insert(errand);
            let tag = Tag { client: Tag::ERRAND, number: number as u32 }.pack();
            if let Err(error) = proxy.submit(&self.under_way[number].command, tag) {
                self.finish(number, Err(error), false);
            }
        }
    }

    /// Elements that have surely not arrived in time are sent again, if the door `may_retry`.
    pub(crate) fn finish(&mut self, number: usize, result: ProxyResult, may_retry: bool) {
        let errand = self.under_way.remove(number);
        let cause = match result {
            _ if !errand.holds_elements => return,
            Err(Error::NotDone(Reason::Timeout { .. } | Reason::SessionExpired)) if may_retry => {
                return self.unsent.push_back(errand);
            }
            Err(error) => error.to_string(),
            Ok(Err(error)) => error.to_string(),
            Ok(Ok(Reply::Redis(Response(ResponseKind::Encoded(reply)))))
                if reply.starts_with(b"-") =>
            {
                String::from_utf8_lossy(reply[1..].trim_ascii_end()).into()
            }
            Ok(Ok(_)) => return,
        };
        tracing::warn!("what was popped for a Redis client that has left may be lost: {cause}");
    }

    fn add(&mut self, request: BlockingRequest, holds_elements: bool) {
        let command = Command::Redis(Request(RequestKind::Blocking(request.into())));
        self.unsent.push_back(Errand { command, holds_elements });
    }
}
