//! What is about to run out. The shipped alerts have the same thresholds.

use std::time::{Duration, SystemTime};

use super::diagnosis::Remark;
use crate::service::Occupancy;
use crate::wire::{DiskUse, Resources};

const USED_PERCENT_MAX: u128 = 90;
/// A tenth of a disk should be free, but of a large one this is enough.
const AMPLE_FREE_BYTES: u64 = 4 << 30;
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const CERTIFICATE_DAYS_MIN: u64 = 30;

pub(super) fn of_service(Occupancy { used_bytes, limit_bytes, .. }: Occupancy) -> Option<Remark> {
    let percent = 100 * u128::from(used_bytes) / u128::from(limit_bytes.max(1));
    let finding = format!("it holds {percent}% of its limit, beyond which it refuses to grow");
    let advice = "Delete data, or if every replica has the memory, raise it with `psmr limit`";
    (percent >= USED_PERCENT_MAX).then(|| (finding, advice.into()))
}

pub(super) fn of_node(name: &str, resources: &Resources) -> impl Iterator<Item = Remark> {
    let expiry = resources.certificate.and_then(|it| of_certificate(name, it.expires_s));
    let advice =
        "Mend the file. Until then the node goes on with the old one, and could not restart";
    let files = resources.unusable_files.iter().map(|cause| (cause.clone(), advice.into()));
    resources.disk.and_then(of_disk).into_iter().chain(expiry).chain(files)
}

/// The next checkpoint and the logs until then can take as much again as the folder has.
fn of_disk(DiskUse { folder_bytes, free_bytes, size_bytes }: DiskUse) -> Option<Remark> {
    let [free, size, folder] = [free_bytes, size_bytes, folder_bytes].map(|bytes| bytes >> 20);
    let finding = format!(
        "its disk is nearly full: {free} of {size} MiB are free, and its folder takes {folder}"
    );
    let advice = "Make room, but delete nothing in its folder. A node stops when its disk is full";
    let wanted_bytes = folder_bytes.max(AMPLE_FREE_BYTES.min(size_bytes / 10));
    (free_bytes < wanted_bytes).then(|| (finding, advice.into()))
}

fn of_certificate(name: &str, expires_s: u64) -> Option<Remark> {
    let now_s = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let finding = match expires_s.checked_sub(now_s).map(|left_s| left_s / DAY.as_secs()) {
        Some(CERTIFICATE_DAYS_MIN..) => return None,
        Some(days @ 2..) => format!("its certificate expires in {days} days"),
        Some(_) => "its certificate expires within two days".into(),
        None => "its certificate has expired".into(),
    };
    Some((finding, format!("Run `psmr cert renew node {name}`, and give the node that file")))
}
