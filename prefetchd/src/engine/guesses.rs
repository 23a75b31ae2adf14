//! Reads what the sequence model expects after an open, and finds out whether it was right.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::ledger::Figures;
use crate::predict::Forecast;
use crate::types::{Bytes, FileId, PageSet, Pid, Timestamp};

pub const MAX_JOBS: usize = 4;
/// A guessed file that has not been opened by then was a wrong guess.
const LIFETIME: Duration = Duration::from_secs(30);
const MAX_PENDING: usize = 32_768;

struct Guess {
    made: Timestamp,
    was_opened: bool,
    read: Bytes,
}

#[derive(Default)]
pub struct Guesses {
    /// The processes that have opened a file since the last tick. One guess serves all their opens.
    openers: HashSet<Pid>,
    pending: HashMap<FileId, Guess>,
    figures: Figures,
}

impl Guesses {
    pub fn figures(&self) -> Figures {
        self.figures
    }

    pub fn note_open(&mut self, pid: Pid, file: FileId) {
        self.openers.insert(pid);
        if let Some(guess) = self.pending.get_mut(&file) {
            guess.was_opened = true;
            self.figures.used += std::mem::take(&mut guess.read);
        }
    }

    pub fn take_openers(&mut self) -> HashSet<Pid> {
        std::mem::take(&mut self.openers)
    }

    /// Called when the guess is made, since the program may open a file before the job reports.
    pub fn expect(&mut self, forecast: &Forecast, now: Timestamp) {
        let room = MAX_PENDING.saturating_sub(self.pending.len());
        for item in forecast.items().iter().take(room) {
            let guess = Guess { made: now, was_opened: false, read: Bytes::ZERO };
            self.pending.entry(item.file).or_insert(guess).was_opened = false;
        }
    }

    pub fn note_fetched(&mut self, fetched: &HashMap<FileId, PageSet>) {
        for (file, pages) in fetched {
            self.figures.prefetched += pages.bytes();
            *match self.pending.get_mut(file) {
                Some(guess) if guess.was_opened => &mut self.figures.used,
                Some(guess) => &mut guess.read,
                None => &mut self.figures.wasted,
            } += pages.bytes();
        }
    }

    pub fn expire(&mut self, now: Timestamp) {
        let expired = self.pending.extract_if(|_, guess| now - guess.made > LIFETIME);
        self.figures.wasted += expired.map(|(_, guess)| guess.read).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::forecast_of;

    #[test]
    fn a_guess_is_used_if_its_file_is_opened_before_or_after_the_report_and_else_wasted() {
        let mut guesses = Guesses::default();
        let forecast = forecast_of(&["/early", "/late", "/never"]);
        let [early, late, _] = [0, 1, 2].map(|index| forecast.items()[index].file);
        let pages = PageSet::from(crate::types::PageRange::new(0, 1));
        guesses.expect(&forecast, Timestamp::default());
        guesses.note_open(Pid(1), early);
        guesses.note_fetched(
            &forecast.items().iter().map(|item| (item.file, pages.clone())).collect(),
        );
        guesses.note_open(Pid(1), late);
        guesses.expire(Timestamp::default() + 2 * LIFETIME);
        let Figures { prefetched, used, wasted, .. } = guesses.figures();
        assert_eq!([prefetched, used, wasted], [3, 2, 1].map(Bytes::of_pages));
    }
}
