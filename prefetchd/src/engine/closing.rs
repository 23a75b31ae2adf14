//! Takes what is left to learn and to count from each launch that has ended.

use super::context::Context;
use super::message::Command;
use crate::plan::{Heading, Job, Manner, Owner};
use crate::predict::{Ended, Forecast, Item, Span, Started};

/// The launches that have ended, and are counted once their last job has reported.
#[derive(Default)]
pub struct Closing(Vec<Ended>);

impl Closing {
    /// Asks for what only the machine can tell of the launch.
    pub fn add(&mut self, ended: Ended, context: &mut Context) {
        let residency = residency_inquiry(&ended, context);
        let Context { predictor, policy, commands, changed_processes, .. } = context;
        let key = ended.started.key;
        changed_processes.extend(predictor.live().processes_of(&ended.started));
        let missed = ended.usage.missed_metadata();
        let has_profile = predictor.learned().profiles().get(key).is_some();
        if !missed.is_empty() && has_profile && policy.config.prefetch.metadata_sweep {
            commands.push(Command::IdentifyVolumes(key, missed.clone().into_iter().collect()));
        }
        if ended.started.span == Span::Boot {
            commands.push(Command::LearnBoot);
        }
        commands.extend(residency);
        self.0.push(ended);
    }

    /// Counts and returns the next launch that has no job left.
    pub fn close_next(&mut self, context: &mut Context) -> Option<Ended> {
        let has_reported = |it: &Ended| context.admission.jobs_for(it.started.launch).count() == 0;
        let ended = self.0.remove(self.0.iter().position(has_reported)?);
        let Context { predictor, warmth, warm_programs, ledger, commands, .. } = context;
        let key = ended.started.key;
        commands.extend(warm_programs.note_launch(key.program, !ended.asked_for_hooks));
        if ended.asked_for_hooks {
            // What it has taught may hold names that no job has looked at.
            warmth.doubt_names(key);
        }
        let learned = predictor.learned_mut();
        let unaided = learned.profiles().get(key).and_then(|profile| profile.unaided);
        if let Some(unaided) = ledger.close(&ended, unaided) {
            learned.amend(key, |it| it.adopt_unaided(unaided));
        }
        Some(ended)
    }
}

/// Where faults go unreported, what is cached of a mapped file stands for what was used of it, less
/// what the daemon put there.
fn residency_inquiry(ended: &Ended, context: &Context) -> Option<Command> {
    let Started { launch, key, ref sandbox, .. } = ended.started;
    let account = context.ledger.account(launch).filter(|_| !ended.unseen.is_empty())?;
    let forecast = Forecast::new(ended.unseen.iter().cloned().map(Item::named).collect());
    let delivered = |file| account.prefetched.pages.get(file).cloned().unwrap_or_default();
    let ours = forecast.items().iter().map(|item| (item.file, delivered(&item.file))).collect();
    // A container may have gone by now, but its image's layers have not.
    let owner = Owner { sandbox: sandbox.clone(), ..Owner::command(key) };
    let job = Job::new(forecast.into(), Manner::PLAIN, owner, Heading::Profile, &context.policy);
    Some(Command::SampleResidency(key, job, ours))
}
