//! A service in two versions, for clusters that are upgraded.
//!
//! The second has a new command and a new field, and after the upgrade a deposit earns a bonus. So a
//! replica shows in its replies if it has run a command under the wrong version.

use std::collections::BTreeMap;

use fastrand::Rng;
use psmr_runtime::{Abort, Access, EarlierVersion, Key, Service, State};
use serde::{Deserialize, Serialize};

use super::{Workload, draw_key};
use crate::program::Program;
use crate::random::RngExt;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum FirstCommand {
    /// Adds to each account. The text fills batches and logs.
    Deposit(Vec<u64>, u64, String),
    Read(Vec<u64>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    Deposit(Vec<u64>, u64, String),
    Read(Vec<u64>),
    /// Halves each account.
    Withdraw(Vec<u64>),
    /// Reads the new field.
    Count(Vec<u64>),
}

#[derive(Clone, Copy)]
struct First;

impl Service for First {
    const NAME: &'static str = "accounts";
    type Command = FirstCommand;
    type Reply = Vec<u64>;
    type Shared = ();
    type Partition = BTreeMap<u64, u64>;

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) -> Self::Partition {
        BTreeMap::new()
    }

    fn access(&self, command: &FirstCommand) -> Access {
        match command {
            FirstCommand::Deposit(accounts, ..) => access_to(accounts),
            FirstCommand::Read(accounts) => access_to(accounts).read_only(),
        }
    }

    fn execute(&self, command: FirstCommand, state: &mut State<Self>) -> Result<Vec<u64>, Abort> {
        match command {
            FirstCommand::Deposit(accounts, amount, _) => {
                change(state, &accounts, |balance| *balance += amount)
            }
            FirstCommand::Read(accounts) => read(state, &accounts, |balance| balance),
        }
    }
}

/// The service and its workload. Unless `VERSION` is 2, its author has only added the commands.
#[derive(Clone, Debug)]
pub(crate) struct Accounts<const VERSION: u32> {
    accounts: u64,
    padding_max: usize,
    /// One command in so many is a new one.
    new_odds: u32,
}

/// The balance, and how often it has changed.
type Account = (u64, u64);

impl Service for Accounts<2> {
    const NAME: &'static str = First::NAME;
    const VERSION: u32 = 2;
    type Command = Command;
    type Reply = Vec<u64>;
    type Shared = ();
    type Partition = BTreeMap<u64, Account>;

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) -> Self::Partition {
        BTreeMap::new()
    }

    fn access(&self, command: &Command) -> Access {
        command.access()
    }

    fn execute(&self, command: Command, state: &mut State<Self>) -> Result<Vec<u64>, Abort> {
        let bonus = u64::from(state.version() >= 2);
        match command {
            Command::Deposit(accounts, amount, _) => {
                change(state, &accounts, |it| *it = (it.0 + amount + bonus, it.1 + 1))
            }
            Command::Withdraw(accounts) => {
                change(state, &accounts, |it| *it = (it.0 / 2, it.1 + 1))
            }
            Command::Read(accounts) => read(state, &accounts, |(balance, _)| balance),
            Command::Count(accounts) => read(state, &accounts, |(_, count)| count),
        }
    }

    fn first_version(&self, command: &Command) -> u32 {
        if matches!(command, Command::Withdraw(_) | Command::Count(_)) { 2 } else { 1 }
    }

    /// The smallest parts that there can be.
    fn cut_part(rest: &mut Self::Partition, version: u32) -> Option<Self::Partition> {
        (version >= 2 && rest.len() > 1).then(|| rest.pop_first().into_iter().collect())
    }

    fn append_part(whole: &mut Self::Partition, mut part: Self::Partition) -> bool {
        whole.append(&mut part);
        true
    }

    fn earlier_versions(&self) -> Vec<EarlierVersion<Self>> {
        let up =
            |old: BTreeMap<u64, u64>| old.into_iter().map(|(id, it)| (id, (it, it % 7))).collect();
        let down = |new: &Self::Partition| new.iter().map(|(&id, it)| (id, it.0)).collect();
        vec![EarlierVersion::new(1).with_partition(up, down)]
    }
}

