//! How often a warm launch is worth tracing: each time until it stops surprising, then rarely.

/// Launches in a row that must go as forecast before any is skipped.
const SETTLED_AFTER: u8 = 2;
const MAX_SKIPPED: u8 = 15;

#[derive(Clone, Copy, Debug, Default)]
pub struct Sampler {
    streak: u8,
    skipped: u8,
}

impl Sampler {
    /// Whether this launch may go untraced, should it be warm.
    pub fn may_skip(&mut self) -> bool {
        let allowed = match self.streak.checked_sub(SETTLED_AFTER) {
            None => 0,
            Some(beyond) => 2u8.saturating_pow(u32::from(beyond) + 1).min(MAX_SKIPPED),
        };
        self.skipped = if self.skipped < allowed { self.skipped + 1 } else { 0 };
        self.skipped > 0
    }

    pub fn note(&mut self, as_forecast: bool) {
        self.streak = if as_forecast { self.streak.saturating_add(1) } else { 0 };
    }
}
