//! One model with one cache, and the score that it keeps.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::adviser::{Adviser, TracedEvent};
use super::cache::{Cache, Capacity, Entry};
use super::comparison::{Counts, Score, Stalls};
use super::plain_lru::PlainLru;
use super::read_queue::{ReadQueue, Timing};
use super::variants;
use crate::config::Config;
use crate::plan::select;
use crate::plan::threshold::{HitEstimate, Threshold};
use crate::predict::Forecast;
use crate::predict::sequence::{Placement, Prediction};
use crate::types::{Action, Bytes, File, FileId, Probability, Timestamp};

/// A chain may fill one part in so many of the cache. With a third, the chains of four programs
/// at once evicted each other.
const LOOKAHEAD_SHARE: u64 = 6;

const MOST_MISSED_FILES: usize = 10;

/// Every file so far, as it was last opened.
pub type Files = HashMap<FileId, File>;

pub struct Replay {
    config: Config,
    adviser: Adviser,
    model_time: Duration,
    cache: Cache,
    disk: Option<ReadQueue>,
    estimate: HitEstimate,
    /// What was predicted at the latest access.
    expected: Vec<Prediction>,
    counts: Counts,
    chance_earned: f64,
    late_prefetches: u64,
    misses: HashMap<FileId, u64>,
}

impl Replay {
    pub fn new(config: &Config, capacity: Capacity, timing: Option<Timing>) -> Self {
        Self {
            config: config.clone(),
            adviser: Adviser::new(config),
            model_time: Duration::ZERO,
            cache: Cache::new(capacity),
            disk: timing.map(ReadQueue::new),
            estimate: HitEstimate::default(),
            expected: Vec::new(),
            counts: Counts::default(),
            chance_earned: 0.0,
            late_prefetches: 0,
            misses: HashMap::default(),
        }
    }

    /// The model never looks at the cache, so it can take the whole batch first, and be timed.
    pub fn feed(&mut self, batch: &[TracedEvent], files: &Files) {
        let reach = match self.cache.capacity {
            Capacity::Files(files) => {
                self.config.prefetch.reach.min((files / LOOKAHEAD_SHARE).max(1) as usize)
            }
            Capacity::Bytes(_) => self.config.prefetch.reach,
        };
        let (mut guesses, began) = (Vec::new(), Instant::now());
        let advise = |step| {
            let start = guesses.len();
            (self.adviser.advise(step, reach, &mut guesses), start..guesses.len())
        };
        let advice: Vec<_> = batch.iter().map(advise).collect();
        self.model_time += began.elapsed();

        for (TracedEvent { event, access }, (forecast, range)) in batch.iter().zip(advice) {
            let (Some(access), Action::Open(file) | Action::Exec { executable: file, .. }) =
                (access, &event.action)
            else {
                continue;
            };
            let is_hit = self.demand(event.time, access.file, file.size);
            self.score(access.file, &guesses[range.clone()]);
            if !is_hit || self.adviser.placement() != Placement::ColdEndOnMiss {
                self.prefetch(&guesses[range], file.size, files);
            }
            if let Some(forecast) = forecast {
                self.prefetch(&self.plan_launch(&forecast), file.size, files);
            }
        }
    }

    /// Returns whether the file was cached, or on its way.
    pub(super) fn demand(&mut self, time: Timestamp, file: FileId, size: Bytes) -> bool {
        let found = self.cache.peek(file);
        let was_prefetched = found.is_some_and(|entry| entry.is_unused);
        let is_plain_hit = found.is_some() && !was_prefetched;
        self.estimate.note_accesses(is_plain_hit.into(), (!is_plain_hit).into());
        self.counts.events += 1;
        match found {
            None => {
                self.counts.demand_fetches += 1;
                *self.misses.entry(file).or_default() += 1;
            }
            Some(entry) if was_prefetched => {
                self.counts.used_prefetches += 1;
                self.counts.wasted_bytes = self.counts.wasted_bytes.saturating_sub(entry.size);
            }
            Some(_) => {}
        }
        let mut entry = Entry::used(size);
        if let Some(disk) = &mut self.disk {
            disk.advance(time);
            if !is_plain_hit {
                disk.note_demand(size);
            }
            entry.ready = found.map_or_else(|| disk.read(size), |found| found.ready);
            self.late_prefetches += u64::from(disk.wait_until(entry.ready) && was_prefetched);
        }
        self.cache.put_in_front(file, entry);
        found.is_some()
    }

