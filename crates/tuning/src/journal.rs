//! The file that holds the old values. A value is in it before it is changed.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Read as _, Write as _};
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::host;
use crate::kernel::Kernel;
use crate::knob::{Knob, is_refusal};
use crate::plan::Setting;

const VERSION: u32 = 1;
const FILE_BYTES_MAX: u64 = 16 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct Journal {
    version: u32,
    boot: String,
    namespace: u64,
    /// The index and hardware address that each interface had.
    identities: BTreeMap<String, String>,
    /// What was to be set.
    pub(crate) settings: Vec<Setting>,
    /// What of that the host turned down, and why.
    pub(crate) refused: Vec<(Knob, String)>,
    /// The old values. One that others depend on stands before them.
    pub(crate) saved: Vec<(Knob, String)>,
}

impl Journal {
    pub(crate) fn new(kernel: &dyn Kernel, settings: &[Setting]) -> Result<Journal, Error> {
        let mut identities = BTreeMap::new();
        for name in settings.iter().filter_map(|setting| setting.knob.interface()) {
            if !identities.contains_key(name) {
                identities.insert(name.to_owned(), host::identify(kernel, name)?);
            }
        }
        Ok(Journal {
            version: VERSION,
            boot: boot(kernel)?,
            namespace: namespace(kernel)?,
            identities,
            settings: settings.to_vec(),
            refused: Vec::new(),
            saved: Vec::new(),
        })
    }

    /// `None` if there is no file, or if a reboot has reset all that it is about.
    pub(crate) fn load(kernel: &dyn Kernel, file: &Path) -> Result<Option<Journal>, Error> {
        let mut bytes = Vec::new();
        match File::open(file)
            .and_then(|opened| opened.take(FILE_BYTES_MAX).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            result => result.map_err(Error::cannot(format!("read {}", file.display())))?,
        };
        let refuse = |problem| Error::Saved { file: file.to_owned(), problem };
        let journal: Journal = serde_json::from_slice(&bytes)
            .map_err(|error| refuse(format!("not a file of saved values: {error}")))?;
        if journal.version != VERSION {
            return Err(refuse(format!("its version is {}, not {VERSION}", journal.version)));
        }
        if journal.boot != boot(kernel)? {
            return Ok(None);
        }
        if journal.namespace != namespace(kernel)? {
            let advice = "use it there, or delete it if that one is gone";
            return Err(refuse(format!("it is for another network namespace: {advice}")));
        }
        Ok(Some(journal))
    }

    /// Replaces the file in one step, so that a kill leaves the old one or the new.
    pub(crate) fn store(&self, file: &Path) -> Result<(), Error> {
        let draft = file.with_added_extension("new");
        let store = || {
            let _ = fs::remove_file(&draft);
            let mut opened =
                OpenOptions::new().write(true).create_new(true).mode(0o644).open(&draft)?;
            opened.write_all(&serde_json::to_vec_pretty(self)?)?;
            opened.sync_all()?;
            fs::rename(&draft, file)
        };
        store().map_err(Error::cannot(format!("save the old values in {}", file.display())))
    }

    /// The interfaces that are still the ones whose values were saved.
    pub(crate) fn surviving(&self, kernel: &dyn Kernel) -> Result<Vec<&str>, Error> {
        let mut names = Vec::new();
        for (name, then) in &self.identities {
            let now = kernel.identity(name).map_err(Error::cannot("list the interfaces"))?;
            if now.as_ref() == Some(then) {
                host::identify(kernel, name)?;
                names.push(name.as_str());
            }
        }
        Ok(names)
    }

    /// Whether both are about the same settings of the same interfaces.
    pub(crate) fn is_like(&self, other: &Journal) -> bool {
        self.settings == other.settings && self.identities == other.identities
    }

    pub(crate) fn holds(&self, knob: &Knob) -> bool {
        self.saved.iter().any(|(saved, _)| saved == knob)
    }

    /// Notes a knob's value, unless an older one is noted or there is none that could be put back.
    pub(crate) fn note(&mut self, kernel: &dyn Kernel, knob: &Knob) -> Result<(), Error> {
        if self.holds(knob) {
            return Ok(());
        }
        match knob.read(kernel) {
            Ok(value) if knob.can_restore(&value) => self.saved.push((knob.clone(), value)),
            Err(error) if !is_refusal(&error) => {
                return Err(Error::cannot(format!("read {knob}"))(error));
            }
            _ => {}
        }
        Ok(())
    }
}

/// Waits until no other process is applying or reverting with this file.
pub(crate) fn lock(file: &Path) -> Result<File, Error> {
    let path = file.with_added_extension("lock");
    let lock = || {
        file.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut options = OpenOptions::new();
        options.create(true).append(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
        let opened = options.open(&path)?;
        opened.lock()?;
        Ok(opened)
    };
    lock().map_err(Error::cannot(format!("lock {}", path.display())))
}

pub(crate) fn namespace(kernel: &dyn Kernel) -> Result<u64, Error> {
    kernel.namespace().map_err(Error::cannot("tell which network namespace this is"))
}

fn boot(kernel: &dyn Kernel) -> Result<String, Error> {
    kernel.read("/proc/sys/kernel/random/boot_id").map_err(Error::cannot("read the boot id"))
}
