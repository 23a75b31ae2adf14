//! The source of a replay's predictions: the daemon's own code.
//!
//! A paper's model runs bare, as published. `auto` runs inside the predictor, because the launch
//! set is a part of it.

use std::sync::Arc;

use crate::config::{Config, ModelKind};
use crate::predict::sequence::{self, Access, Model, Placement, Prediction};
use crate::predict::{Forecast, Notice, Predictor};
use crate::types::{Action, Bytes, Event, PageRange};

/// An event, with its access if it is an open or an exec.
pub struct TracedEvent {
    pub event: Event,
    pub access: Option<Access>,
}

pub enum Adviser {
    Published(Box<dyn Model>),
    Auto(Box<Predictor>),
}

impl Adviser {
    pub fn new(config: &Config) -> Self {
        match config.model.kind {
            ModelKind::Auto => Self::Auto(Box::new(Predictor::new(config))),
            _ => Self::Published(sequence::build(&config.model)),
        }
    }

    /// Learns from `step`, and appends the guesses that follow from it. Returns the forecast of
    /// a launch that it starts.
    pub fn advise(
        &mut self,
        step: &TracedEvent,
        reach: usize,
        guesses: &mut Vec<Prediction>,
    ) -> Option<Arc<Forecast>> {
        let TracedEvent { event, access } = step;
        match self {
            Self::Published(model) => {
                match (access, &event.action) {
                    (Some(access), _) => {
                        model.observe(access);
                        model.predict(access, reach, guesses);
                    }
                    (None, Action::Fork { parent }) => model.fork(*parent, event.pid),
                    (None, Action::Exit) => model.exit(event.pid),
                    (None, _) => {}
                }
                None
            }
            Self::Auto(predictor) => {
                predictor.advance(event.time);
                predictor.observe(event);
                if let Action::Open(file) | Action::Exec { executable: file, .. } = &event.action {
                    let action =
                        Action::Touch { file: file.name.id(), pages: PageRange::whole(file.size) };
                    predictor.observe(&Event { action, ..*event });
                    guesses.append(&mut predictor.guess_files(event.pid, reach));
                }
                predictor.take_notices().into_iter().rev().find_map(|notice| match notice {
                    Notice::Started(started) => started.forecast,
                    _ => None,
                })
            }
        }
    }

    pub fn placement(&self) -> Placement {
        match self {
            Self::Published(model) => model.placement(),
            Self::Auto(_) => Placement::Front,
        }
    }

    pub fn size(&self) -> Bytes {
        match self {
            Self::Published(model) => Bytes(model.size_bytes() as u64),
            Self::Auto(predictor) => predictor.learned().size(),
        }
    }
}
