//! Answers the control socket.

use std::time::Duration;

use tokio::sync::oneshot::Sender;

use super::Daemon;
use crate::control::{Call, Device, Request, Response, Statistics, Status, Target, select};
use crate::predict::{Document, Keep, LaunchKey};
use crate::types::Timestamp;

impl Daemon {
    pub(super) fn answer(&mut self, Call { request, reply }: Call) {
        let response = match request {
            Request::Status => Ok(Response::Status(Box::new(self.status()))),
            Request::Launches => Ok(Response::Launches(self.engine.recent_launches(|_| true))),
            Request::Explain(target) => Ok(Response::Explanation(self.engine.explain(&target))),
            Request::Forget(target) => {
                let keep = Keep {
                    file: &|name| !target.holds(name),
                    program: &|name| !target.holds(name) && !target.is(name),
                    user: &|_| true,
                };
                return self.forget(&target.profiles(&self.engine.predictor), &keep, reply);
            }
            Request::ForgetAll => {
                let nothing = Keep { file: &|_| false, program: &|_| false, user: &|_| false };
                return self.forget(&[], &nothing, reply);
            }
            Request::Pause { seconds } => {
                self.engine
                    .pause(seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()));
                Ok(Response::Done)
            }
            Request::Resume => {
                self.engine.resume();
                Ok(Response::Done)
            }
            Request::Export(targets) => self.export(&targets),
            Request::Import(document) => self.import(document),
        };
        // The caller may have hung up.
        let _ = reply.send(response.unwrap_or_else(|error| Response::Error(format!("{error:#}"))));
    }

    /// Replies only once no copy is left on disk.
    fn forget(&mut self, keys: &[LaunchKey], keep: &Keep, reply: Sender<Response>) {
        let count = |daemon: &Self| {
            (daemon.engine.predictor.profiles().count(), daemon.engine.predictor.file_count())
        };
        let before = count(self);
        self.engine.forget(keys, keep);
        let after = count(self);
        let forgotten =
            Response::Forgotten { profiles: before.0 - after.0, files: before.1 - after.1 };
        let unsaved = "it is forgotten, but the state on disk could not be rewritten: see the log";
        self.save(Some(Box::new(move |is_saved| {
            let _ = reply.send(if is_saved { forgotten } else { Response::Error(unsaved.into()) });
        })));
    }

    fn export(&self, targets: &[Target]) -> anyhow::Result<Response> {
        let predictor = &self.engine.predictor;
        Ok(Response::Exported(predictor.export(&select(predictor, targets)?)))
    }

    fn import(&mut self, document: Document) -> anyhow::Result<Response> {
        let engine = &mut self.engine;
        let profiles =
            engine.predictor.import(document, &engine.policy.filter, Timestamp::now())?;
        engine.anticipation.reconsider(Timestamp::now());
        self.save(None);
        Ok(Response::Imported { profiles })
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
