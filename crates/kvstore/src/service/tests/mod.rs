//! Redis commands on a store of its own, without a door.

mod collections;
mod differential;
mod events;
mod forms;
mod limits;
mod long_replies;
mod resp;
mod scripts;

use psmr_runtime::Standalone;

use self::resp::Resp;
use crate::redis_commands::request::{Request, RequestKind, Response, ResponseKind, Step, Watch};
use crate::redis_commands::value::{Protocol, Value};
use crate::redis_commands::{Call, Spec};
use crate::{Bytes, Command, KvStore, Reply, Settings};

type Words = Vec<Bytes>;

fn words(line: &str) -> Words {
    line.split(' ').map(Bytes::from).collect()
}

fn call(words: &Words) -> Result<Call, Value> {
    Call::new(Spec::named(&words[0]).expect("a command of the store"), words.clone())
}

struct Store {
    state: Standalone<KvStore>,
    protocol: Protocol,
    time_ms: u64,
}

impl Store {
    fn new(settings: Settings) -> Self {
        let state = Standalone::new(KvStore::new(settings), 2, 4);
        Self { state, protocol: Protocol::Resp2, time_ms: 1000 }
    }

    fn run(&mut self, words: &Words) -> Resp {
        let response =
            call(words).and_then(|call| self.ask(RequestKind::Call(self.protocol, call)));
        self.decode(response)
    }

    fn watch(&mut self, key: &Bytes) -> Vec<Watch> {
        let Ok(ResponseKind::Watching(watches)) = self.ask(RequestKind::Watch(vec![key.clone()]))
        else {
            panic!()
        };
        watches
    }

    fn exec(&mut self, watches: Vec<Watch>, commands: &[Words]) -> Resp {
        let steps = commands.iter().map(|words| Step::Call(call(words).ok().unwrap()));
        let response = self.ask(RequestKind::Exec(self.protocol, watches.into(), steps.collect()));
        self.decode(response)
    }

    fn ask(&mut self, request: RequestKind) -> Result<ResponseKind, Value> {
        match self
            .state
            .execute_at(1000 * self.time_ms, Command::Redis(Request(request)))
            .unwrap()?
        {
            Reply::Redis(Response(response)) => Ok(response),
            other => panic!("{other:?}"),
        }
    }

    fn decode(&mut self, response: Result<ResponseKind, Value>) -> Resp {
        let mut bytes = Vec::new();
        match response {
            Ok(ResponseKind::Encoded(reply)) => bytes.extend_from_slice(&reply),
            Ok(ResponseKind::Attached(id)) => bytes = self.parts(id).concat(),
            Ok(other) => panic!("{other:?}"),
            Err(error) => assert!(error.encode(self.protocol, &mut bytes, usize::MAX)),
        }
        Resp::read(&mut &bytes[..])
    }

    fn parts(&mut self, id: u64) -> Vec<Vec<u8>> {
        let (attachment, mut next) = (self.state.take_attachment(id).unwrap(), Some([0; 3]));
        let fetch = || {
            let mut part = Vec::new();
            next = attachment.part(next?, &mut part);
            Some(part)
        };
        std::iter::from_fn(fetch).collect()
    }

    fn used(&mut self) -> u64 {
        let Ok(Ok(Reply::Usage { used, .. })) = self.state.execute(Command::Usage) else {
            panic!()
        };
        used
    }
}
