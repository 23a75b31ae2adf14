//! When the state and the metrics are written. An unchanged daemon writes nothing.

use tokio::sync::mpsc::UnboundedReceiver;

use super::storage::{News, Order, Storage};
use crate::config::Metrics;
use crate::predict::{Learned, Snapshot};
use crate::state::Unsaved;
use crate::sys::clock;
use crate::types::Timestamp;

pub struct Persistence {
    storage: Storage,
    /// The revision on disk, or on its way there. `None` after a failure.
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

    pub fn mark_saved(&mut self, learned: &Learned) {
        self.saved = Some(learned.revision());
        self.save_due = None;
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        let save_due = self.save_due.filter(|_| self.saves_in_flight == 0);
        save_due.into_iter().chain(self.metrics_due).min()
    }

    pub fn problems(&self) -> Vec<String> {
        self.storage.problems()
    }

    pub fn look_for_state(&self) {
        self.storage.order(Order::LookForState);
    }

    pub fn save_if_due(&mut self, learned: &Learned, now: Timestamp) {
        if self.saved != Some(learned.revision()) {
            let due = *self.save_due.get_or_insert(now + learned.config().state.save_interval);
            if due <= now && self.saves_in_flight == 0 {
                self.save(learned);
            }
        }
    }

    pub fn save_if_changed(&mut self, learned: &Learned) {
        if self.saved != Some(learned.revision()) {
            self.save(learned);
        }
    }

    pub fn save(&mut self, learned: &Learned) {
        self.order_save(learned, Order::Save);
    }

    /// Leaves no older copy of the state, and calls `done` on the storage thread once that is so.
    pub fn save_purging(
        &mut self,
        learned: &Learned,
        done: impl FnOnce(Result<(), Unsaved>) + Send + 'static,
    ) {
        self.order_save(learned, |snapshot| Order::SavePurging(snapshot, Box::new(done)));
    }

    fn order_save(&mut self, learned: &Learned, order: impl FnOnce(Box<Snapshot>) -> Order) {
        self.storage.order(order(Box::new(learned.snapshot(clock::now()))));
        self.saves_in_flight += 1;
        self.mark_saved(learned);
    }

    /// Returns state that has come into reach, for the caller to merge.
    pub fn take_news(&mut self, news: News) -> Option<Box<Snapshot>> {
        match news {
            News::Saved(outcome) => {
                self.saves_in_flight -= 1;
                self.saved.take_if(|_| outcome.is_err());
                None
            }
            News::Appeared(snapshot) => Some(snapshot),
        }
    }

    /// Waits for the orders given so far, and returns the state that they have brought into reach.
    pub fn flush(&mut self, news: &mut UnboundedReceiver<News>) -> Vec<Snapshot> {
        self.storage.flush();
        let waiting = std::iter::from_fn(|| news.try_recv().ok());
        waiting.filter_map(|news| self.take_news(news)).map(|snapshot| *snapshot).collect()
    }

    pub fn metrics_are_due(&mut self, settings: &Metrics, now: Timestamp) -> bool {
        let earliest = self.metrics_written.as_ref().map(|(then, _)| *then + settings.interval);
        // Whatever woke the daemon may have changed a figure, so it looks once more when it may.
        self.metrics_due = earliest.filter(|&earliest| settings.file.is_some() && earliest > now);
        settings.file.is_some() && self.metrics_due.is_none()
    }

    pub fn write_metrics(&mut self, settings: &Metrics, text: String, now: Timestamp) {
        if let Some(file) = &settings.file
            && self.metrics_written.as_ref().is_none_or(|(_, written)| *written != text)
        {
            self.storage.order(Order::WriteMetrics(file.clone(), text.clone()));
            self.metrics_written = Some((now, text));
            self.metrics_due = Some(now + settings.interval);
        }
    }
}
