//! Which forecast a launch begins with: its own, a relative's, or an older version's.

use std::sync::Arc;

use super::forecast::{Forecast, Kind};
use super::learned::Learned;
use super::live::{Provenance, Span};
use super::moves;
use crate::config::ModelKind;
use crate::types::{File, LaunchKey, Move, Sandbox};

#[derive(Default)]
pub struct Choice {
    pub forecast: Option<Arc<Forecast>>,
    pub provenance: Provenance,
    pub predecessor: Option<LaunchKey>,
    pub moves: Vec<Move>,
}

impl Choice {
    /// For a launch of `key`, which executes `program`. Enclosing launches have found `known_moves`.
    pub fn new(
        learned: &mut Learned,
        (key, program): (LaunchKey, &File),
        span: Span,
        sandbox: Option<&Sandbox>,
        known_moves: impl Iterator<Item = Move>,
    ) -> Self {
        let is_in_image = sandbox.is_some_and(Sandbox::has_image);
        let choice = match span {
            // The papers' models are run as published, without profiles.
            _ if learned.config().model.kind != ModelKind::Auto => Self::default(),
            Span::Program => Self::for_program(learned, key, program, is_in_image),
            Span::Login | Span::Boot => Self::own(learned, key),
        };
        let choice = choice.follow(sandbox, known_moves);
        let executable = choice.forecast.as_ref().and_then(|it| it.get(key.program.0));
        let stamp = executable.and_then(|item| item.stamp);
        if !choice.moves.is_empty() || stamp.is_some_and(|stamp| stamp != program.stamp) {
            learned.trace_again(key);
        }
        choice
    }

    fn own(learned: &mut Learned, key: LaunchKey) -> Self {
        Self { forecast: learned.forecast(key), ..Self::default() }
    }

    fn for_program(
        learned: &mut Learned,
        key: LaunchKey,
        program: &File,
        is_in_image: bool,
    ) -> Self {
        if learned.profiles().get(key).is_some() {
            return Self::own(learned, key);
        }
        let borrowed = Self::borrowed(learned, key, is_in_image);
        borrowed
            .or_else(|| Self::of_older_version(learned, key, program, is_in_image))
            .unwrap_or_default()
    }

    fn borrowed(learned: &mut Learned, key: LaunchKey, is_in_image: bool) -> Option<Self> {
        let relatives = learned.profiles().relatives_of(key);
        let (ours, theirs) = (key.invocation, relatives.first()?.invocation);
        let mut forecast = learned.common_forecast(&relatives)?;
        if relatives[0].user != key.user {
            forecast = Arc::new(forecast.as_guesses());
        }
        let reads_its_directory = || {
            let mut files = forecast.items().iter().filter(|item| item.kind == Kind::File);
            files.any(|item| theirs.is_in_directory(&item.name.bytes))
        };
        // `make` in another directory is another command, but a browser is not. An image is part of
        // the directory's digest, so there the directory cannot be compared.
        let is_same = ours.arguments == theirs.arguments
            && (ours.directory == theirs.directory || is_in_image || !reads_its_directory());
        let provenance = if is_same { Provenance::SameCommand } else { Provenance::OtherCommands };
        Some(Self { forecast: Some(forecast), provenance, ..Self::default() })
    }

    fn of_older_version(
        learned: &mut Learned,
        key: LaunchKey,
        program: &File,
        is_in_image: bool,
    ) -> Option<Self> {
        let older = *learned.catalogue().namesakes_of(&program.name).first()?;
        let old = learned.files().get(older.program.0)?.clone();
        let choice =
            Self::borrowed(learned, LaunchKey { program: older.program, ..key }, is_in_image)?;
        let moves =
            moves::between_programs(choice.forecast.as_ref()?, (&old.name, old.size), program)?;
        Some(Self { predecessor: Some(older), moves, ..choice })
    }

    /// Renames the forecast, by what its sandbox's mounts and enclosing launches have shown too.
    fn follow(mut self, sandbox: Option<&Sandbox>, known: impl Iterator<Item = Move>) -> Self {
        let Some(forecast) = &self.forecast else { return self };
        self.moves.extend(moves::of_binds(forecast, sandbox).into_iter().chain(known));
        match forecast.moved(&self.moves) {
            Some(moved) => self.forecast = Some(Arc::new(moved)),
            None => self.moves.clear(),
        }
        self
    }
}
