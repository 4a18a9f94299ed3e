//! Version 2 of the example `bank`, which has a new command and a new field.
//!
//! `cargo run --example upgrade` takes three nodes in this process from version 1 to it.

#[allow(dead_code, reason = "its `main` is not called here")]
#[path = "bank.rs"]
pub(crate) mod old;

use std::collections::BTreeMap;
use std::error::Error;

use old::Overdrawn;
use psmr_runtime::testing::{PATIENCE, TestCluster};
use psmr_runtime::{Abort, Access, EarlierVersion, Key, Service, State, admin};
use serde::{Deserialize, Serialize};

#[derive(Clone)]
pub(crate) struct Bank;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    Deposit { account: u64, amount: u64 },
    Transfer { from: u64, to: u64, amount: u64 },
    Balance { account: u64 },
    Total,
    // New commands go at the end, so that the old ones keep their encoding.
    Withdraw { account: u64, amount: u64 },
    Peak { account: u64 },
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Account {
    balance: u128,
    /// New: the highest that the balance has been.
    peak: u128,
}

impl Service for Bank {
    const NAME: &'static str = "bank";
    type Command = Command;
    type Reply = Result<u128, Overdrawn>;
    type Shared = ();
    type Partition = BTreeMap<u64, Account>;

    const VERSION: u32 = 2;

    fn first_version(&self, command: &Command) -> u32 {
        match command {
            Command::Withdraw { .. } | Command::Peak { .. } => 2,
            _ => 1,
        }
    }

    fn earlier_versions(&self) -> Vec<EarlierVersion<Self>> {
        let up = |old: BTreeMap<u64, u128>| {
            old.into_iter().map(|(id, balance)| (id, Account { balance, peak: balance })).collect()
        };
        let down = |new: &Self::Partition| new.iter().map(|(&id, it)| (id, it.balance)).collect();
        vec![EarlierVersion::new(1).with_partition(up, down)]
    }

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) -> Self::Partition {
        BTreeMap::new()
    }

    fn access(&self, command: &Command) -> Access {
        use Command::*;
        match *command {
            Deposit { account, .. } | Withdraw { account, .. } => Access::key(Key(account)),
            Transfer { from, to, .. } => Access::keys([Key(from), Key(to)]),
            Balance { account } | Peak { account } => Access::key(Key(account)).read_only(),
            Total => Access::all().read_only(),
        }
    }

    fn execute(&self, command: Command, state: &mut State<Self>) -> Result<Self::Reply, Abort> {
        Ok(Ok(match command {
            Command::Transfer { from: account, amount, .. }
            | Command::Withdraw { account, amount }
                if read(state, account)?.balance < amount.into() =>
            {
                return Ok(Err(Overdrawn));
            }
            Command::Deposit { account, amount } => book(state, account, amount.into())?,
            Command::Withdraw { account, amount } => book(state, account, -i128::from(amount))?,
            Command::Transfer { from, to, amount } => {
                book(state, from, -i128::from(amount))?;
                book(state, to, amount.into())?;
                read(state, from)?.balance
            }
            Command::Balance { account } => read(state, account)?.balance,
            Command::Peak { account } => read(state, account)?.peak,
            Command::Total => {
                let sum =
                    |key| Ok(state.partition(key)?.values().map(|it| it.balance).sum::<u128>());
                state.partition_keys().map(sum).sum::<Result<_, Abort>>()?
            }
        }))
    }
}

fn read(state: &State<Bank>, account: u64) -> Result<Account, Abort> {
    Ok(state.partition(Key(account))?.get(&account).copied().unwrap_or_default())
}

fn book(state: &mut State<Bank>, account: u64, amount: i128) -> Result<u128, Abort> {
    let account = state.partition_mut(Key(account))?.entry(account).or_default();
    account.balance = account.balance.saturating_add_signed(amount);
    account.peak = account.peak.max(account.balance);
    Ok(account.balance)
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut nodes = TestCluster::start(old::Bank);
    let client = nodes.client_of(Bank);
    assert_eq!(client.call(Command::Deposit { account: 7, amount: 100 })?, Ok(100));
    for name in ["a", "b", "c"] {
        nodes.restart_with(name, Bank);
        nodes.wait_ready();
    }
    let withdraw = Command::Withdraw { account: 7, amount: 30 };
    println!("before the upgrade: {}", client.call(withdraw.clone()).unwrap_err());

    admin::upgrade(nodes.cluster(), PATIENCE)?;
    assert_eq!(client.call(withdraw)?, Ok(70));
    assert_eq!(client.call(Command::Peak { account: 7 })?, Ok(100));
    nodes.assert_replicas_agree();
    println!("after it: 30 are withdrawn, and all three replicas agree");
    Ok(())
}
