//! The numbers of the format.

use crc::{CRC_64_REDIS, Crc, Table};

pub(crate) static CHECKSUM: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

/// That of Redis 5 and 6.
pub(crate) const PLAIN_VERSION: u16 = 9;
/// That of Redis 7.0, which has a stream's counters.
pub(crate) const STREAMS_VERSION: u16 = 10;
/// Valkey counts on from here, and gives its own meanings to later types.
pub(crate) const FIRST_VALKEY_VERSION: u16 = 80;

/// What starts a record of a file, unless the type of a value does.
pub(crate) mod opcode {
    pub(crate) const SLOT_SIZES: u8 = 244;
    pub(crate) const FUNCTION: u8 = 245;
    pub(crate) const EARLY_FUNCTION: u8 = 246;
    pub(crate) const MODULE_DATA: u8 = 247;
    pub(crate) const IDLE_TIME: u8 = 248;
    pub(crate) const FREQUENCY: u8 = 249;
    pub(crate) const PROPERTY: u8 = 250;
    pub(crate) const DATABASE_SIZES: u8 = 251;
    pub(crate) const DEADLINE_MS: u8 = 252;
    pub(crate) const DEADLINE_SECONDS: u8 = 253;
    pub(crate) const DATABASE: u8 = 254;
    pub(crate) const END: u8 = 255;
}

/// The types of values, each of which is one way to encode a kind.
pub(crate) mod encoding {
    pub(crate) const STRING: u8 = 0;
    pub(crate) const LIST: u8 = 1;
    pub(crate) const SET: u8 = 2;
    pub(crate) const HASH: u8 = 4;
    pub(crate) const SORTED_SET: u8 = 5;
    pub(crate) const EARLY_MODULE: u8 = 6;
    pub(crate) const MODULE: u8 = 7;
    pub(crate) const SET_INTSET: u8 = 11;
    pub(crate) const SORTED_SET_ZIPLIST: u8 = 12;
    pub(crate) const HASH_ZIPLIST: u8 = 13;
    pub(crate) const LIST_ZIPLISTS: u8 = 14;
    pub(crate) const STREAM_1: u8 = 15;
    pub(crate) const HASH_LISTPACK: u8 = 16;
    pub(crate) const SORTED_SET_LISTPACK: u8 = 17;
    pub(crate) const LIST_LISTPACKS: u8 = 18;
    pub(crate) const STREAM_2: u8 = 19;
    pub(crate) const SET_LISTPACK: u8 = 20;
    pub(crate) const STREAM_3: u8 = 21;
    pub(crate) const HASH_LISTPACK_WITH_DEADLINES: u8 = 25;
    pub(crate) const STREAM_4: u8 = 26;
    pub(crate) const STREAM_5: u8 = 27;
}
