//! More versions of the bank, which differ from one of the examples in what they declare.

use std::collections::BTreeMap;

use psmr_runtime::{Abort, Access, EarlierVersion, Key, Service, State};

use crate::new::{self, Command, old};

/// The items of a service that has the commands and the state of `$bank`.
macro_rules! like {
    ($bank:path) => {
        like!($bank, |_| BTreeMap::new());
    };
    ($bank:path, $new_partition:expr) => {
        const NAME: &'static str = "bank";
        type Command = <$bank as Service>::Command;
        type Reply = <$bank as Service>::Reply;
        type Shared = ();
        type Partition = <$bank as Service>::Partition;

        fn new_shared(&self) {}

        fn new_partition(&self, index: usize, _partitions: usize) -> Self::Partition {
            $new_partition(index)
        }

        fn access(&self, command: &Self::Command) -> Access {
            $bank.access(command)
        }

        fn execute(
            &self,
            it: Self::Command,
            state: &mut State<Self>,
        ) -> Result<Self::Reply, Abort> {
            state.delegate(|state| $bank.execute(it, state))
        }
    };
}

/// A version 2 that has only gained settings.
#[derive(Clone)]
pub(crate) struct NextSettings(pub(crate) &'static str);

impl Service for NextSettings {
    like!(old::Bank);
    const VERSION: u32 = 2;

    fn settings(&self) -> String {
        self.0.into()
    }

    fn earlier_versions(&self) -> Vec<EarlierVersion<Self>> {
        vec![EarlierVersion::new(1).with_settings("")]
    }
}

/// A version 3, which no longer knows version 1.
#[derive(Clone)]
pub(crate) struct Third;

impl Service for Third {
    like!(new::Bank);
    const VERSION: u32 = 3;

    fn first_version(&self, command: &Command) -> u32 {
        new::Bank.first_version(command)
    }

    fn earlier_versions(&self) -> Vec<EarlierVersion<Self>> {
        vec![EarlierVersion::new(2)]
    }
}

/// Has the new field, and no word of a version.
#[derive(Clone)]
pub(crate) struct UndeclaredField;

impl Service for UndeclaredField {
    like!(new::Bank);
}

/// Has the new command `Withdraw`, and no word of a version.
#[derive(Clone)]
pub(crate) struct UndeclaredCommand;

impl Service for UndeclaredCommand {
    const NAME: &'static str = "bank";
    type Command = Command;
    type Reply = <old::Bank as Service>::Reply;
    type Shared = ();
    type Partition = BTreeMap<u64, u128>;

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) -> Self::Partition {
        BTreeMap::new()
    }

    fn access(&self, command: &Command) -> Access {
        new::Bank.access(command)
    }

    fn execute(&self, command: Command, state: &mut State<Self>) -> Result<Self::Reply, Abort> {
        let Command::Withdraw { account, amount } = command else {
            let old = postcard::from_bytes(&postcard::to_stdvec(&command).unwrap()).unwrap();
            return state.delegate(|state| old::Bank.execute(old, state));
        };
        let balance = state.partition_mut(Key(account))?.entry(account).or_default();
        *balance -= u128::from(amount);
        Ok(Ok(*balance))
    }
}

/// A version 2 whose new clusters start with something in account 7, as those of version 1 did not.
#[derive(Clone)]
pub(crate) struct Generous;

impl Service for Generous {
    like!(old::Bank, |index| BTreeMap::from_iter((index == 7).then_some((7, 5))));
    const VERSION: u32 = 2;

    fn earlier_versions(&self) -> Vec<EarlierVersion<Self>> {
        vec![EarlierVersion::new(1).with_start(|| (), |_, _| BTreeMap::new())]
    }
}
