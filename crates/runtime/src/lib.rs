//! A runtime for Parallel State-Machine Replication.
