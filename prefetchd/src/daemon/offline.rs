//! Answers requests from a state directory that no daemon is using, such as an image's.

use std::path::Path;

use anyhow::{Result, bail};

use super::explanation::Explainer;
use super::import::Import;
use crate::config::Policy;
use crate::control::{Request, Response, select};
use crate::engine::{Engine, Host, Input};
use crate::predict::Snapshot;
use crate::state::{Document, Store};
use crate::types::Timestamp;

pub struct Offline {
    store: Store,
    /// Time stands still for it, and its commands are dropped.
    engine: Engine,
}

impl Offline {
    pub fn open(directory: &Path, policy: Policy) -> Result<Self> {
        let engine = Engine::new(policy, Host::default());
        let mut offline = Self { store: Store::open(directory)?, engine };
        offline.store.load().into_iter().for_each(|stored| offline.merge(stored));
        Ok(offline)
    }

    pub fn is_empty(&self) -> bool {
        self.engine.learned().catalogue().commands().is_empty()
    }

    pub fn answer(&mut self, request: Request) -> Result<Response> {
        let (learned, filter) = (self.engine.learned(), &self.engine.policy().filter);
        let explainer = Explainer { engine: &self.engine, now: Timestamp::default() };
        Ok(match request {
            Request::List => Response::Listed(explainer.list()),
            Request::Explain(target) => Response::Explanation(explainer.explain(&target)),
            Request::Export(targets) => {
                let mut document = Document::export(learned, &select(learned, &targets)?);
                document.exclude(filter);
                Response::Exported(document)
            }
            Request::Import(document) => {
                let (import, snapshot) = Import::check(document, filter)?;
                self.merge(snapshot);
                self.store.save(&self.engine.learned().snapshot(Timestamp::default()))?;
                import.response(self.engine.learned())
            }
            _ => bail!("only a running daemon can answer that"),
        })
    }

    fn merge(&mut self, snapshot: Snapshot) {
        self.engine.handle(Input::Merge(Box::new(snapshot)), Timestamp::default());
    }
}
