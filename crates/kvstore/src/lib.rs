//! A replicated B+-tree key-value store.
