//! Clocks that are wrong. The checker of the time sees every command of these stories.

use psmr_runtime::admin::NodeState;
use psmr_sim::Crash;

use crate::registers::write;
use crate::{A, B, C, Scenario, ms, plain, tell};

const DAY_MS: i64 = 86_400_000;

fn write_everywhere(scenario: &mut Scenario) {
    for registers in [&[0][..], &[1], &[0, 1]] {
        scenario.call(0, write(registers, 1)).unwrap();
    }
}

#[test]
fn the_time_outlasts_one_wrong_clock_and_the_loss_of_a_right_one() {
    for error_ms in [DAY_MS, -DAY_MS] {
        tell(plain, |scenario| {
            scenario.crash(C, Crash::Kill);
            scenario.set_clock(B, error_ms);
            scenario.run(ms(5000));
            write_everywhere(scenario);
            // The time is then kept only by the node whose clock is wrong.
            scenario.crash(A, Crash::Kill);
            scenario.start(A);
            scenario.wait_until(|it| it.state(A) == Some(NodeState::Member));
            write_everywhere(scenario);
        });
    }
}

#[test]
fn two_nodes_that_start_with_clocks_far_apart_wait_for_the_third() {
    tell(plain, |scenario| {
        [A, B, C].into_iter().for_each(|node| scenario.crash(node, Crash::Kill));
        scenario.set_clock(B, -DAY_MS);
        [A, B].into_iter().for_each(|node| scenario.start(node));
        assert!(scenario.call(0, write(&[1], 1)).is_err());
        assert_eq!(scenario.state(A), Some(NodeState::CatchingUp));
        scenario.start(C);
        scenario.wait_until_whole();
        write_everywhere(scenario);
    });
}
