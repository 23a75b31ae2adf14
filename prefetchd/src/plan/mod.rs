//! Decides which predictions are worth reading, in what order, and within which budgets.
//! No I/O and no clock: what is known of devices and memory is passed in.

pub mod load;
pub mod select;
pub mod threshold;
