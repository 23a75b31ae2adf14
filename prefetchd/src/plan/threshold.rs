//! How likely a prediction must be to be worth reading (Tuah, Kumar and Venkatesh, 2001).
//!
//! A prefetch slows every other read of its device. The paper shows that the mean access time is
//! lowest when exactly those items are prefetched that are likelier than ρ′, the device's
//! utilisation without prefetching. Where each prefetch evicts an average entry (model B), that
//! entry's worth is added: h′/n(C), the hit ratio without prefetching over the entries cached.

use crate::types::Probability;

/// Counts of accesses, from which h′ is estimated while prefetching goes on (section 4).
///
/// A cache entry is *tagged* once it has been asked for. A prefetched one is untagged until then,
/// so its first hit counts as the miss that it would have been.
#[derive(Clone, Copy, Debug, Default)]
pub struct HitEstimate {
    accesses: f64,
    tagged_hits: f64,
    prefetches: f64,
}

impl HitEstimate {
    /// Accesses after which all counts are halved, so that the estimate follows the workload.
    const MEMORY: f64 = 1e6;

    /// `others` are misses, and first hits on prefetched entries.
    pub fn note_accesses(&mut self, tagged_hits: u64, others: u64) {
        self.tagged_hits += tagged_hits as f64;
        self.accesses += (tagged_hits + others) as f64;
        if self.accesses > Self::MEMORY {
            self.accesses /= 2.0;
            self.tagged_hits /= 2.0;
            self.prefetches /= 2.0;
        }
    }

    pub fn note_prefetches(&mut self, entries: u64) {
        self.prefetches += entries as f64;
    }

    /// h′/n(C), for a cache of `cached_entries`.
    pub fn eviction_cost(&self, cached_entries: u64) -> Probability {
        let (cached, accesses) = (cached_entries.max(1) as f64, self.accesses.max(1.0));
        // Prefetched entries take room that would have served hits.
        let displacement = cached / (cached - self.prefetches / accesses).max(1.0);
        let hit_ratio = (self.tagged_hits / accesses * displacement).min(1.0);
        Probability::new((hit_ratio / cached) as f32)
    }
}

/// The part of the threshold that is the same for every device.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Threshold {
    pub floor: Probability,
    /// h′/n(C) under model B, zero under model A.
    pub eviction_cost: Probability,
}

impl Threshold {
    /// The chance that a prediction must exceed on a device that others keep this busy.
    pub fn at(self, utilisation: Probability) -> Probability {
        Probability::new(utilisation.get() + self.eviction_cost.get()).max(self.floor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_threshold_is_utilisation_plus_eviction_cost_but_never_under_the_floor() {
        let mut estimate = HitEstimate::default();
        estimate.note_accesses(50, 50);
        estimate.note_prefetches(200);
        // h′ = 0.5 × 10 / (10 − 2), over 10 entries.
        let eviction_cost = estimate.eviction_cost(10);
        assert_eq!(eviction_cost.get(), 0.0625);

        let threshold = Threshold { floor: Probability::new(0.25), eviction_cost };
        assert_eq!(threshold.at(Probability::NEVER).get(), 0.25);
        assert_eq!(threshold.at(Probability::new(0.5)).get(), 0.5625);
        assert_eq!(threshold.at(Probability::CERTAIN), Probability::CERTAIN);
    }
}
