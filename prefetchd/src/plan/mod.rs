//! Decides which predictions are worth reading, in what order, and within which budgets.
//! No I/O and no clock: what is known of devices and memory is passed in.

pub mod allowance;
pub mod anticipate;
pub mod ledger;
pub mod load;
pub mod memory;
pub mod order;
pub mod select;
pub mod sweep;
pub mod threshold;
