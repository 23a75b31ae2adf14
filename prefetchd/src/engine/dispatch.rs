//! Takes each input to the parts that it concerns, and each job from its source to the reader.

use std::sync::Arc;
use std::time::Duration;

use super::admit::Holdbacks;
use super::closing::Closing;
use super::context::{Context, Finished};
use super::follow::Follow;
use super::hooks::Governor;
use super::launch_hooks;
use super::ledger::{Delivery, Figures, Ledger, Outcome};
use super::message::{Command, Host, Input, JobId};
use super::recall::Recall;
use super::refill::Refill;
use crate::config::Policy;
use crate::plan::threshold::Threshold;
use crate::plan::{Job, JobReport, Milestone};
use crate::predict::{Keep, Launch, Learned, Notice, Started};
use crate::types::{Action, Event, LaunchKey, Pid, Probability, ProcessWatch, Reports, Timestamp};

pub struct Engine {
    context: Context,
    recall: Recall,
    follow: Follow,
    refill: Refill,
    closing: Closing,
}

impl Engine {
    pub fn new(policy: Policy, host: Host) -> Self {
        Self {
            context: Context::new(policy, host),
            recall: Recall::default(),
            follow: Follow::default(),
            refill: Refill::default(),
            closing: Closing::default(),
        }
    }

    pub fn handle(&mut self, input: Input, now: Timestamp) -> Vec<Command> {
        self.context.now = now;
        let Context { predictor, admission, warmth, warm_programs, .. } = &mut self.context;
        let learned = predictor.learned_mut();
        match input {
            Input::Event(event) => self.observe(&event),
            Input::Tick => self.tick(),
            Input::Evicted(watch) => {
                warmth.note_eviction(watch);
                warm_programs.note_eviction();
                self.refill.note_eviction(now);
            }
            Input::MountsChanged(points) => {
                points.into_iter().for_each(|point| warmth.note_mount(point));
                self.recall.replay_boot(&mut self.context);
                self.refill.reconsider(now);
            }
            Input::ImageMounted(layers) => {
                let mut layers = Some(layers);
                self.admit_jobs(|it| it.refill.job_for_image(&layers.take()?, &mut it.context));
            }
            Input::ProbesAttached => {
                warmth.doubt_everything();
                self.refill.reconsider(now);
            }
            Input::EventsDropped => {
                predictor.note_dropped_events();
                warmth.doubt_everything();
                self.refill.note_eviction(now);
            }
            Input::Suspended(length) => {
                // A pause is given by the wall clock.
                let shortened = |until: Timestamp| now + (until - now).saturating_sub(length);
                admission.paused_until = admission.paused_until.map(shortened);
                self.refill.reconsider(now);
            }
            Input::Reached(job, Milestone::Reading) => {
                let launch = admission.job(job).and_then(|job| job.owner.launch);
                launch
                    .and_then(|id| predictor.launch_mut(id))
                    .into_iter()
                    .for_each(Launch::note_cold);
            }
            Input::Reached(job, Milestone::Requested) => {
                admission.job(job).into_iter().for_each(|job| self.follow.note_requested(job));
            }
            Input::Fetched(id, report) => self.take_report(id, *report),
            Input::MissedMetadata(key, volume) => learned.amend(key, |it| it.extend_layout(volume)),
            Input::Resident(key, file, pages) => {
                learned.amend(key, |it| it.include_pages(file, &pages))
            }
            Input::CachedChunks(key, file, cached) => {
                learned.note_cached_chunks(key, file, &cached)
            }
            Input::ImageProfile(id, forecast) => {
                predictor
                    .launch_mut(id)
                    .into_iter()
                    .for_each(|it| it.borrow(Arc::clone(&forecast)));
                self.recall.note_new_forecast(id);
                self.admit_replays();
            }
            Input::Boot => predictor.begin_boot(now),
            Input::Pause(duration) => {
                admission.paused_until = Some(now + duration.unwrap_or(Duration::MAX));
                admission.cancel_all();
            }
            Input::Resume => {
                admission.paused_until = None;
                self.refill.reconsider(now);
            }
            Input::Reconfigure(policy) => self.reconfigure(*policy),
            Input::Merge(snapshot) => {
                learned.merge(*snapshot, now);
                self.recall.replay_boot(&mut self.context);
                self.refill.reconsider(now);
            }
            Input::EndLaunches => predictor.end_all_launches(),
        }
        self.take_commands()
    }

    /// Forgets the profiles `keys`, and all that fails `keep`.
    pub fn forget(&mut self, keys: &[LaunchKey], keep: &Keep, now: Timestamp) -> Vec<Command> {
        self.context.now = now;
        let revision = self.learned().revision();
        self.context.predictor.forget(keys, keep);
        if self.learned().revision() != revision {
            self.context.admission.cancel_all();
            self.act_on_notices();
            self.context.ledger.forget_names();
            self.recall.forget();
            self.follow.forget();
            self.refill = Refill::default();
            self.refill.reconsider(now);
        }
        self.take_commands()
    }

