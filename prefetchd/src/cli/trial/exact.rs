//! Cuts profiles down to the pages that a command touches.
//!
//! A fault maps its cached neighbours, and the probes must take all of those as used. With read-ahead
//! off, an evicted file gains just the pages that are touched, so what is then cached of it is exact.
//! A page that could not be evicted stays in the profile.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::read_ahead::ReadAheadOff;
use super::report::Eviction;
use super::rig::Rig;
use crate::sys::read_ahead;
use crate::types::{Bytes, FileName};

/// The second finds some of the pages that differ from run to run.
pub const RUNS: u16 = 2;
/// A device keeps its read-ahead unless it holds one in this many of the bytes that can be evicted.
/// Every file that anyone opens on it meanwhile stays without read-ahead until it is closed.
const LEAST_PART: u64 = 10;

/// `launch` runs the command once, with nothing prefetched.
pub fn learn(rig: &mut Rig, mut launch: impl FnMut(&mut Rig) -> Result<()>) -> Result<()> {
    let eviction = rig.evict()?;
    let mounts = rig.mounts();
    let setting_of = |name: &FileName| {
        let mount = mounts.holding(&name.bytes).filter(|_| !name.is_private())?;
        read_ahead::setting_of(mounts.storing(mount))
    };
    let settings = main_settings(&eviction, setting_of);
    ensure!(
        !settings.is_empty(),
        "the command reads nothing from a local disk that can be evicted"
    );
    let off = ReadAheadOff::new(&settings)?;
    (0..RUNS).try_for_each(|_| launch(rig))?;
    drop(off);
    rig.cut_to_cached(|name| setting_of(name).is_some_and(|it| settings.contains(&it)))
}

fn main_settings(
    eviction: &Eviction,
    setting_of: impl Fn(&FileName) -> Option<PathBuf>,
) -> Vec<PathBuf> {
    let mut sizes = BTreeMap::<PathBuf, Bytes>::new();
    for (name, size) in eviction.evicted.iter().filter(|(_, size)| *size > Bytes::ZERO) {
        setting_of(name).into_iter().for_each(|it| *sizes.entry(it).or_default() += *size);
    }
    let total: Bytes = sizes.values().copied().sum();
    sizes.retain(|_, size| size.0 >= total.0 / LEAST_PART);
    sizes.into_keys().collect()
}
