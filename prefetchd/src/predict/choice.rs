//! Which forecast a launch begins with: its own, a relative's, or an older version's.

use std::sync::Arc;

use super::forecast::Forecast;
use super::learned::Learned;
use super::live::LEAST_MOVED_SHARE;
use crate::types::{File, LaunchKey, Move, Sandbox};

#[derive(Default)]
pub struct Choice {
    pub forecast: Option<Arc<Forecast>>,
    pub is_borrowed: bool,
    pub predecessor: Option<LaunchKey>,
    pub moves: Vec<Move>,
}

impl Choice {
    pub fn own(learned: &mut Learned, key: LaunchKey) -> Self {
        Self { forecast: learned.forecast(key), ..Self::default() }
    }

    pub fn for_program(learned: &mut Learned, key: LaunchKey, program: &File) -> Self {
        if learned.profiles().get(key).is_some() {
            return Self::own(learned, key);
        }
        match learned.borrow(key) {
            Some(forecast) => {
                Self { forecast: Some(forecast), is_borrowed: true, ..Self::default() }
            }
            None => Self::of_older_version(learned, key, program).unwrap_or_default(),
        }
    }

    /// A program of the same name is one if it has the same size or path, or a tree of its own.
    fn of_older_version(learned: &mut Learned, key: LaunchKey, program: &File) -> Option<Self> {
        let older = *learned.namesakes_of(&program.name).first()?;
        let old = learned.files().get(older.program.0)?.clone();
        let forecast = learned.borrow(LaunchKey { program: older.program, ..key })?;
        let moved = Move::between(&old.name.bytes, &program.name.bytes);
        let is_related = old.size == program.size
            || old.name.bytes == program.name.bytes
            || moved.as_ref().is_some_and(|it| forecast.share_in(it.from()) >= LEAST_MOVED_SHARE);
        is_related.then(|| Self {
            forecast: Some(forecast),
            is_borrowed: true,
            predecessor: Some(older),
            moves: moved.into_iter().collect(),
        })
    }

    /// Renames the forecast, by what its sandbox's mounts and enclosing launches have shown too.
    pub fn follow(mut self, sandbox: Option<&Sandbox>, known: impl Iterator<Item = Move>) -> Self {
        let Some(forecast) = &self.forecast else { return self };
        if let Some((now, then)) = sandbox.zip(forecast.sandbox.as_deref()) {
            self.moves.extend(now.moves_since(then));
        }
        self.moves.extend(known);
        match forecast.moved(&self.moves) {
            Some(moved) => self.forecast = Some(Arc::new(moved)),
            None => self.moves.clear(),
        }
        self
    }
}
