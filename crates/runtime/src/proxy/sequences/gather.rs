//! Reads that are answered piece by piece, by their groups and without a log entry.
//!
//! Each piece carries how far its group was known to have executed when the read started, and is
//! answered only if its key was last written before that. The group's read index is taken later. So all
//! pieces show the state of the moment when their read started.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::{Context, PieceTag};
use crate::groups::Groups;
use crate::proxy::lanes::lane_index;
use crate::proxy::queue::Queue;
use crate::service::Service;
use crate::support::decode;
use crate::wire::{Failure, ItemResult, Items, LaneKind};

/// A read of more keys goes through the log.
const PIECES_MAX: usize = 4096;

/// The first commands of a queue, while their pieces are under way.
pub(super) struct Gather<S: Service> {
    reads: VecDeque<Read<S>>,
    /// By piece: its reply, and the length of that.
    replies: VecDeque<Option<(S::Reply, usize)>>,
    /// The number of the first piece. Numbers wrap.
    first: u32,
    /// So many of the first pieces have their replies.
    ready: usize,
    /// So many have neither a reply nor a failure.
    unanswered: usize,
    pub(super) held_bytes: usize,
    /// The earliest piece that has failed, by its number.
    failure: Option<(u32, Failure)>,
}

struct Read<S: Service> {
    pieces: usize,
    /// Absent if it is its own one piece.
    whole: Option<Box<S::Command>>,
}

impl<S: Service> Default for Gather<S> {
    fn default() -> Self {
        let (reads, replies, first, ready, unanswered, held_bytes, failure) = Default::default();
        Self { reads, replies, first, ready, unanswered, held_bytes, failure }
    }
}

impl<S: Service> Gather<S> {
    /// How many reads are under way.
    pub(super) fn len(&self) -> usize {
        self.reads.len()
    }

    /// The number that the next piece gets.
    pub(super) fn next_number(&self) -> u32 {
        self.first.wrapping_add(self.replies.len() as u32)
    }

    /// Forgets the reads that are under way, and goes on from piece number `first`.
    pub(super) fn reset(&mut self, first: u32) {
        self.reads.clear();
        self.replies.clear();
        (self.first, self.ready, self.unanswered) = (first, 0, 0);
        (self.held_bytes, self.failure) = (0, None);
    }

    pub(super) fn shrink_to(&mut self, pieces: usize) {
        self.reads.shrink_to(pieces);
        self.replies.shrink_to(pieces);
    }

    #[inline]
    pub(super) fn awaits(&self, number: u32) -> bool {
        (number.wrapping_sub(self.first) as usize) < self.replies.len()
    }

    /// Whether some read will have to start over, so that later ones need not start at all.
    pub(super) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Why the first read has to start over, once it is time for that. After a write, that is when
    /// every group has said how far it has executed.
    pub(super) fn failure(&self) -> Option<Failure> {
        let (number, failure) = self.failure?;
        let is_first = (number.wrapping_sub(self.first) as usize) < self.reads.front()?.pieces;
        (is_first && (failure != Failure::Overwritten || self.unanswered == 0)).then_some(failure)
    }

    /// Gives the lanes the pieces of the next read in `queue`. Returns false if it has to take the log.
    #[inline]
    pub(super) fn start(
        &mut self,
        sequence: u32,
        queue: &Queue,
        context: &mut Context<'_, S>,
    ) -> bool {
        let (item, groups) = queue.get(queue.head() + self.len() as u64);
        if groups.len() > 1 {
            return self.start_split(sequence, item, context).is_some();
        }
        let lane = &mut context.lanes[lane_index(LaneKind::Pieces, groups.lowest())];
        if !lane.has_room_for_pieces() {
            return false;
        }
        lane.queue.push_item(item, self.next_tag(sequence), groups);
        self.reads.push_back(Read { pieces: 1, whole: None });
        true
    }

    fn start_split(
        &mut self,
        sequence: u32,
        item: &[u8],
        context: &mut Context<'_, S>,
    ) -> Option<()> {
        let Context { service, map, lanes, pieces, .. } = context;
        let (version, bytes) = Items::new(item).with_versions().next()?;
        let whole: S::Command = decode(bytes.ok()?)?;
        pieces.clear();
        service.split(&whole, pieces);
        let group_of = |piece| {
            let access = service.access(piece);
            let key = access.piece_key().filter(|_| access.read_only)?;
            let group = map.owners()[key.partition(map.owners().len())].into();
            lanes[lane_index(LaneKind::Pieces, group)].has_room_for_pieces().then_some(group)
        };
        let groups: SmallVec<[usize; 16]> = pieces.iter().map(group_of).collect::<Option<_>>()?;
        (1..=PIECES_MAX).contains(&groups.len()).then_some(())?;
        for (piece, &group) in pieces.iter().zip(&groups) {
            let lane = &mut lanes[lane_index(LaneKind::Pieces, group)];
            let (version, tag) =
                (version.max(service.first_version(piece)), self.next_tag(sequence));
            if lane.queue.push(piece, version, tag, Groups::one(group)).is_err() {
                self.take(PieceTag::unpack(tag).number, Err(Failure::Malformed));
            }
        }
        self.reads.push_back(Read { pieces: groups.len(), whole: Some(Box::new(whole)) });
        Some(())
    }

    /// Takes in what has become of a piece that it [awaits](Self::awaits).
    #[inline]
    pub(super) fn take(&mut self, number: u32, item: ItemResult<'_>) {
        let offset = |number: u32| number.wrapping_sub(self.first) as usize;
        let place = &mut self.replies[offset(number)];
        self.unanswered -= 1;
        match item.and_then(|bytes| Ok((decode(bytes).ok_or(Failure::BadReply)?, bytes.len()))) {
            Ok((reply, bytes)) => {
                *place = Some((reply, bytes));
                self.held_bytes += bytes;
            }
            Err(failure)
                if self.failure.is_none_or(|(known, _)| offset(number) < offset(known)) =>
            {
                self.failure = Some((number, failure));
            }
            Err(_) => {}
        }
        while self.replies.get(self.ready).is_some_and(Option::is_some) {
            self.ready += 1;
        }
    }

    /// Finishes the first read, if all its pieces have their replies.
    #[inline]
    pub(super) fn pop(&mut self, service: &S) -> Option<S::Reply> {
        let Read { pieces, whole } = self.reads.pop_front_if(|read| read.pieces <= self.ready)?;
        (self.first, self.ready) = (self.first.wrapping_add(pieces as u32), self.ready - pieces);
        let mut next = || {
            let (reply, bytes) = self.replies.pop_front()??;
            self.held_bytes -= bytes;
            Some(reply)
        };
        let Some(whole) = whole else { return next() };
        let mut replies = (0..pieces).filter_map(|_| next());
        let reply = service.join(&whole, &mut replies);
        replies.for_each(drop);
        Some(reply)
    }

    #[inline]
    fn next_tag(&mut self, sequence: u32) -> u64 {
        let tag = PieceTag { sequence, number: self.next_number() };
        self.replies.push_back(None);
        self.unanswered += 1;
        tag.pack()
    }
}
