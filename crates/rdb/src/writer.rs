//! Writes files and payloads.

use std::io::{self, Write};

use crate::format::{PLAIN_VERSION, STREAMS_VERSION, encoding, opcode};
use crate::model::{Element, Key, Kind};
use crate::output::Output;
use crate::streams::write_stream;

/// Writes a value's next element.
pub type Push<'a> = &'a mut dyn FnMut(Element<'_>) -> io::Result<()>;

/// Writes an RDB file.
pub struct Writer<W> {
    output: Output<W>,
    database: Option<u64>,
}

impl<W: Write> Writer<W> {
    /// Writes the header to `sink`, which should be buffered. Redis 6 loads the file unless it `has_streams`, and then 7.0.
    pub fn new(sink: W, has_streams: bool) -> io::Result<Self> {
        let mut output = Output::new(sink);
        output.bytes(format!("REDIS{:04}", version(has_streams)).as_bytes())?;
        Ok(Self { output, database: None })
    }

    /// Adds a key whose value is of that `kind`, and has `len` elements, which `fill` gives.
    pub fn add(
        &mut self,
        key: &Key,
        (kind, len): (Kind, usize),
        fill: impl FnOnce(Push<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let output = &mut self.output;
        if self.database.replace(key.database) != Some(key.database) {
            output.bytes(&[opcode::DATABASE])?;
            output.length(key.database)?;
        }
        if let Some(deadline_ms) = key.deadline_ms {
            output.bytes(&[opcode::DEADLINE_MS])?;
            output.time_ms(deadline_ms)?;
        }
        output.bytes(&[encoding_of(kind)])?;
        output.string(&key.name)?;
        write_value(output, (kind, len), fill)
    }

    /// Ends the file, and gives the sink back.
    pub fn finish(mut self) -> io::Result<W> {
        self.output.bytes(&[opcode::END])?;
        self.output.finish()
    }
}

/// Writes what `RESTORE` takes, for a value as [`Writer::add`] takes it.
pub fn write_payload(
    sink: impl Write,
    (kind, len): (Kind, usize),
    fill: impl FnOnce(Push<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let mut output = Output::new(sink);
    output.bytes(&[encoding_of(kind)])?;
    write_value(&mut output, (kind, len), fill)?;
    output.bytes(&version(kind == Kind::Stream).to_le_bytes())?;
    output.finish().map(drop)
}

fn version(has_streams: bool) -> u16 {
    if has_streams { STREAMS_VERSION } else { PLAIN_VERSION }
}

fn encoding_of(kind: Kind) -> u8 {
    match kind {
        Kind::String => encoding::STRING,
        Kind::List => encoding::LIST,
        Kind::Set => encoding::SET,
        Kind::SortedSet => encoding::SORTED_SET,
        Kind::Hash => encoding::HASH,
        Kind::Stream => encoding::STREAM_2,
    }
}

fn write_value(
    output: &mut Output<impl Write>,
    (kind, len): (Kind, usize),
    fill: impl FnOnce(Push<'_>) -> io::Result<()>,
) -> io::Result<()> {
    if !matches!(kind, Kind::String | Kind::Stream) {
        output.length(len as u64)?;
    }
    fill(&mut |element| match element {
        Element::String(bytes) | Element::Item(bytes) | Element::Member(bytes) => {
            output.string(bytes)
        }
        Element::Scored(member, score) => {
            output.string(member)?;
            output.bytes(&score.to_le_bytes())
        }
        Element::Field(field, value) => {
            output.string(field)?;
            output.string(value)
        }
        Element::Stream(stream) => write_stream(output, &stream),
    })
}
