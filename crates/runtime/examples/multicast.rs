//! Atomic multicast without a service: two groups deliver the messages that they share in one order.

use std::error::Error;
use std::time::Duration;

use psmr_runtime::ClientOptions;
use psmr_runtime::multicast::{Endpoint, Multicast};
use psmr_runtime::testing::TestCluster;

fn main() -> Result<(), Box<dyn Error>> {
    let nodes = TestCluster::start(Multicast::default());
    let connect =
        || Endpoint::connect(nodes.cluster(), Multicast::default(), ClientOptions::default());
    let (left, right) = (connect()?, connect()?);

    let receipts = [
        left.multicast(&[0], "left to 0"),
        left.multicast(&[0, 1], "left to both"),
        right.multicast(&[0, 1], "right to both"),
        right.multicast(&[1], "right to 1"),
    ];
    for receipt in receipts {
        receipt.wait()?;
    }

    let mut shared = [Vec::new(), Vec::new()];
    for group in [0, 1] {
        let mut receiver = left.receiver(group, 0)?;
        while let Some(delivery) = receiver.deliver(Duration::ZERO)? {
            println!("group {group} delivers: {}", String::from_utf8_lossy(&delivery.message));
            if delivery.groups == [0, 1] {
                shared[group].push(delivery.message);
            }
        }
    }
    assert!(shared[0].len() == 2 && shared[0] == shared[1]);
    Ok(())
}
