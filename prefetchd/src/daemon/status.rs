//! The totals that anyone may ask for.

use super::driver::Driver;
use crate::control::{DeviceStatus, Statistics, Status};
use crate::sys::clock;
use crate::types::Timestamp;

pub fn status(driver: &Driver, started: Timestamp) -> Status {
    let now = clock::now();
    let engine = driver.engine();
    let policy = engine.policy();
    let devices = driver.fetcher().devices(&policy.config).into_iter().map(|device| DeviceStatus {
        name: device.name,
        class: device.speed.class,
        utilisation: device.utilisation.get(),
        threshold: engine.threshold().at(device.utilisation).get(),
    });
    Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        uptime_seconds: (now - started).as_secs(),
        model: policy.config.model.kind.to_string(),
        dry_run: policy.is_dry_run,
        paused: engine.is_paused(now),
        hooks: driver.observer().hooks().iter().map(ToString::to_string).collect(),
        holding_back: engine.holdbacks().current(now).map(ToString::to_string).collect(),
        warnings: policy.config.model.kind.warning().into_iter().collect(),
        devices: devices.collect(),
        statistics: statistics(driver),
    }
}

fn statistics(driver: &Driver) -> Statistics {
    let engine = driver.engine();
    let learned = engine.learned();
    let ledger = engine.ledger();
    let launches = ledger.totals();
    let guesses = engine.guesses().figures();
    let losses = driver.observer().losses();
    Statistics {
        events: driver.observer().records(),
        dropped_events: losses.dropped,
        skipped_paths: losses.too_long,
        programs: learned.profiles().programs() as u64,
        files: learned.files().len() as u64,
        learned_bytes: learned.size().0,
        launches: ledger.launches(),
        prefetched_bytes: (launches.prefetched + guesses.prefetched).0,
        used_bytes: (launches.used + guesses.used).0,
        late_bytes: launches.late.0,
        wasted_bytes: (launches.wasted + guesses.wasted).0,
        anticipated_bytes: ledger.anticipated().read.0,
        anticipated_used_bytes: ledger.anticipated().used.0,
        wait_saved_seconds_estimate: ledger.wait_saved().as_secs_f64(),
        exec_to_first_read_seconds: ledger.median_delay().map(|delay| delay.as_secs_f64()),
        active_prefetches: engine.active_jobs() as u64,
    }
}