impl Service for Accounts<1> {
    const NAME: &'static str = First::NAME;
    type Command = Command;
    type Reply = Vec<u64>;
    type Shared = ();
    type Partition = BTreeMap<u64, u64>;

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) -> Self::Partition {
        BTreeMap::new()
    }

    fn access(&self, command: &Command) -> Access {
        command.access()
    }

    fn execute(&self, command: Command, state: &mut State<Self>) -> Result<Vec<u64>, Abort> {
        match command {
            Command::Deposit(accounts, amount, _) => change(state, &accounts, |it| *it += amount),
            Command::Withdraw(accounts) => change(state, &accounts, |it| *it /= 2),
            Command::Read(accounts) | Command::Count(accounts) => read(state, &accounts, |it| it),
        }
    }
}

impl Command {
    fn access(&self) -> Access {
        match self {
            Self::Deposit(accounts, ..) | Self::Withdraw(accounts) => access_to(accounts),
            Self::Read(accounts) | Self::Count(accounts) => access_to(accounts).read_only(),
        }
    }
}

/// What a version keeps of an account.
trait Entry: Copy + Default {
    fn balance(self) -> u64;
}

impl Entry for u64 {
    fn balance(self) -> u64 {
        self
    }
}

impl Entry for Account {
    fn balance(self) -> u64 {
        self.0
    }
}

fn access_to(accounts: &[u64]) -> Access {
    Access::keys(accounts.iter().copied().map(Key))
}

fn read<E: Entry, S: Service<Partition = BTreeMap<u64, E>>>(
    state: &State<'_, S>,
    accounts: &[u64],
    field: impl Fn(E) -> u64,
) -> Result<Vec<u64>, Abort> {
    let entry = |&id| Ok(state.partition(Key(id))?.get(&id).copied().unwrap_or_default());
    accounts.iter().map(|id| entry(id).map(&field)).collect()
}

/// Answers with the new balances.
fn change<E: Entry, S: Service<Partition = BTreeMap<u64, E>>>(
    state: &mut State<'_, S>,
    accounts: &[u64],
    edit: impl Fn(&mut E),
) -> Result<Vec<u64>, Abort> {
    for &id in accounts {
        edit(state.partition_mut(Key(id))?.entry(id).or_default());
    }
    read(state, accounts, E::balance)
}

impl<const VERSION: u32> Accounts<VERSION> {
    /// Draws the settings for one run.
    pub(crate) fn draw(rng: &mut Rng) -> Self {
        let (accounts, padding_max) = (rng.pick(&[1, 3, 8]), rng.pick(&[0, 3000, 12_000]));
        Self { accounts, padding_max, new_odds: rng.pick(&[4, 4, 40]) }
    }
}

impl<const VERSION: u32> Workload for Accounts<VERSION>
where
    Self: Service<Command = Command, Reply = Vec<u64>>,
{
    type Service = Self;

    fn service(&self) -> Self {
        self.clone()
    }

    fn earlier_program(&self) -> Option<Program<Self>> {
        Some(Program::of(First))
    }

    fn command(&self, rng: &mut Rng, id: u64) -> Command {
        let count = rng.pick(&[1, 1, 1, 2, 3]);
        let accounts = (0..count).map(|_| draw_key(rng, self.accounts, id)).collect();
        match (rng.one_in(self.new_odds), rng.one_in(3)) {
            (true, true) => Command::Count(accounts),
            (true, false) => Command::Withdraw(accounts),
            (false, true) => Command::Read(accounts),
            (false, false) => {
                Command::Deposit(accounts, 10 + id, ".".repeat(rng.usize(..=self.padding_max)))
            }
        }
    }
}
