//! Gives the allocators' free pages back to the system.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::Thread;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use nix::libc;

const LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// Large blocks cannot reuse mimalloc's free pages, and a burst of them is quicker than that.
const LARGE_BYTES_PER_LOOK: usize = 4 << 20;
/// How often mimalloc's delay is checked.
const ROUND: Duration = Duration::from_secs(2);
const HUGE_PAGE_BYTES: usize = 2 << 20;
/// Each can split a mapping in three, and by default a process may have 65,530.
const GAPS_MAX: usize = 16 << 10;

static WATCHER: OnceLock<Thread> = OnceLock::new();
/// How often the process has grown by much.
static GROWTHS: AtomicUsize = AtomicUsize::new(0);

/// Has mimalloc keep free pages for 30 s. Each checkpoint's copies then reuse those of the last, which
/// the kernel would otherwise have to clear again. It is for the start of `main`.
pub(crate) fn keep_free_pages() {
    /// `mi_option_purge_delay`, which the bindings leave out.
    const PURGE_DELAY_MS: libmimalloc_sys::mi_option_t = 15;
    // SAFETY: The option exists, and no other thread runs yet that could be reading it.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY_MS, 30_000) };
}

/// Gives free pages back once that time is up: by itself, mimalloc does so only in a thread that allocates
/// much. If the process grows, they are of no use for what it needs now, and go at once.
pub(crate) fn return_free_pages() -> io::Result<()> {
    let watch = || {
        let (mut settled, mut gaps) = (resident_bytes(), Gaps::default());
        let mut round_due = Instant::now();
        WATCHER.get_or_init(thread::current);
        loop {
            thread::park_timeout(LOOK_INTERVAL);
            settled = settled.min(resident_bytes());
            if differs_much(settled, resident_bytes()) {
                GROWTHS.fetch_add(1, Relaxed);
                collect(true);
                settled = resident_bytes();
            }
            if Instant::now() >= round_due {
                collect(false);
                gaps.keep_empty();
                round_due = Instant::now() + ROUND;
            }
        }
    };
    thread::Builder::new().name("allocator".into()).spawn(watch).map(drop)
}

/// Counts a block that the system's allocator is about to give. It allocates nothing.
pub(super) fn note_large_block(bytes: usize) {
    static ALLOCATED: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SEEN_GROWTHS: Cell<usize> = const { Cell::new(0) });
    let growths = GROWTHS.load(Relaxed);
    if SEEN_GROWTHS.replace(growths) != growths {
        // A page that other threads have emptied stays with its own thread until that looks.
        // SAFETY: Any thread may call it, outside mimalloc.
        unsafe { libmimalloc_sys::mi_collect(false) };
    }
    let before = ALLOCATED.fetch_add(bytes, Relaxed);
    if before % LARGE_BYTES_PER_LOOK + bytes >= LARGE_BYTES_PER_LOOK
        && let Some(watcher) = WATCHER.get()
    {
        watcher.unpark();
    }
}

fn differs_much(before: usize, after: usize) -> bool {
    before.abs_diff(after) > (before / 32).max(8 << 20)
}

fn collect(at_once: bool) {
    // mimalloc passes over a thread that has never allocated.
    std::hint::black_box(Box::new(0));
    // SAFETY: Any thread may call these at any time.
    unsafe {
        libmimalloc_sys::mi_collect(at_once);
        #[cfg(target_env = "gnu")]
        if at_once {
            libc::malloc_trim(0);
        }
    }
}

fn page_bytes() -> usize {
    // SAFETY: It only reads a constant of the system.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn resident_bytes() -> usize {
    let sizes = fs::read_to_string("/proc/self/statm").unwrap_or_default();
    sizes.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0) * page_bytes()
}

/// Where a huge page was given back in part. Within minutes the kernel would make it whole again,
/// and take back the memory.
#[derive(Default)]
struct Gaps {
    starts: BTreeSet<usize>,
    /// At the last search.
    resident_bytes: usize,
}

impl Gaps {
    fn keep_empty(&mut self) {
        if !differs_much(self.resident_bytes, resident_bytes()) {
            return;
        }
        self.resident_bytes = resident_bytes();
        let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
        let mut pages = vec![0; HUGE_PAGE_BYTES / page_bytes()];
        let earlier = std::mem::take(&mut self.starts);
        for start in maps.lines().filter_map(huge_pages_in).flatten() {
            // SAFETY: There is a byte for each page of the range. The call fails if that is no longer mapped.
            if unsafe { libc::mincore(start as _, HUGE_PAGE_BYTES, pages.as_mut_ptr()) } != 0 {
                continue;
            }
            let resident = pages.iter().filter(|page| *page & 1 == 1).count();
            let advice = match resident {
                1.. if resident < pages.len() && self.starts.len() < GAPS_MAX => {
                    libc::MADV_NOHUGEPAGE
                }
                _ if earlier.contains(&start) => libc::MADV_HUGEPAGE,
                _ => continue,
            };
            self.starts.extend((advice == libc::MADV_NOHUGEPAGE).then_some(start));
            // SAFETY: Neither advice changes any memory's contents, whoever owns it by now.
            unsafe { libc::madvise(start as _, HUGE_PAGE_BYTES, advice) };
        }
    }
}

/// Where they could start, in a line of `/proc/self/maps` that is for private memory without a file.
fn huge_pages_in(line: &str) -> Option<impl Iterator<Item = usize> + use<>> {
    let (start, end) = line.split_once(" rw-p 00000000 00:00 0")?.0.split_once('-')?;
    let [start, end] = [start, end].map(|address| usize::from_str_radix(address, 16).ok());
    let numbers = start?.div_ceil(HUGE_PAGE_BYTES)..end? / HUGE_PAGE_BYTES;
    Some(numbers.map(|number| number * HUGE_PAGE_BYTES))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_huge_page_with_a_gap_is_kept_apart_until_it_is_full() {
        // The system's allocator maps this, and touches none of it.
        let mut memory = vec![0_u8; 32 * HUGE_PAGE_BYTES];
        let at = memory.as_ptr().align_offset(HUGE_PAGE_BYTES);
        let huge_page = &mut memory[at..][..HUGE_PAGE_BYTES];
        let start = huge_page.as_ptr().addr();
        huge_page.fill(1);
        // SAFETY: The page lies within the vector, whose bytes may be anything.
        unsafe { libc::madvise(huge_page.as_mut_ptr().cast(), page_bytes(), libc::MADV_DONTNEED) };

        let mut gaps = Gaps { resident_bytes: usize::MAX, ..Gaps::default() };
        gaps.keep_empty();
        assert!(gaps.starts.contains(&start));
        std::hint::black_box(&mut *huge_page).fill(2);
        gaps.resident_bytes = usize::MAX;
        gaps.keep_empty();
        assert!(!gaps.starts.contains(&start));
    }
}
