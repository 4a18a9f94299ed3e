//! Client sessions, which make each command run once and in number order however often it is sent.

use std::collections::btree_map::{BTreeMap, Entry};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use smallvec::SmallVec;

use crate::limits::{
    KEPT_REPLY_BYTES_MAX, SESSION_IDLE_MAX, SESSION_TABLE_BYTES_MAX, SESSIONS_MAX,
};
use crate::wire::Items;

/// Leaves room to count on.
const ACKNOWLEDGED_MAX: u64 = u64::MAX / 2;

/// One group's sessions. This is replicated state, so nothing in it depends on the replica.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub(crate) struct Sessions {
    /// Ids are never reused, so a late command of an ended session can never run in a new one.
    pub(crate) open: BTreeMap<u64, Session>,
    last_id: u64,
    /// Counts uses, to tell which session was used least lately whatever the clocks did.
    uses: u64,
    /// The sum of the sessions' kept replies.
    kept_bytes: usize,
    sweep_at_us: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Session {
    /// The proxy that opened it. Its id is random, so no other client can guess its way in.
    proxy: u64,
    /// The number of the oldest reply that is kept.
    pub(crate) first: u64,
    /// The number of the command to run next.
    pub(crate) next: u64,
    /// From `start` on: one item for each of `first..next`.
    pub(crate) replies: Vec<u8>,
    pub(crate) start: usize,
    last_use: u64,
    used_at_us: u64,
}

/// The fields of [`Action::Commands`](crate::wire::Action::Commands).
#[derive(Clone, Copy)]
pub(super) struct Numbers {
    pub(super) session: u64,
    pub(super) first: u64,
    pub(super) acknowledged: u64,
}

impl Serialize for Sessions {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for Sessions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let sessions = Some(Self::deserialize(deserializer)?).filter(Self::is_sound);
        sessions.ok_or_else(|| de::Error::custom("the sessions contradict themselves"))
    }
}

impl Sessions {
    /// Whether a table from a snapshot can be counted on from.
    fn is_sound(&self) -> bool {
        // A client can skip to half of the numbers.
        const NUMBER_MAX: u64 = u64::MAX / 4 * 3;
        let fits = |it: &Session| {
            it.start <= it.replies.len() && (it.first..NUMBER_MAX).contains(&it.next)
        };
        self.last_id.max(self.uses) < NUMBER_MAX
            && self.open.values().all(fits)
            && self.kept_bytes == self.open.values().map(Session::kept_bytes).sum::<usize>()
    }

    pub(crate) fn open(&mut self, proxy: u64, time_us: u64) -> u64 {
        if self.open.len() >= SESSIONS_MAX {
            self.evict(|_| true);
        }
        self.last_id += 1;
        self.open.insert(self.last_id, Session { proxy, ..Session::default() });
        self.visit((proxy, self.last_id), time_us, |_| ());
        self.last_id
    }

    pub(crate) fn close(&mut self, (proxy, id): (u64, u64)) {
        if let Entry::Occupied(entry) = self.open.entry(id)
            && entry.get().proxy == proxy
        {
            self.kept_bytes -= entry.remove().kept_bytes();
        }
    }

    /// Runs `work` on the session `id`, if `proxy` has it open.
    pub(crate) fn visit<R>(
        &mut self,
        (proxy, id): (u64, u64),
        time_us: u64,
        work: impl FnOnce(&mut Session) -> R,
    ) -> Option<R> {
        let session = self.open.get_mut(&id).filter(|session| session.proxy == proxy)?;
        self.uses += 1;
        (session.last_use, session.used_at_us) = (self.uses, time_us);
        self.kept_bytes -= session.kept_bytes();
        let result = work(session);
        self.kept_bytes += session.kept_bytes();
        while self.kept_bytes > SESSION_TABLE_BYTES_MAX {
            // Ending a session that keeps next to nothing would hurt its client and free no room.
            self.evict(|session| session.kept_bytes() >= SESSION_TABLE_BYTES_MAX / SESSIONS_MAX);
        }
        Some(result)
    }

    /// Ends the sessions that have been idle for too long, looking only now and then.
    pub(crate) fn expire(&mut self, time_us: u64) {
        let idle_us = SESSION_IDLE_MAX.as_micros() as u64;
        if time_us > self.sweep_at_us {
            self.sweep_at_us = time_us.saturating_add(idle_us / 16);
            self.open.retain(|_, session| time_us.saturating_sub(session.used_at_us) <= idle_us);
            self.kept_bytes = self.open.values().map(Session::kept_bytes).sum();
        }
    }

    fn evict(&mut self, eligible: impl Fn(&Session) -> bool) {
        let eligible = self.open.iter().filter(|(_, session)| eligible(session));
        if let Some((&id, session)) = eligible.min_by_key(|(_, session)| session.last_use) {
            self.close((session.proxy, id));
        }
    }
}

impl Session {
    /// Drops the replies before `number`. Commands before it that have not run are skipped for good.
    pub(crate) fn acknowledge(&mut self, number: u64) {
        let number = number.min(ACKNOWLEDGED_MAX);
        if number <= self.first {
            return;
        }
        self.start = self.offset_of(number);
        (self.first, self.next) = (number, self.next.max(number));
        if self.start >= self.kept_bytes() {
            self.replies.drain(..std::mem::take(&mut self.start));
            self.replies.shrink_to((4 * self.replies.len()).max(16 << 10));
        }
    }

    /// Where the reply to command `number`, from `first` on, starts or would start in `replies`.
    pub(crate) fn offset_of(&self, number: u64) -> usize {
        if number >= self.next {
            return self.replies.len();
        }
        self.start + Items::new(&self.replies[self.start..]).bytes_of(number - self.first)
    }

