//! Asks the sequence model what follows a process's latest open, where no forecast says so.

use super::forecast::Forecast;
use super::learned::Learned;
use super::live::Processes;
use super::sequence::Prediction;
use crate::types::{Pid, Uid};

/// Guesses remembered per process, so that the same ones are not made after every open.
const MAX_GUESSED: usize = 512;

pub struct Guesser<'a> {
    pub(super) learned: &'a mut Learned,
    pub(super) live: &'a mut Processes,
}

impl Guesser<'_> {
    /// The next `reach` files of `pid`, at most once for each open.
    pub fn files(&mut self, pid: Pid, reach: usize) -> Vec<Prediction> {
        let mut predictions = Vec::new();
        let latest = self.live.process_mut(pid).and_then(|process| process.unguessed.take());
        let Some(access) = latest else { return predictions };
        let launches = self.live.launches_of(pid, access.user);
        let is_foreseen = |file| {
            let mut launches = launches.iter().filter_map(|&id| self.live.launch(id));
            launches.any(|launch| {
                launch.is_relied_on && !launch.is_off_course() && launch.foresees(file)
            })
        };
        if !is_foreseen(access.file) {
            self.learned.model().predict(&access, reach, &mut predictions);
            let files = self.learned.files();
            predictions.retain(|guess| files.contains(guess.file) && !is_foreseen(guess.file));
        }
        predictions
    }

    /// The same as page ranges, less what has lately been guessed for the process, with the user
    /// that it runs as.
    pub fn pages(&mut self, pid: Pid, reach: usize) -> Option<(Uid, Forecast)> {
        let mut predictions = self.files(pid, reach);
        let process = self.live.process_mut(pid)?;
        if process.guessed.len() > MAX_GUESSED {
            process.guessed.clear();
        }
        let floor = self.learned.config().prefetch.min_chance;
        predictions.retain(|guess| guess.chance > floor && process.guessed.insert(guess.file));
        let forecast = self.learned.pages_of(process.program, &predictions);
        (!forecast.items().is_empty()).then_some((process.user, forecast))
    }
}
