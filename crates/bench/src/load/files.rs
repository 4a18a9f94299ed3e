//! The paper's load on NetFS: each key is a record of 1,024 bytes in one of many files.

use std::sync::LazyLock;
use std::time::Duration;

use psmr_local::Context;
use psmr_netfs::{Command, Error, InodeId, NetFs, NewEntry, Owner, Packed, Position, Reply};
use psmr_runtime::{Client, ClientOptions, Cluster};

use super::driver::{Answer, Driver};
use super::requests::{Kind, Request, loaded_number};
use crate::options::Parameters;

pub(crate) const RECORD_BYTES: usize = 1024;

/// With the default partitions, one for each.
const FILES: u64 = 256;

/// Where the files are, under the root.
const DIRECTORY: &str = "psmr-bench";

/// What records are cut from. Making each anew would take the cores that the nodes need.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; usize::from(u16::MAX) + RECORD_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

#[derive(Debug)]
pub(crate) struct Files {
    service: NetFs,
    inodes: Vec<InodeId>,
}

impl Files {
    /// Makes the files that an earlier run has not left.
    pub(super) fn make(
        cluster: &Cluster,
        parameters: &Parameters,
    ) -> Result<Files, psmr_local::Error> {
        let service = NetFs::new(cluster.settings()?);
        let timeout = Duration::from_secs_f64(parameters.timeout_seconds);
        let options = ClientOptions::default().with_timeout(timeout);
        let client =
            Client::connect(cluster, service.clone(), options).trying_to("start a client")?;
        let directory = find_or_make(&client, InodeId::ROOT, DIRECTORY, Command::Mkdir)?;
        let file = |entry| Command::Mknod { entry, kind: psmr_netfs::Kind::File, device: 0 };
        let numbers = 0..FILES.min(parameters.keys);
        let inodes = numbers.map(|n| find_or_make(&client, directory, &n.to_string(), file));
        Ok(Files { service, inodes: inodes.collect::<Result<_, _>>()? })
    }
}

fn find_or_make(
    client: &Client<NetFs>,
    directory: InodeId,
    name: &str,
    make: fn(NewEntry) -> Command,
) -> Result<InodeId, psmr_local::Error> {
    let entry = NewEntry::new(directory, name.into(), 0o755, Owner::ROOT);
    let outcome = match client.call(make(entry)) {
        Ok(Err(Error::Exists)) => client.call(Command::Lookup { directory, name: name.into() }),
        outcome => outcome,
    };
    let cause = match outcome {
        Ok(Ok(Reply::Attributes(made))) => return Ok(made.inode),
        Ok(Ok(Reply::Inode(found))) => return Ok(found),
        Ok(Ok(_)) => "the reply does not fit the command".into(),
        Ok(Err(refusal)) => refusal.to_string(),
        Err(error) => error.to_string(),
    };
    Err(psmr_local::Error::Unavailable(format!("cannot make the files in /{DIRECTORY}: {cause}")))
}

impl Driver for Files {
    type Service = NetFs;

    fn service(&self) -> NetFs {
        self.service.clone()
    }

    #[inline]
    fn command(&self, request: Request, salt: u32) -> Command {
        let (file, offset) = place(request.key);
        let inode = self.inodes[file];
        if request.kind == Kind::Read {
            return Command::Read { inode, offset, bytes: RECORD_BYTES as u32 };
        }
        let data = Packed::new(&record(request.key, salt as u16));
        Command::Write { inode, at: Position::Offset(offset), data, unprivileged: false }
    }
}

impl Answer for Result<Reply, Error> {
    #[inline]
    fn answers(&self, Request { kind, key }: Request) -> bool {
        match self {
            Ok(Reply::Data(data)) if kind == Kind::Read => data.unpack().is_ok_and(|data| {
                data.first_chunk()
                    .is_some_and(|&salt| *data == record(key, u16::from_be_bytes(salt)))
            }),
            Ok(Reply::Offset(offset)) => kind != Kind::Read && *offset == place(key).1,
            _ => false,
        }
    }

    fn refusal(&self) -> Option<String> {
        self.as_ref().err().map(ToString::to_string)
    }
}

/// The file of a key's record, and its offset there.
fn place(key: u64) -> (usize, u64) {
    let number = loaded_number(key);
    ((number % FILES) as usize, number / FILES * RECORD_BYTES as u64)
}

/// The salt, the key, and the salt's stretch of noise: it does not compress, and fits no other key.
fn record(key: u64, salt: u16) -> [u8; RECORD_BYTES] {
    let mut record = *NOISE[salt.into()..].first_chunk().expect("there is noise for every salt");
    record[..2].copy_from_slice(&salt.to_be_bytes());
    record[2..10].copy_from_slice(&key.to_be_bytes());
    record
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::requests::loaded_key;

    #[test]
    fn a_reply_is_taken_only_for_its_own_record() {
        let [read, write] =
            [Kind::Read, Kind::Update].map(|kind| Request { kind, key: loaded_key(300) });
        let data = |bytes: &[u8]| Ok(Reply::Data(Packed::new(bytes)));
        let right = record(read.key, u16::MAX);
        assert!(data(&right).answers(read) && Ok(Reply::Offset(1024)).answers(write));

        let mut flipped = right;
        flipped[RECORD_BYTES - 1] ^= 1;
        for wrong in
            [&flipped[..], &record(loaded_key(301), u16::MAX), &right[..512], &[0; 1024], &[]]
        {
            assert!(!data(wrong).answers(read));
        }
        assert!(!Ok(Reply::Offset(1024)).answers(read) && !data(&right).answers(write));
        assert!(!Ok(Reply::Offset(0)).answers(write) && !Err(Error::NoSpace).answers(write));
    }
}
