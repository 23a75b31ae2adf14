//! The thread that does the daemon's writing, so that a slow disk never delays a launch.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::process::release_free_memory;
use crate::predict::Snapshot;
use crate::state::Store;

/// Called on the storage thread with whether the save succeeded.
pub type AfterSave = Box<dyn FnOnce(bool) + Send>;

pub enum Order {
    /// With `purge`, no older copy is left, and what has come into reach meanwhile is not merged first.
    Save {
        snapshot: Box<Snapshot>,
        purge: Option<AfterSave>,
    },
    LookForState,
    WriteMetrics(PathBuf, String),
}

pub enum News {
    Saved(bool),
    /// State has come into reach. Any save that found it was not made.
    Appeared(Box<Snapshot>),
}

pub struct Storage {
    orders: mpsc::Sender<Order>,
    thread: JoinHandle<Store>,
}

impl Storage {
    pub fn start(mut store: Store) -> io::Result<(Self, UnboundedReceiver<News>)> {
        let ((orders, taken), (teller, news)) = (mpsc::channel(), unbounded_channel());
        let work = move || {
            let (tell, mut metrics_failed) = (|item| drop(teller.send(item)), false);
            for order in taken {
                match order {
                    Order::Save { snapshot, purge: Some(after) } => {
                        let saved = store.save_purging(&snapshot);
                        after(saved);
                        tell(News::Saved(saved));
                    }
                    Order::Save { snapshot, purge: None } => match store.appeared() {
                        Some(found) => [News::Appeared(found.into()), News::Saved(false)]
                            .into_iter()
                            .for_each(tell),
                        None => tell(News::Saved(store.save(&snapshot))),
                    },
                    Order::LookForState => store
                        .appeared()
                        .into_iter()
                        .for_each(|found| tell(News::Appeared(found.into()))),
                    Order::WriteMetrics(path, text) => {
                        let outcome = replace_file(&path, &text);
                        if let (Err(error), false) = (&outcome, metrics_failed) {
                            tracing::warn!(
                                "cannot write {}: {error}: check [metrics] file, and let root write there",
                                path.display()
                            );
                        }
                        metrics_failed = outcome.is_err();
                    }
                }
                release_free_memory();
            }
            store
        };
        Ok((
            Self { orders, thread: thread::Builder::new().name("storage".to_owned()).spawn(work)? },
            news,
        ))
    }

    pub fn order(&self, order: Order) {
        // The thread lives until `finish`.
        let _ = self.orders.send(order);
    }

    /// Waits for the orders given so far.
    pub fn finish(self) -> Option<Store> {
        drop(self.orders);
        self.thread.join().ok()
    }
}

/// The collector must never see half a file. It ignores names that do not end in `.prom`.
fn replace_file(path: &Path, text: &str) -> io::Result<()> {
    let temporary = path.with_added_extension("new");
    // Made afresh, so that no link left there is written through.
    let _ = std::fs::remove_file(&temporary);
    io::Write::write_all(&mut std::fs::File::create_new(&temporary)?, text.as_bytes())?;
    std::fs::rename(temporary, path)
}
