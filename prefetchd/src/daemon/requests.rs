//! Answers the control socket.

use std::time::Duration;

use super::Daemon;
use crate::control::{Call, Device, Request, Response, Statistics, Status};
use crate::types::Timestamp;

impl Daemon {
    pub(super) fn answer(&mut self, call: Call) {
        let response = match call.request {
            Request::Status => Response::Status(Box::new(self.status())),
            Request::Pause { seconds } => {
                self.engine
                    .pause(seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()));
                Response::Done
            }
            Request::Resume => {
                self.engine.resume();
                Response::Done
            }
            _ => Response::Error("this daemon does not know that request".to_owned()),
        };
        // The caller may have hung up.
        let _ = call.reply.send(response);
    }

    pub(super) fn status(&self) -> Status {
        let engine = &self.engine;
        let (ledger, losses, threshold) =
            (&engine.ledger, engine.observer.losses(), engine.threshold());
        let devices = engine.fetcher.devices(&engine.policy.config).into_iter();
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: (Timestamp::now() - self.started).as_secs(),
            model: engine.policy.config.model.kind.to_string(),
            dry_run: engine.policy.is_dry_run,
            paused: engine.paused_until().is_some(),
            hooks: engine.observer.hooks().iter().map(ToString::to_string).collect(),
            holding_back: engine.holdbacks().map(ToString::to_string).collect(),
            devices: devices
                .map(|(name, speed, load)| Device {
                    name,
                    class: speed.class,
                    utilisation: load.get(),
                    threshold: threshold.at(load).get(),
                })
                .collect(),
            statistics: Statistics {
                events: engine.observer.records(),
                dropped_events: losses.dropped,
                skipped_paths: losses.too_long,
                programs: engine.predictor.program_count() as u64,
                files: engine.predictor.file_count() as u64,
                learned_bytes: engine.predictor.size().0,
                launches: ledger.launches,
                prefetched_bytes: ledger.totals.prefetched.0,
                used_bytes: ledger.totals.used.0,
                late_bytes: ledger.totals.late.0,
                wasted_bytes: ledger.totals.wasted.0,
                anticipated_bytes: ledger.anticipated.read.0,
                anticipated_used_bytes: ledger.anticipated.used.0,
                wait_saved_seconds_estimate: ledger.wait_saved.as_secs_f64(),
                exec_to_first_read_seconds: ledger.median_delay().map(|delay| delay.as_secs_f64()),
                active_prefetches: engine.active_jobs() as u64,
            },
        }
    }
}
