//! Frees huge collections a little at a time, so that deleting one holds up no command.
//!
//! Whichever way such a collection ends, its nodes come here. A thread keeps them only once it has
//! shown that it comes back for them. Any other frees them at once.

use std::cell::RefCell;

use super::rope::Child;

/// With so many nodes waiting, a thread is not keeping up, and frees further ones at once.
const WAITING_MAX: usize = 4096;

/// A step takes about a tenth of a millisecond.
const STEP_NODES: usize = 2048;

thread_local!(static WAITING: RefCell<Option<Vec<Child>>> = const { RefCell::new(None) });

#[inline]
pub(super) fn free_later(child: Child) {
    if child.is_huge() {
        _ = WAITING.try_with(|waiting| {
            if let Some(waiting) = waiting.borrow_mut().as_mut().filter(|it| it.len() < WAITING_MAX)
            {
                // One that is shared costs nothing to let go of, and so never waits.
                child.dismantle(|below| waiting.push(below));
            }
        });
    }
}

/// Frees some of what this thread has kept. Returns whether there is more.
pub(crate) fn free_some() -> bool {
    WAITING.with_borrow_mut(|waiting| {
        let waiting = waiting.get_or_insert_default();
        for _ in 0..STEP_NODES {
            let Some(child) = waiting.pop() else { break };
            child.dismantle(|below| waiting.push(below));
        }
        !waiting.is_empty()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::collection::rope::Rope;

    #[test]
    fn a_huge_rope_is_freed_in_steps_once_its_last_clone_has_gone() {
        let mut rope = Rope::default();
        (0..5 * STEP_NODES).for_each(|_| rope.push(&[0; 500]));
        assert!(!free_some());
        drop(rope.clone());
        assert!(!free_some());
        drop(rope);
        assert_eq!(std::iter::repeat_with(free_some).take_while(|&more| more).count(), 5);
    }
}
