//! The TOML configuration.

mod settings;

pub use settings::*;
