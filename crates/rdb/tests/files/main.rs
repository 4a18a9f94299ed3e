//! Files and payloads, as real servers write and load them.
//!
//! `PSMR_REDIS_SERVERS` may name more programs than `redis-server`, with `:` between them. With `PSMR_WRITE_SAMPLES`, the
//! file of each is kept in `samples`.

mod damage;
mod servers;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use psmr_rdb::{Element, Error, Key, Kind, Reader, Stream, Writer};

/// Each key's deadline and value, by its database and name.
type Data = BTreeMap<(u64, String), (Option<u64>, Value)>;

#[derive(Clone, Debug, Default, PartialEq)]
struct Value {
    kind: Option<Kind>,
    /// Each with its value or its score. Unless it is a list, they are sorted.
    elements: Vec<(Vec<u8>, Vec<u8>)>,
    stream: Option<Box<Stream>>,
}

impl Value {
    fn take(&mut self, element: Element<'_>) -> Result<(), Error> {
        let (kind, first, second) = match element {
            Element::String(bytes) => (Kind::String, bytes, Vec::new()),
            Element::Item(bytes) => (Kind::List, bytes, Vec::new()),
            Element::Member(bytes) => (Kind::Set, bytes, Vec::new()),
            Element::Scored(member, score) => (Kind::SortedSet, member, score.to_string().into()),
            Element::Field(field, value) => (Kind::Hash, field, value.into()),
            Element::Stream(stream) => {
                self.stream = Some(stream);
                (Kind::Stream, &[][..], Vec::new())
            }
        };
        self.kind = Some(kind);
        self.elements.push((first.into(), second));
        Ok(())
    }

    fn sorted(mut self) -> Self {
        if self.kind != Some(Kind::List) {
            self.elements.sort();
        }
        self
    }

    fn shape(&self) -> (Kind, usize) {
        (self.kind.unwrap(), self.elements.len())
    }

    fn elements(&self) -> impl Iterator<Item = Element<'_>> {
        self.elements.iter().map(|(first, second)| match self.kind.unwrap() {
            Kind::String => Element::String(first),
            Kind::List => Element::Item(first),
            Kind::Set => Element::Member(first),
            Kind::SortedSet => {
                Element::Scored(first, str::from_utf8(second).unwrap().parse().unwrap())
            }
            Kind::Hash => Element::Field(first, second),
            Kind::Stream => Element::Stream(self.stream.clone().unwrap()),
        })
    }
}

fn read(file: &[u8]) -> Result<Data, Error> {
    let (mut reader, mut data) = (Reader::new(file, 1 << 20)?, Data::new());
    while let Some(Key { database, name, deadline_ms }) = reader.key()? {
        let mut value = Value::default();
        reader.value(|element| value.take(element))?;
        data.insert(
            (database, String::from_utf8_lossy(&name).into()),
            (deadline_ms, value.sorted()),
        );
    }
    Ok(data)
}

fn write(data: &Data) -> Vec<u8> {
    let has_streams = data.values().any(|(_, value)| value.stream.is_some());
    let mut writer = Writer::new(Vec::new(), has_streams).unwrap();
    for ((database, name), (deadline_ms, value)) in data {
        let key = Key { database: *database, name: name.clone().into(), deadline_ms: *deadline_ms };
        writer.add(&key, value.shape(), |push| value.elements().try_for_each(push)).unwrap();
    }
    writer.finish().unwrap()
}

fn samples_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/files/samples")
}

/// Those of `fill.lua`, by their names.
fn samples() -> BTreeMap<String, Vec<u8>> {
    let paths = fs::read_dir(samples_folder()).unwrap().map(|entry| entry.unwrap().path());
    let name = |path: &Path| path.file_stem().unwrap().to_str().unwrap().to_owned();
    paths.map(|path| (name(&path), fs::read(path).unwrap())).collect()
}

/// Without what Redis 6 does not keep, and what differs between two runs of `fill.lua`.
fn essence(mut data: Data) -> Data {
    for stream in data.values_mut().filter_map(|(_, value)| value.stream.as_mut()) {
        (stream.entries_added, stream.max_deleted_id) = Default::default();
        for group in &mut stream.groups {
            group.entries_read = None;
            group.consumers.iter_mut().for_each(|consumer| consumer.seen_ms = 0);
        }
    }
    data
}

#[test]
fn the_files_of_all_releases_hold_the_same() {
    let samples = samples();
    assert!(samples.len() >= 4);
    let expected = essence(read(&samples["redis-7.0"]).unwrap());
    assert_eq!(expected[&(0, "set:16".into())].0, Some(4_102_444_800_123));
    assert!(expected.contains_key(&(3, "elsewhere".into())));
    for (name, file) in samples {
        let data = read(&file).unwrap();
        assert!(read(&write(&data)).unwrap() == data, "{name}");
        assert!(essence(data) == expected, "{name}");
    }
}
