//! The TOML configuration.

mod accounts;
mod files;
mod filter;
mod models;
mod policy;
mod settings;
#[cfg(test)]
mod tests;
mod units;

pub use accounts::accounts;
pub use files::{DEFAULT_FILE, Invalid, load, load_if_present, sources};
pub use filter::Filter;
pub use models::*;
pub use policy::Policy;
pub use settings::*;
#[cfg(test)]
pub use units::Amount;
pub use units::parse_size;

/// The commented default file, which is also the source of its manual page.
pub const SHIPPED_FILE: &str = include_str!("../../../config/prefetchd.toml");