    /// When a tick is due even if nothing happens.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let deadlines = [
            self.context.predictor.next_deadline(),
            launch_hooks::next_deadline(&self.context),
            self.recall.next_deadline(self.context.now),
            self.refill.next_deadline(&self.context),
            self.context.governor.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn policy(&self) -> &Arc<Policy> {
        &self.context.policy
    }

    pub fn learned(&self) -> &Learned {
        self.context.predictor.learned()
    }

    #[cfg(test)]
    pub fn predictor(&self) -> &crate::predict::Predictor {
        &self.context.predictor
    }

    pub fn ledger(&self) -> &Ledger {
        &self.context.ledger
    }

    pub fn guess_figures(&self) -> Figures {
        self.recall.guess_figures()
    }

    pub fn refill(&self) -> &Refill {
        &self.refill
    }

    pub fn holdbacks(&self) -> &Holdbacks {
        &self.context.admission.holdbacks
    }

    pub fn governor(&self) -> &Governor {
        &self.context.governor
    }

    pub fn active_jobs(&self) -> usize {
        self.context.admission.jobs().count()
    }

    pub fn is_paused(&self, now: Timestamp) -> bool {
        self.context.admission.is_paused(now)
    }

    pub fn threshold(&self) -> Threshold {
        let prefetch = &self.policy().config.prefetch;
        // The page cache can grow to about the size of memory.
        let cached_pages = self.context.host.memory_total.pages().into();
        let eviction_cost = match prefetch.count_evictions {
            true => self.ledger().totals.hits.eviction_cost(cached_pages),
            false => Probability::NEVER,
        };
        Threshold { floor: prefetch.min_chance, eviction_cost }
    }

    fn take_commands(&mut self) -> Vec<Command> {
        self.act_on_notices();
        let mut commands = std::mem::take(&mut self.context.commands);
        // Hooks come first, so that they are attached before a job's pages can be used.
        commands.sort_by_key(|command| matches!(command, Command::Start(..)));
        commands
    }

    /// A miss is offered to each source that could act on it, until one has claimed it.
    fn observe(&mut self, event: &Event) {
        let context = &mut self.context;
        context.predictor.observe(event);
        match event.action {
            // A fork may have come before the probes were last told of its parent.
            Action::Fork { .. } | Action::Found { .. } | Action::Exec { .. } => {
                context.changed_processes.push(event.pid);
            }
            Action::Miss { .. } | Action::MetadataMiss { .. } => {
                launch_hooks::note_miss(event, &mut context.predictor);
                context.ledger.note_miss(event, &context.predictor);
            }
            _ => {}
        }
        self.recall.observe(event, context);
        if !self.follow.observe(event, context) && !self.recall.claim_miss(event, context) {
            self.follow.note_stray_miss(event, context);
        }
    }

    fn tick(&mut self) {
        self.context.predictor.advance(self.context.now);
        self.act_on_notices();
        while let Some(job) = self.context.admission.take_withdrawn() {
            self.finish(job, JobReport { was_cold: true, ..JobReport::default() });
        }
        self.recall.tick(&mut self.context);
        // Before the jobs, since only a launch that is traced gets credit.
        self.govern();
        let jobs_before = self.active_jobs();
        self.admit_jobs(|Self { recall, follow, refill, context, .. }| {
            (recall.next_job(context))
                .or_else(|| follow.next_job(context))
                .or_else(|| refill.next_job(context))
        });
        self.refill.tick(&self.context);
        if self.active_jobs() > jobs_before {
            // A guess has its process traced, and a launch with a job is being served.
            self.govern();
        }
        self.context.predictor.drop_transient_names();

        let until = self.context.now + self.policy().config.learn.window;
        for pid in std::mem::take(&mut self.context.changed_processes) {
            let command = self.watch_for(pid).map(|watch| Command::Watch(pid, watch, until));
            self.context.commands.extend(command);
        }
    }

    /// Starts the jobs that have waited for a place, and then those that `next_job` has.
    fn admit_jobs(&mut self, mut next_job: impl FnMut(&mut Self) -> Option<Job>) {
        let now = self.context.now;
        while !self.is_paused(now) {
            while let Some((id, job)) = self.context.admission.take_admitted(now) {
                self.context.commands.push(Command::Start(id, job));
            }
            let Some(job) = next_job(self) else { return };
            let job = Job { threshold: self.threshold(), ..job };
            self.context.admission.submit(job, now);
        }
    }

    fn admit_replays(&mut self) {
        self.admit_jobs(|it| it.recall.next_replay(&mut it.context));
    }

    fn govern(&mut self) {
        launch_hooks::govern(self.recall.hook_request(), &mut self.context);
        self.apply_hooks();
    }

    fn apply_hooks(&mut self) {
        let acts_on_misses = |launch: &Launch| {
            let id = launch.id();
            launch.lacks_a_profile()
                && (self.recall.acts_on_misses_of(id) || self.follow.acts_on_misses_of(id))
        };
        launch_hooks::apply(acts_on_misses, &mut self.context);
    }

