//! All that the crate asks of the kernel, as a trait so that tests can make up a server.

use std::fs::{self, OpenOptions};
use std::io::{self, Write as _};
use std::os::unix::fs::MetadataExt as _;
use std::str::FromStr;

use crate::error::malformed;
use crate::ioctl::{self, Command};

pub(crate) trait Kernel {
    /// A file of sysfs or procfs, without the white space around its text.
    fn read(&self, path: &str) -> io::Result<String>;

    /// The names in a folder; none if it is missing.
    fn list(&self, path: &str) -> Vec<String>;

    fn write(&self, path: &str, text: &str) -> io::Result<()>;

    /// Sends the structure in `words` to a driver, which leaves its answer there.
    fn ethtool(&self, interface: &str, command: Command, words: &mut [u32]) -> io::Result<()>;

    /// The index and hardware address of this network namespace's interface of that name.
    fn identity(&self, interface: &str) -> io::Result<Option<String>>;

    /// A number that no other living network namespace has.
    fn namespace(&self) -> io::Result<u64>;
}

impl dyn Kernel + '_ {
    pub(crate) fn number<T: FromStr>(&self, path: &str) -> io::Result<T> {
        parse(&self.read(path)?)
    }

    /// The numbers that follow `prefix` in the names in a folder, lowest first.
    pub(crate) fn numbered(&self, path: &str, prefix: &str) -> Vec<usize> {
        let number = |name: &String| name.strip_prefix(prefix)?.parse().ok();
        let mut numbers: Vec<usize> = self.list(path).iter().filter_map(number).collect();
        numbers.sort_unstable();
        numbers
    }
}

pub(crate) fn parse<T: FromStr>(text: &str) -> io::Result<T> {
    text.parse().map_err(|_| malformed(text))
}

/// The kernel that we run on, as the calling thread sees it.
pub(crate) struct Linux;

impl Kernel for Linux {
    fn read(&self, path: &str) -> io::Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(path)?).trim().to_owned())
    }

    fn list(&self, path: &str) -> Vec<String> {
        let entries = fs::read_dir(path).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
    }

    fn write(&self, path: &str, text: &str) -> io::Result<()> {
        OpenOptions::new().write(true).open(path)?.write_all(text.as_bytes())
    }

    fn ethtool(&self, interface: &str, command: Command, words: &mut [u32]) -> io::Result<()> {
        ioctl::ethtool(interface, command, words)
    }

    fn identity(&self, interface: &str) -> io::Result<Option<String>> {
        let mut named = nix::ifaddrs::getifaddrs()?.filter(|one| one.interface_name == interface);
        let link = named.find_map(|one| one.address?.as_link_addr().copied());
        Ok(link.map(|link| format!("{} {link}", link.ifindex())))
    }

    fn namespace(&self) -> io::Result<u64> {
        Ok(fs::metadata("/proc/thread-self/ns/net")?.ino())
    }
}
