//! When the state and the metrics are written. An unchanged daemon writes nothing.

use tokio::sync::mpsc::UnboundedReceiver;

use super::Daemon;
use super::storage::{AfterSave, News, Order, Storage};
use crate::predict::{Keep, Snapshot};
use crate::types::Timestamp;

pub struct Persistence {
    storage: Storage,
    /// The predictor's revision on disk, or on its way there. `None` after a failure.
    saved: Option<u64>,
    saves_in_flight: u32,
    save_due: Option<Timestamp>,
    metrics_due: Option<Timestamp>,
    metrics_written: Option<(Timestamp, String)>,
}

impl Persistence {
    pub fn new(storage: Storage) -> Self {
        Self {
            storage,
            saved: None,
            saves_in_flight: 0,
            save_due: None,
            metrics_due: None,
            metrics_written: None,
        }
    }

    pub fn mark_saved(&mut self, revision: u64) {
        (self.saved, self.save_due) = (Some(revision), None);
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.save_due
            .filter(|_| self.saves_in_flight == 0)
            .into_iter()
            .chain(self.metrics_due)
            .min()
    }

    pub fn look_for_state(&self) {
        self.storage.order(Order::LookForState);
    }
}

impl Daemon {
    /// Writes what is due.
    pub(super) fn persist(&mut self) {
        let (now, state) = (Timestamp::now(), &mut self.persistence);
        if state.saved != Some(self.engine.predictor.revision()) {
            let due =
                *state.save_due.get_or_insert(now + self.engine.policy.config.state.save_interval);
            if due <= now && state.saves_in_flight == 0 {
                self.save(None);
            }
        }
        self.write_metrics(now);
    }

    /// With `purge`, no older copy of the state is left, and it is called once that is so.
    pub(super) fn save(&mut self, purge: Option<AfterSave>) {
        let (predictor, state) = (&self.engine.predictor, &mut self.persistence);
        state.storage.order(Order::Save { snapshot: Box::new(predictor.snapshot()), purge });
        state.saves_in_flight += 1;
        state.mark_saved(predictor.revision());
    }

    pub(super) fn take_news(&mut self, news: News) {
        match news {
            News::Saved(is_saved) => {
                self.persistence.saves_in_flight -= 1;
                self.persistence.saved.take_if(|_| !is_saved);
            }
            News::Appeared(snapshot) => self.merge(*snapshot),
        }
    }

    pub(super) fn merge(&mut self, snapshot: Snapshot) {
        self.engine.predictor.merge(snapshot, Timestamp::now());
        self.engine.anticipation.reconsider(Timestamp::now());
        self.purge_excluded();
    }

    pub(super) fn purge_excluded(&mut self) {
        if purge_excluded(&mut self.engine) {
            tracing::info!("what is now excluded has been forgotten");
            self.save(Some(Box::new(drop)));
        }
    }

    pub(super) fn save_at_exit(self, news: &mut UnboundedReceiver<News>) {
        let Self { mut engine, persistence: Persistence { storage, mut saved, .. }, .. } = self;
        engine.pause(None);
        engine.turn();
        engine.predictor.end_all_launches();
        let Some(mut store) = storage.finish() else { return };
        let late = store.appeared().map(|snapshot| News::Appeared(snapshot.into()));
        for news in std::iter::from_fn(|| news.try_recv().ok()).chain(late) {
            match news {
                News::Saved(is_saved) => saved = saved.filter(|_| is_saved),
                News::Appeared(snapshot) => engine.predictor.merge(*snapshot, Timestamp::now()),
            }
        }
        if purge_excluded(&mut engine) {
            store.save_purging(&engine.predictor.snapshot());
        } else if saved != Some(engine.predictor.revision()) {
            store.save(&engine.predictor.snapshot());
        }
    }

    fn write_metrics(&mut self, now: Timestamp) {
        let metrics = self.engine.policy.config.metrics.clone();
        let state = &mut self.persistence;
        let earliest = state.metrics_written.as_ref().map(|(then, _)| *then + metrics.interval);
        // Whatever woke the daemon may have changed a figure, so it looks once more when it may.
        state.metrics_due = earliest.filter(|&earliest| metrics.file.is_some() && earliest > now);
        let Some(file) = metrics.file.filter(|_| state.metrics_due.is_none()) else { return };
        let text = self.status().metrics();
        let state = &mut self.persistence;
        if state.metrics_written.as_ref().is_none_or(|(_, written)| *written != text) {
            state.storage.order(Order::WriteMetrics(file, text.clone()));
            (state.metrics_written, state.metrics_due) =
                (Some((now, text)), Some(now + metrics.interval));
        }
    }
}

/// Returns whether anything was forgotten.
fn purge_excluded(engine: &mut super::Engine) -> bool {
    let policy = std::sync::Arc::clone(&engine.policy);
    let filter = &policy.filter;
    // A program outside `[include] paths` keeps its name, and so do `[boot]` and `[login]`.
    let programs: foldhash::HashSet<_> =
        engine.predictor.profiles().map(|(key, _)| key.program.0).collect();
    engine.forget(
        &[],
        &Keep {
            file: &|name| filter.allows_path(&name.bytes) || programs.contains(&name.id()),
            program: &|name| filter.allows_program(&name.bytes),
            user: &|user| filter.allows_user(user),
        },
    )
}
