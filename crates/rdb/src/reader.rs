//! Reads files and payloads.

use std::io::Read;

use crate::error::{Error, Result, ensure, lacking};
use crate::format::opcode::*;
use crate::format::{CHECKSUM, FIRST_VALKEY_VERSION};
use crate::input::Input;
use crate::model::{Element, Key};
use crate::values::{module_name, read_value};

/// Earlier files have no checksum.
const VERSION_MIN: u16 = 5;

/// No type of a value is as great.
const OPCODE_MIN: u8 = 0xf0;

/// Reads an RDB file. It holds one string at a time, or one stream.
pub struct Reader<R> {
    input: Input<R>,
    version: u16,
    database: u64,
    /// That of the value which is next.
    encoding: Option<u8>,
}

impl<R: Read> Reader<R> {
    /// Reads the header from `source`, which should be buffered. No value may unpack to more than about `value_bytes_max`.
    pub fn new(source: R, value_bytes_max: u64) -> Result<Self> {
        let mut input = Input::new(source, value_bytes_max);
        let header = match input.array::<9>() {
            Err(Error::CutShort) => return Err(Error::NotRdb),
            other => other?,
        };
        let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
        let version = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        match version.ok_or(Error::NotRdb)? {
            version @ ..VERSION_MIN => lacking(format!("data in RDB version {version}")),
            version => Ok(Self { input, version, database: 0, encoding: None }),
        }
    }

    /// The next key. Or `None` at the end, which is the first time that the checksum vouches for all that was read.
    ///
    /// # Panics
    ///
    /// If the last key's [value](Self::value) has not been read.
    pub fn key(&mut self) -> Result<Option<Key>> {
        assert!(self.encoding.is_none(), "a value is next");
        let (input, mut deadline_ms) = (&mut self.input, None);
        loop {
            input.budget.renew();
            match input.byte()? {
                DEADLINE_MS => deadline_ms = Some(input.time_ms()?),
                DEADLINE_SECONDS => {
                    deadline_ms = Some(1000 * u64::from(u32::from_le_bytes(input.array()?)))
                }
                DATABASE => self.database = input.length()?,
                FREQUENCY => drop(input.byte()?),
                IDLE_TIME => input.skip_lengths(1)?,
                DATABASE_SIZES => input.skip_lengths(2)?,
                SLOT_SIZES => input.skip_lengths(3)?,
                PROPERTY => {
                    if let (b"aof-base", b"1") = (&input.string()?[..], &input.string()?[..]) {
                        return Err(Error::AppendOnlyBase);
                    }
                }
                FUNCTION | EARLY_FUNCTION => return lacking("a library of functions"),
                MODULE_DATA => {
                    return lacking(format!(
                        "data of the module type {}",
                        module_name(input.length()?)
                    ));
                }
                END => return self.finish().map(|()| None),
                opcode @ OPCODE_MIN.. => return lacking(name_opcode(opcode, self.version)),
                encoding => {
                    let name = input.string()?;
                    self.encoding = Some(encoding);
                    return Ok(Some(Key { database: self.database, name, deadline_ms }));
                }
            }
        }
    }

    /// Gives `take` the elements of the last key's value, which are all of one kind.
    ///
    /// # Panics
    ///
    /// Unless a [key](Self::key) has just been read.
    pub fn value<E: From<Error>>(
        &mut self,
        take: impl FnMut(Element<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let encoding = self.encoding.take().expect("a key has been read");
        read_value(&mut self.input, (encoding, self.version), take)
    }

    fn finish(&mut self) -> Result<()> {
        let (actual, stored) = (self.input.checksum(), u64::from_le_bytes(self.input.array()?));
        // A server with `rdbchecksum no` stores 0.
        if stored != actual && stored != 0 {
            Err(Error::Checksum)
        } else if self.input.is_at_end()? {
            Ok(())
        } else {
            lacking("more after its end, such as the commands of an append-only file")
        }
    }
}

fn name_opcode(opcode: u8, version: u16) -> String {
    match (opcode, version >= FIRST_VALKEY_VERSION) {
        (243, true) => "a migration of slots that is under way".into(),
        (243, false) => "a module's metadata on a key".into(),
        (242, false) => "templates for hashes".into(),
        _ => format!("a record of type {opcode} in RDB version {version}"),
    }
}

/// Checks what `DUMP` has made, and then gives `take` its elements as [`Reader::value`] does. What it unpacks is taken
/// off `bytes_left`, also if it then fails.
pub fn read_payload<E: From<Error>>(
    payload: &[u8],
    bytes_left: &mut u64,
    take: impl FnMut(Element<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let (checked, &stored) = payload.split_last_chunk().ok_or(Error::Checksum)?;
    let (body, &version) = checked.split_last_chunk().ok_or(Error::Checksum)?;
    if CHECKSUM.checksum(checked) != u64::from_le_bytes(stored) {
        return Err(Error::Checksum.into());
    }
    let (mut input, version) = (Input::new(body, *bytes_left), u16::from_le_bytes(version));
    let read = match input.byte()? {
        opcode @ OPCODE_MIN.. => lacking(name_opcode(opcode, version))?,
        encoding => read_value(&mut input, (encoding, version), take),
    };
    *bytes_left = input.budget.left();
    read?;
    Ok(ensure(input.is_at_end()?, "it goes on after its value")?)
}
