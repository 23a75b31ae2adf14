//! Learns what follows what. No I/O and no clock: events go in, predictions come out.

pub mod models;