    fn kept_bytes(&self) -> usize {
        self.replies.len() - self.start
    }
}

/// Tells ahead whether runs will each be executed from their first command to their last.
pub(super) struct Forecast<'a> {
    sessions: &'a Sessions,
    /// The most that the replies to all the runs take.
    reply_bytes: usize,
    /// By session: the next number after the runs so far.
    next: SmallVec<[(u64, u64); 8]>,
    /// It holds only if they run by this time.
    pub(super) until_us: u64,
}

impl<'a> Forecast<'a> {
    pub(super) fn new(sessions: &'a Sessions, reply_bytes: usize) -> Self {
        Self { sessions, reply_bytes, next: SmallVec::new(), until_us: u64::MAX }
    }

    /// Whether that is so for a run of so many `commands`, behind those that were asked about before.
    pub(super) fn expects(&mut self, proxy: u64, numbers: Numbers, commands: u64) -> bool {
        let found = self.sessions.open.get(&numbers.session);
        let Some(session) = found.filter(|session| session.proxy == proxy) else { return false };
        let index = self.next.binary_search_by_key(&numbers.session, |(id, _)| *id);
        let index = index.unwrap_or_else(|index| {
            self.next.insert(index, (numbers.session, session.next));
            index
        });
        let expected = self.next[index].1.max(numbers.acknowledged.min(ACKNOWLEDGED_MAX));
        self.next[index].1 = expected + commands;
        let idle_us = SESSION_IDLE_MAX.as_micros() as u64;
        self.until_us = self.until_us.min(session.used_at_us.saturating_add(idle_us));
        numbers.first == expected
            && session.kept_bytes() + self.reply_bytes < KEPT_REPLY_BYTES_MAX
            && self.sessions.kept_bytes + self.reply_bytes < SESSION_TABLE_BYTES_MAX
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::push_value;

    const PROXY: u64 = 7;

    fn is_open(sessions: &Sessions, id: u64) -> bool {
        sessions.open.contains_key(&id)
    }

    #[test]
    fn acknowledging_drops_old_replies_and_skips_commands_that_were_given_up() {
        let mut session = Session::default();
        for reply in 0..5u8 {
            push_value(&mut session.replies, &reply, 1).unwrap();
            session.next += 1;
        }
        session.acknowledge(2);
        let kept: Vec<_> = Items::new(&session.replies[session.offset_of(3)..]).collect();
        assert_eq!(kept, [Ok(&[3][..]), Ok(&[4][..])]);
        session.acknowledge(9);
        assert_eq!((session.first, session.next, session.kept_bytes()), (9, 9, 0));
    }

    #[test]
    fn another_proxy_can_neither_use_a_session_nor_end_it() {
        let mut sessions = Sessions::default();
        let id = sessions.open(PROXY, 0);
        sessions.close((PROXY + 1, id));
        let visits = [PROXY + 1, PROXY].map(|proxy| sessions.visit((proxy, id), 0, |_| ()));
        assert_eq!(visits, [None, Some(())]);
        sessions.close((PROXY, id));
        assert!(!is_open(&sessions, id));
    }

    #[test]
    fn a_full_table_ends_the_session_used_least_lately() {
        let mut sessions = Sessions::default();
        let ids: Vec<u64> = (0..SESSIONS_MAX).map(|_| sessions.open(PROXY, 0)).collect();
        sessions.visit((PROXY, ids[0]), 0, |_| ());
        let newest = sessions.open(PROXY, 0);
        assert_eq!(sessions.open.len(), SESSIONS_MAX);
        assert!(is_open(&sessions, ids[0]) && is_open(&sessions, newest));
        assert!(!is_open(&sessions, ids[1]));
    }

    #[test]
    fn too_many_reply_bytes_end_a_large_session_and_spare_a_small_one() {
        let mut sessions = Sessions::default();
        let [small, old, new] = [(); 3].map(|()| sessions.open(PROXY, 0));
        for (id, bytes) in [(small, 10), (old, SESSION_TABLE_BYTES_MAX - 20), (new, 1 << 20)] {
            sessions.visit((PROXY, id), 0, |session| session.replies = vec![0; bytes]);
        }
        assert_eq!([small, old, new].map(|id| is_open(&sessions, id)), [true, false, true]);
    }

    #[test]
    fn a_table_that_contradicts_itself_does_not_decode() {
        let decodes = |change: fn(&mut Sessions)| {
            let mut sessions = Sessions::default();
            let id = sessions.open(PROXY, 0);
            sessions
                .visit((PROXY, id), 0, |session| (session.replies, session.next) = (vec![8], 1));
            change(&mut sessions);
            postcard::from_bytes::<Sessions>(&postcard::to_stdvec(&sessions).unwrap()).is_ok()
        };
        assert!(decodes(|_| ()));
        assert!(!decodes(|it| it.kept_bytes = 0));
        assert!(!decodes(|it| it.uses = u64::MAX));
        assert!(!decodes(|it| it.open.values_mut().for_each(|session| session.start = 2)));
        assert!(!decodes(|it| it.open.values_mut().for_each(|session| session.first = 2)));
    }

    #[test]
    fn idle_sessions_expire_by_the_logs_time() {
        let idle_us = SESSION_IDLE_MAX.as_micros() as u64;
        let mut sessions = Sessions::default();
        let [idle, busy] = [(); 2].map(|()| sessions.open(PROXY, 0));
        sessions.visit((PROXY, busy), idle_us, |_| ());
        sessions.expire(idle_us + 1);
        assert_eq!([idle, busy].map(|id| is_open(&sessions, id)), [false, true]);
    }
}