    /// Marks the previous predictions against `file`, and keeps the `next` ones.
    fn score(&mut self, file: FileId, next: &[Prediction]) {
        match self.expected.iter().find(|guess| guess.file == file) {
            Some(right) => {
                self.chance_earned += f64::from(right.chance.get());
                self.counts.correct_predictions += 1;
            }
            None if self.expected.is_empty() => self.counts.absent_predictions += 1,
            None => self.counts.incorrect_predictions += 1,
        }
        next.clone_into(&mut self.expected);
    }

    /// The daemon's threshold. An instant prefetch has none but the model's own.
    fn threshold(&self) -> Option<Probability> {
        let (disk, prefetch) = (self.disk.as_ref()?, &self.config.prefetch);
        let eviction_cost =
            prefetch.count_evictions.then(|| self.estimate.eviction_cost(self.cache.len()));
        let threshold = Threshold {
            floor: prefetch.min_chance,
            eviction_cost: eviction_cost.unwrap_or_default(),
        };
        Some(threshold.at(disk.utilisation()))
    }

    /// As much of the start of a launch as will not evict itself.
    fn plan_launch(&self, forecast: &Forecast) -> Vec<Prediction> {
        let (prefetch, capacity) = (&self.config.prefetch, self.cache.capacity);
        let threshold = self.threshold().unwrap_or(prefetch.min_chance);
        let mut ranges =
            select::ranges(forecast, &[], threshold, prefetch.max_per_launch.bytes).ranges;
        ranges.dedup_by_key(|&mut (item, _)| item);
        let mut planned = 0u64;
        let fitting = ranges.iter().map_while(|&(item, range)| {
            let item = &forecast.items()[item];
            planned = planned.saturating_add(capacity.weight(item.size));
            select::will_stay_cached(planned, capacity.amount())
                .then_some(Prediction { file: item.file, chance: range.chance })
        });
        fitting.collect()
    }

    /// Acts on predictions that were made at a file of `trigger_size`.
    pub(super) fn prefetch(&mut self, guesses: &[Prediction], trigger_size: Bytes, files: &Files) {
        let (threshold, placement) = (self.threshold(), self.adviser.placement());
        let capacity = self.cache.capacity;
        let mut group_room = capacity.amount().saturating_sub(capacity.weight(trigger_size));
        let mut group = Vec::new();
        for &Prediction { file, chance } in guesses {
            if threshold.is_some_and(|threshold| chance <= threshold) {
                continue;
            }
            if self.cache.peek(file).is_some() {
                if placement == Placement::Front {
                    self.cache.promote(file);
                }
                continue;
            }
            let size = files.get(&file).map(|known| known.size);
            let Some(size) = size.filter(|&size| self.cache.can_hold(size)) else { continue };
            if placement == Placement::ColdEndOnMiss {
                let Some(room) = group_room.checked_sub(capacity.weight(size)) else { continue };
                group_room = room;
                group.push(file);
            }
            let ready = self.disk.as_mut().map(|disk| disk.read(size)).unwrap_or_default();
            self.cache.put_in_front(file, Entry { size, is_unused: true, ready });
            self.estimate.note_prefetches(1);
            self.counts.prefetches += 1;
            self.counts.wasted_bytes += size;
        }
        // Only now, or each member would evict the one before it.
        group.into_iter().for_each(|file| self.cache.demote(file));
    }

    pub fn finish(self, plain_lru: &PlainLru, files: &Files) -> Score {
        let Counts { events, demand_fetches, prefetches, used_prefetches, .. } = self.counts;
        let hits = events - demand_fetches;
        let ratio = |part: f64, whole: u64| part / whole.max(1) as f64;
        let named = self.misses.iter().filter_map(|(id, &count)| Some((files.get(id)?, count)));
        let mut missed: Vec<_> = named.collect();
        missed.sort_unstable_by_key(|&(file, count)| (Reverse(count), &file.name.bytes));
        missed.truncate(MOST_MISSED_FILES);
        Score {
            model: self.config.model.kind,
            parameters: variants::parameters(&self.config.model),
            cache: self.cache.capacity,
            hit_ratio: ratio(hits as f64, events),
            counts: self.counts,
            additive_accuracy: ratio(self.chance_earned, events),
            prefetches_per_event: ratio(prefetches as f64, events),
            group_utilisation: ratio(
                (demand_fetches + used_prefetches) as f64,
                demand_fetches + prefetches,
            ),
            model_bytes: self.adviser.size(),
            model_seconds: self.model_time.as_secs_f64(),
            matching_lru: plain_lru.size_for(hits, self.cache.capacity),
            stalls: self.disk.map(|disk| Stalls {
                stalled_seconds: disk.stalled.as_secs_f64(),
                late_prefetches: self.late_prefetches,
            }),
            most_missed: missed.iter().map(|&(file, count)| (file.name.clone(), count)).collect(),
        }
    }
}
