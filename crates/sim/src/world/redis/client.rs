//! A Redis client. Like go-redis, it sends a whole pipeline again if its first reply is `TRYAGAIN`.

use std::time::Duration;

use psmr_transport::{Address, ConnectionId, Event, Network};

use super::has_queues;
use super::queues::QueueRequest;
use super::request::{LISTS, Reply, Request};
use crate::coverage::Reached;
use crate::random::{RngExt, ms, us};
use crate::thread::Thread;
use crate::workload::Workload;
use crate::world::Context;

/// After so long without a reply it leaves a node, which may be paused or gone.
const PATIENCE: Duration = ms(3000);
const RESENDS_MAX: u32 = 3;

pub(in crate::world) struct RedisClient {
    thread: Thread,
    /// With whether it is up.
    connection: Option<(ConnectionId, bool)>,
    pipeline: Option<Pipeline>,
    /// What has arrived of the next reply.
    input: String,
    /// When it starts a pipeline, or gives one up.
    due_at: Duration,
    /// Draws pipelines of its own.
    pub(super) is_active: bool,
    /// Does nothing but stay subscribed.
    is_subscriber: bool,
    /// The first thing that has gone wrong, since this was last taken.
    pub(super) trouble: Option<String>,
    /// The longest that a pipeline which appends has gone without a reply.
    pub(super) silence_max: Duration,
}

struct Pipeline {
    requests: Vec<Request>,
    /// Absent until it is sent: when that was, and when the last reply came.
    times: Option<[Duration; 2]>,
    /// How many requests are answered, and how many commands of the next.
    answered: (usize, usize),
    is_invited: bool,
    resends: u32,
}

impl Pipeline {
    fn new(requests: Vec<Request>, resends: u32) -> Self {
        Self { requests, times: None, answered: (0, 0), is_invited: false, resends }
    }
}

impl RedisClient {
    pub(in crate::world) fn new(index: usize, is_subscriber: bool) -> Self {
        let (connection, pipeline, input, due_at, trouble, silence_max) = Default::default();
        let thread = Thread::Client { index };
        Self {
            thread,
            connection,
            pipeline,
            input,
            due_at,
            is_active: true,
            is_subscriber,
            trouble,
            silence_max,
        }
    }

    pub(super) fn thread(&self) -> Thread {
        self.thread
    }

    pub(super) fn is_idle(&self) -> bool {
        self.pipeline.is_none()
    }

    /// Leaves its door, and puts `requests` to that at `address`.
    pub(super) fn ask<W: Workload>(
        &mut self,
        address: &Address,
        requests: Vec<Request>,
        context: &mut Context<W>,
    ) {
        let mut port = context.fabric.port(self.thread, context.now);
        self.hang_up(&mut port);
        self.connection = Some((port.connect(address), false));
        (self.pipeline, self.due_at) = (Some(Pipeline::new(requests, 0)), context.now + PATIENCE);
    }

    /// Returns how long it sleeps. Without a connection, it takes the door at `address`.
    pub(super) fn step<W: Workload>(
        &mut self,
        address: &Address,
        context: &mut Context<W>,
    ) -> Duration {
        let (now, mut is_broken) = (context.now, false);
        let mut port = context.fabric.port(self.thread, now);
        port.poll(&mut context.observer.tracer, |_, event| match event {
            Event::Connected { connection } => self.connection = Some((connection, true)),
            Event::Message { bytes, .. } => self.input += &String::from_utf8_lossy(bytes),
            _ => is_broken = true,
        });
        while let Some((reply, rest)) = Reply::parse(&self.input) {
            self.input = rest.into();
            self.take_reply(reply, context);
        }
        if is_broken || self.pipeline.is_some() && now >= self.due_at {
            self.give_up(context);
        }
        if self.is_active && self.is_idle() && now >= self.due_at {
            self.start(address, context);
        }
        self.send(context);
        if self.due_at > now { self.due_at - now } else { PATIENCE }
    }

    fn start<W: Workload>(&mut self, address: &Address, context: &mut Context<W>) {
        if self.is_subscriber {
            if self.connection.is_none() {
                self.ask(address, vec![Request::Subscribe], context);
            }
            return;
        }
        let has_queues = has_queues(context);
        let Context { rng, observer, now, .. } = context;
        let length = rng.pick(&[1, 1, 1, 2, 4, 12]);
        let only_reads = rng.one_in(5);
        let draw = |_| match only_reads {
            true => Request::read(rng.usize(..LISTS), &observer.redis),
            false => Request::draw(rng, &mut observer.redis),
        };
        let mut requests = Vec::from_iter((0..length).map(draw));
        if !only_reads && rng.bool() {
            requests.push(Request::publish(*now, &mut observer.redis));
        }
        // No append shares a pipeline with these, whose time would count as their door's silence.
        let may_be_slow = requests.iter().all(|it| !matches!(it, Request::Append(_)));
        if may_be_slow && rng.one_in(25) {
            requests.insert(rng.usize(..=requests.len()), Request::long_read(rng, &observer.redis));
        }
        if has_queues && may_be_slow {
            requests.push(Request::Queue(QueueRequest::draw(rng, &mut observer.redis.queues)));
        }
        if self.connection.is_none() || rng.one_in(20) {
            return self.ask(address, requests, context);
        }
        (self.pipeline, self.due_at) = (Some(Pipeline::new(requests, 0)), *now + PATIENCE);
    }

