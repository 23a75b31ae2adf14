//! Reads what a program's other commands use, for a cold launch that has no profile of its own.
//!
//! For a launcher or an interpreter, those commands may say nothing of this one. So their forecast
//! is read only once the launch has missed in it, a part at a time, and on the launch's credit.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::engine::admit::credit::FIRST_CREDIT;
use crate::engine::context::{Context, MissingThread};
use crate::plan::{Bound, Heading, Job, JobHandle, Manner};
use crate::predict::{Forecast, Provenance, Usage};
use crate::types::{Action, Bytes, Event, LaunchId, PageRange, Rank};

/// A part of at least this size keeps a disk's queue full.
const SMALLEST_PART: Bytes = Bytes::kib(512);
/// Reading keeps this far ahead of what the launch has used of the forecast, so it stops soon after
/// the two differ. A longer lead gains nothing, and costs a hard disk seeks.
const LEAD: f64 = 1.25;

const MANNER: Manner =
    Manner { bound: Bound::Credit, reads_names: true, may_stop_short: true, ..Manner::PLAIN };

struct Borrowed {
    forecast: Arc<Forecast>,
    /// Where the next part begins.
    next: Rank,
    thread: MissingThread,
    /// One at a time, so that the parts arrive in their order of use.
    job: Option<JobHandle>,
}

impl Borrowed {
    fn next_part(&mut self, usage: &Usage, most: Bytes) -> Option<Forecast> {
        let used = usage.iter().filter_map(|(file, usage)| {
            let ranges = self.forecast.get(file)?.ranges.iter();
            let used = ranges.flat_map(|it| usage.pages.within(it.pages));
            Some(used.map(PageRange::bytes).sum::<Bytes>())
        });
        let horizon = FIRST_CREDIT + used.sum::<Bytes>().scaled(LEAD);
        let length = horizon.pages().saturating_sub(self.next.0).min(most.pages());
        if length < SMALLEST_PART.pages() {
            return None;
        }
        let start = self.next;
        self.next = Rank(start.0 + length);
        Some(self.forecast.part(start..self.next)).filter(|part| !part.items().is_empty())
    }
}

/// By the launch whose credit pays.
#[derive(Default)]
pub struct Borrowing(BTreeMap<LaunchId, Borrowed>);

impl Borrowing {
    pub fn is_active(&self, launch: LaunchId) -> bool {
        self.0.contains_key(&launch)
    }

    pub fn note_end(&mut self, launch: LaunchId) {
        self.0.remove(&launch);
    }

    /// Returns whether the page that was missed is about to be read.
    pub fn note_miss(&mut self, event: &Event, context: &Context) -> bool {
        let Action::Miss { file, pages, context: miss, .. } = event.action else { return false };
        let live = context.predictor.live();
        let Some(payer) = live.launch_without_profile(event, file) else { return false };
        // The outermost, since a compiler driver's forecast has its children's files too.
        let forecast = (live.launches_with(event.pid, event.user))
            .filter(|it| it.started.provenance == Provenance::OtherCommands)
            .find_map(|it| it.started.forecast.as_ref());
        let thread = MissingThread { process: event.pid, priority: miss.priority };
        let earlier = self.0.remove(&payer.id());
        let Some(forecast) = forecast else { return false };
        let earlier = earlier.filter(|it| Arc::ptr_eq(&it.forecast, forecast));
        let item = forecast.get(file);
        let fresh =
            || Borrowed { forecast: Arc::clone(forecast), next: Rank(0), thread, job: None };
        let Some(borrowed) = earlier.or_else(|| item.map(|_| fresh())) else { return false };
        let soon = Rank(borrowed.next.0.max(FIRST_CREDIT.pages()).saturating_mul(2));
        self.0.insert(payer.id(), Borrowed { thread, ..borrowed });
        let mut coming = item.into_iter().flat_map(|it| &it.ranges).filter(|it| it.rank < soon);
        coming.any(|it| (it.pages.start..it.pages.end).contains(&pages.start))
    }

    pub fn next_job(&mut self, context: &Context) -> Option<Job> {
        self.0.iter_mut().filter(|(_, it)| it.job.is_none()).find_map(|(&id, borrowed)| {
            let launch = context.predictor.live().launch(id)?;
            let (owner, budget) = context.offer_credit(launch, borrowed.thread)?;
            let part = Arc::new(borrowed.next_part(&launch.usage, budget)?);
            let job = Job::new(part, MANNER, owner, Heading::Borrowed, &context.policy);
            borrowed.job = Some(job.handle());
            Some(Job { budget, ..job })
        })
    }

    pub fn finish(&mut self, job: &Job) {
        self.0.values_mut().for_each(|it| drop(it.job.take_if(|handle| job.is_held_by(handle))));
    }
}
