//! Replays a trace against a modelled cache and disk.