    fn send<W: Workload>(&mut self, context: &mut Context<W>) {
        let Context { fabric, rng, observer, now, .. } = context;
        let unsent = self.pipeline.as_mut().filter(|pipeline| pipeline.times.is_none());
        let (Some(pipeline), Some((connection, true))) = (unsent, self.connection) else { return };
        let mut text = String::new();
        for request in &pipeline.requests {
            request.note_sent(connection.into_raw(), &mut observer.redis);
            text.extend(request.lines(&observer.redis).into_iter().map(|line| line + "\n"));
        }
        observer.tracer.event(*now, format_args!("{:?} sends {text:?}", self.thread));
        // A cut between two requests would make two pipelines of it, for all that a door can know.
        let cut = rng.usize(1..text.len());
        let cut = cut + usize::from(text[..cut].ends_with('\n'));
        for piece in [&text[..cut], &text[cut..]] {
            // A connection that has failed says so by an event.
            let _ = fabric.port(self.thread, *now).send(connection, &[piece.as_bytes()]);
        }
        (pipeline.times, self.due_at) = (Some([*now; 2]), *now + PATIENCE);
    }

    fn take_reply<W: Workload>(&mut self, reply: Reply, context: &mut Context<W>) {
        self.note_silence(context.now);
        let Context { rng, observer, now, .. } = context;
        if reply.is_long() {
            observer.tracer.event(*now, format_args!("{:?} hears a long reply", self.thread));
            observer.coverage.note(Reached::LongReply);
        } else {
            observer.tracer.event(*now, format_args!("{:?} hears {reply:?}", self.thread));
        }
        if let (Reply::Strings(words), None) = (&reply, &self.pipeline) {
            let subscription =
                observer.redis.channel.subscriptions.last_mut().expect("it has subscribed");
            subscription.numbers.push(words[2].parse().expect("a message is a number"));
            return observer.coverage.note(Reached::MessageReceived);
        }
        let pipeline = self.pipeline.as_mut().expect("a door answers only what it was asked");
        if let Reply::Error(text) = &reply {
            pipeline.is_invited |= pipeline.answered.0 == 0 && text.starts_with("TRYAGAIN ");
            self.trouble.get_or_insert_with(|| text.clone());
        }
        let [sent_at, _] = pipeline.times.expect("a door answers only what it was asked");
        (pipeline.times, self.due_at) = (Some([sent_at, *now]), *now + PATIENCE);
        let (requests, commands) = pipeline.answered;
        let request = &pipeline.requests[requests];
        if commands + 1 < request.lines(&observer.redis).len() {
            pipeline.answered.1 += 1;
            return;
        }
        let (connection, _) = self.connection.expect("a reply comes on a connection");
        request.note_reply(&reply, connection.into_raw(), [sent_at, *now], &mut observer.redis);
        let is_held = matches!((request, &reply), (Request::Lock { .. }, Reply::Null));
        observer.coverage.add(Reached::LockHeld, is_held.into());
        pipeline.answered = (requests + 1, 0);
        let Some(done) = self.pipeline.take_if(|it| it.answered.0 == it.requests.len()) else {
            return;
        };
        if done.is_invited && done.resends < RESENDS_MAX && self.is_active {
            observer.coverage.note(Reached::RedisResend);
            self.pipeline = Some(Pipeline::new(done.requests, done.resends + 1));
        } else {
            self.due_at = *now + rng.between(us(500), ms(500));
        }
    }

    /// The writes that are unanswered stay unknown.
    fn give_up<W: Workload>(&mut self, context: &mut Context<W>) {
        let Context { fabric, rng, observer, now, .. } = context;
        observer.tracer.event(*now, format_args!("{:?} leaves its door", self.thread));
        self.note_silence(*now);
        self.hang_up(&mut fabric.port(self.thread, *now));
        if self.pipeline.take().is_some() {
            self.trouble.get_or_insert_with(|| "no reply".into());
        }
        self.due_at = *now + rng.between(ms(10), ms(200));
    }

    fn note_silence(&mut self, now: Duration) {
        if let Some(Pipeline { requests, times: Some([_, heard_at]), .. }) = &self.pipeline
            && requests.iter().any(|request| matches!(request, Request::Append(_)))
        {
            self.silence_max = self.silence_max.max(now - *heard_at);
        }
    }

    fn hang_up(&mut self, network: &mut dyn Network) {
        self.connection.take().into_iter().for_each(|(connection, _)| network.close(connection));
        self.input.clear();
    }
}
