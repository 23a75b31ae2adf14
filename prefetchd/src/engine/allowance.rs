//! How much may be read on each user's behalf, so that nobody can make the daemon read without limit.

use std::time::Duration;

use foldhash::HashMap;

use crate::types::{Bytes, Timestamp, Uid};

/// That of `[prefetch] max_per_user_minute`.
const PERIOD: Duration = Duration::from_secs(60);

/// What each user has had since their minute began.
#[derive(Default)]
pub struct Allowances(HashMap<Uid, (Timestamp, Bytes)>);

impl Allowances {
    pub fn left(&self, user: Uid, per_minute: Bytes, now: Timestamp) -> Bytes {
        if user == Uid::ROOT {
            return Bytes(u64::MAX);
        }
        let spent = self.0.get(&user).filter(|&&(since, _)| now - since < PERIOD);
        per_minute.saturating_sub(spent.map_or(Bytes::ZERO, |&(_, spent)| spent))
    }

    pub fn spend(&mut self, user: Uid, bytes: Bytes, now: Timestamp) {
        self.0.retain(|_, &mut (since, _)| now - since < PERIOD);
        self.0.entry(user).or_insert((now, Bytes::ZERO)).1 += bytes;
    }
}
