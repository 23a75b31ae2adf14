//! The CPU time that the machine may spend on watching programs that are not waiting for a disk.

use std::time::Duration;

use crate::types::{Probability, Timestamp};

/// How much of it can be saved up.
const SAVING_TIME: Duration = Duration::from_secs(600);
/// Being awake counts as at least this share of a CPU, so that the default budget keeps the probes
/// asleep nine tenths of the time even on a machine that makes few system calls.
const LEAST_COST: f64 = 0.1;

/// How much a cold start of a launch would hurt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stake {
    /// It is large, or it has come back.
    High,
    /// It leaves the last third of the savings to the others.
    Low,
}

pub struct Budget {
    share: f64,
    credit_s: f64,
    updated: Option<Timestamp>,
}

impl Budget {
    pub fn new(share: Probability) -> Self {
        let share = f64::from(share.get());
        Self { share, credit_s: share * SAVING_TIME.as_secs_f64(), updated: None }
    }

    pub fn set_share(&mut self, share: Probability) {
        if self.share != f64::from(share.get()) {
            *self = Self::new(share);
        }
    }

    pub fn allows(&self, stake: Stake) -> bool {
        self.credit_s > if stake == Stake::High { 0.0 } else { self.most_credit_s() / 3.0 }
    }

    /// Brings it up to `now`. `cost` is what has been measured since the last call, if that time
    /// was spent at its expense.
    pub fn update(&mut self, cost: Option<Duration>, now: Timestamp) {
        let elapsed_s = self.updated.replace(now).map_or(0.0, |then| (now - then).as_secs_f64());
        let spent_s = cost.map_or(0.0, |cost| cost.as_secs_f64().max(LEAST_COST * elapsed_s));
        self.credit_s =
            (self.credit_s + self.share * elapsed_s - spent_s).min(self.most_credit_s());
    }

    fn most_credit_s(&self) -> f64 {
        self.share * SAVING_TIME.as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_the_long_run_learning_costs_its_share_however_much_there_is_to_learn() {
        let mut budget = Budget::new(Probability::new(0.01));
        let step_cost = Duration::from_millis(400);
        let mut spent = Duration::ZERO;
        for second in 0..10_000 {
            let cost = budget.allows(Stake::High).then_some(step_cost);
            spent += cost.unwrap_or_default();
            budget.update(cost, Timestamp::default() + Duration::from_secs(second));
        }
        assert_eq!(spent.as_secs(), 100 + 6, "a hundredth, and the savings");
    }

    #[test]
    fn small_launches_leave_savings_for_large_ones() {
        let mut budget = Budget::new(Probability::new(0.01));
        budget.update(Some(Duration::from_secs(5)), Timestamp::default());
        assert!(budget.allows(Stake::High) && !budget.allows(Stake::Low));
        assert!(!Budget::new(Probability::NEVER).allows(Stake::High));
    }
}
