//! Multi-Paxos for one stream, without I/O.
