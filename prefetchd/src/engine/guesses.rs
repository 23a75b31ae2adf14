//! Reads what the sequence model expects after an open, and finds out whether it was right.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::account::{Delivery, Figures};
use crate::predict::Forecast;
use crate::types::{Bytes, FileId, Pid, Timestamp};

pub const MAX_JOBS: usize = 4;
/// A guessed file that has not been opened by then was a wrong guess.
const LIFETIME: Duration = Duration::from_secs(30);
const MAX_PENDING: usize = 32_768;

struct Guess {
    made: Timestamp,
    was_opened: bool,
    read: Bytes,
    /// What the program would have waited for that.
    wait: Duration,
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

    /// Returns the wait that was saved, if the file had been read on a guess.
    pub fn note_open(&mut self, pid: Pid, file: FileId) -> Option<Duration> {
        self.openers.insert(pid);
        let guess = self.pending.get_mut(&file)?;
        guess.was_opened = true;
        let read = std::mem::take(&mut guess.read);
        self.figures.used += read;
        (read > Bytes::ZERO).then(|| std::mem::take(&mut guess.wait))
    }

    pub fn take_openers(&mut self) -> HashSet<Pid> {
        std::mem::take(&mut self.openers)
    }

    /// Called when the guess is made, since the program may open a file before the job reports.
    pub fn expect(&mut self, forecast: &Forecast, now: Timestamp) {
        let room = MAX_PENDING.saturating_sub(self.pending.len());
        for item in forecast.items().iter().take(room) {
            let guess =
                Guess { made: now, was_opened: false, read: Bytes::ZERO, wait: Duration::ZERO };
            self.pending.entry(item.file).or_insert(guess).was_opened = false;
        }
    }

    /// Returns whether any of it has been opened meanwhile.
    pub fn note_fetched(&mut self, delivery: &Delivery) -> bool {
        let used_before = self.figures.used;
        for (file, pages) in &delivery.pages {
            let bytes = pages.bytes();
            self.figures.prefetched += bytes;
            match self.pending.get_mut(file) {
                Some(guess) if guess.was_opened => self.figures.used += bytes,
                Some(guess) => {
                    guess.read += bytes;
                    guess.wait +=
                        delivery.speed.map_or(Duration::ZERO, |speed| speed.time_for(1, bytes));
                }
                None => self.figures.wasted += bytes,
            }
        }
        self.figures.used > used_before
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
    use crate::types::{PageRange, PageSet};

    #[test]
    fn a_guess_is_used_if_its_file_is_opened_before_or_after_the_report_and_else_wasted() {
        let mut guesses = Guesses::default();
        let forecast = forecast_of(&["/early", "/late", "/never"]);
        let [early, late, _] = [0, 1, 2].map(|index| forecast.items()[index].file);
        let pages = PageSet::from(PageRange::new(0, 1));
        guesses.expect(&forecast, Timestamp::default());
        guesses.note_open(Pid(1), early);
        let pages = forecast.items().iter().map(|item| (item.file, pages.clone())).collect();
        guesses.note_fetched(&Delivery { pages, ..Delivery::default() });
        guesses.note_open(Pid(1), late);
        guesses.expire(Timestamp::default() + 2 * LIFETIME);
        let Figures { prefetched, used, wasted, .. } = guesses.figures();
        assert_eq!([prefetched, used, wasted], [3, 2, 1].map(Bytes::of_pages));
    }
}
