//! Replays a trace against a modelled cache and disk, in one of two modes.

mod html;
pub mod pages;
mod plot;
mod table;
pub mod whole_files;