    /// `None` if the process has gone.
    fn watch_for(&self, pid: Pid) -> Option<ProcessWatch> {
        let live = self.context.predictor.live();
        let process = live.process(pid)?;
        let of_launches = live.launches_with(pid, process.user).map(|launch| launch.watch);
        // Outside a launch, a miss may lead to a guess.
        let outside = ProcessWatch { is_urgent: true, ..ProcessWatch::default() };
        let watch = of_launches.reduce(ProcessWatch::union).unwrap_or(outside);
        let has_data_read = self.recall.serves(process.command()) || self.follow.serves(pid);
        let is_guessed_for = self.recall.traces(pid);
        let is_traced = is_guessed_for || self.policy().config.wants_full_stream();
        let reports = if is_traced { Reports::Everything } else { watch.reports };
        let is_served = watch.is_served || is_guessed_for || has_data_read;
        Some(ProcessWatch { reports, is_served, is_urgent: watch.is_urgent || has_data_read })
    }

    /// The caller forgets what the new settings exclude.
    fn reconfigure(&mut self, policy: Policy) {
        let context = &mut self.context;
        if context.policy.config.differs_in_exclusions(&policy.config) {
            context.admission.cancel_all();
        }
        context.predictor.learned_mut().reconfigure(&policy.config);
        context.predictor.set_full_stream(policy.config.wants_full_stream());
        context.governor.reconfigure(&policy.config);
        context.policy = Arc::new(policy);
        context.warmth.doubt_everything();
        self.refill.reconfigure(context);
    }

    fn act_on_notices(&mut self) {
        let notices = self.context.predictor.take_notices();
        if notices.is_empty() {
            return;
        }
        let mut begun = Vec::new();
        for notice in notices {
            self.recall.note(&notice, &mut self.context);
            self.follow.note(&notice);
            match &notice {
                Notice::Started(started) => {
                    self.begin_launch(started);
                    begun.push((started.launch, started.key.program));
                }
                &Notice::Moved(id) | &Notice::Changed(id) => {
                    launch_hooks::trace_again(id, &mut self.context)
                }
                Notice::Diverged(_) | Notice::Returned(_) | Notice::Ended(_) => {}
            }
            self.refill.note(&notice, self.context.now);
            if let Notice::Ended(ended) = notice {
                self.closing.add(*ended, &mut self.context);
                self.close_launches();
            }
        }
        self.admit_replays();
        // A marked program's execs are heard of late. By the tick it is known which still run.
        if begun.iter().any(|&(_, program)| !self.context.warm_programs.is_marked(program)) {
            self.govern();
        } else if !begun.is_empty() {
            self.apply_hooks();
        }
        for (id, _) in begun {
            if self.context.predictor.live().launch(id).is_some_and(Launch::is_traced) {
                self.context.ledger.note_learning(id);
            }
        }
    }

    fn begin_launch(&mut self, started: &Started) {
        let (&Started { launch: id, key, .. }, context) = (started, &mut self.context);
        context.ledger.open(started);
        context.admission.note_start(key);
        context.warmth.note_start(key, context.now);
        if context.admission.is_paused(context.now)
            && context.predictor.live().launch(id).and_then(Launch::trusted_forecast).is_some()
        {
            context.ledger.note_outcome(id, Outcome::Paused);
        }
        if context.predictor.is_first_start_of_an_image(id) {
            context.commands.push(Command::ReadImageProfile(Box::new(started.clone())));
        }
        launch_hooks::note_start(started, self.refill.has_read_for(key), context);
    }

    fn take_report(&mut self, id: JobId, report: JobReport) {
        if let Some(job) = self.context.admission.finish(id, &report, self.context.now) {
            self.context.warmth.note_report(&job, &report, self.context.now);
            self.finish(job, report);
        }
    }

    fn finish(&mut self, job: Job, mut report: JobReport) {
        let (read, JobReport { metadata, elapsed, .. }) = (report.fetched_bytes(), &report);
        let (heading, process, holdbacks) = (job.heading, job.owner.process, &report.holdbacks);
        tracing::debug!(
            "{heading:?} for {process:?}: {read}, {metadata} of metadata, {elapsed:?}, {holdbacks:?}"
        );
        let delivery =
            if job.policy.is_dry_run { Delivery::default() } else { Delivery::of(&mut report) };
        let context = &mut self.context;
        context.ledger.note_job(&job, &delivery);
        if let Some((command, layout)) = job.owner.command.zip(report.layout.take()) {
            context.predictor.learned_mut().amend(command, |it| it.adopt_survey(layout));
        }
        let finished = Finished { job, report, delivery };
        self.recall.finish(&finished, context);
        self.follow.finish(&finished, context);
        self.refill.finish(&finished, context);
        self.close_launches();
    }

    fn close_launches(&mut self) {
        while let Some(ended) = self.closing.close_next(&mut self.context) {
            self.refill.note_closed(&ended, &mut self.context);
        }
    }
}
