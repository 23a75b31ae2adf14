//! The daemon: the engine, wired to the ring buffer, signals, the control socket and systemd.

mod anticipation;
mod engine;
mod explanation;
mod jobs;
mod launches;
mod persistence;
mod process;
mod requests;
mod storage;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tracing::{error, info, warn};

pub use self::engine::{Engine, Message};
use self::persistence::Persistence;
use self::storage::{News, Storage};
use crate::config::{self, Filter};
use crate::control::Server;
use crate::fetch::Policy;
use crate::state::Store;
use crate::types::Timestamp;

pub struct Options {
    pub config_file: Option<PathBuf>,
    pub state_dir: PathBuf,
    pub socket: PathBuf,
    pub cgroup: Option<PathBuf>,
    pub dry_run: bool,
}

impl Options {
    fn policy(&self) -> Result<Policy> {
        let config = config::load(self.config_file.as_deref())?;
        Ok(Policy { filter: Filter::new(&config)?, config, is_dry_run: self.dry_run })
    }
}

struct Daemon {
    options: Options,
    engine: Engine,
    persistence: Persistence,
    started: Timestamp,
}

/// Everything that can wake the daemon, besides the ring and the clock.
struct Inbox {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
    messages: UnboundedReceiver<Message>,
    news: UnboundedReceiver<News>,
}

pub fn run(options: Options) -> Result<()> {
    process::keep_heap_small();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _context = runtime.enter();
    // From here on a signal waits for the loop, and so cannot cut start-up short.
    let (terminate, interrupt, hang_up) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::hangup())?,
    );

    // Asked first, since a short boot can be over before the probes are in place.
    let is_booting = process::is_booting();
    let policy = options.policy()?;
    crate::observe::require_privileges()?;
    let mut store = Store::open(&options.state_dir)?;
    let server = Server::bind(&options.socket)?;
    let stored = store.load();
    let (engine, messages) = Engine::start(policy, options.cgroup.as_deref())?;

    let metrics_directory = engine.policy.config.metrics.file.as_deref().and_then(Path::parent);
    let written = [Some(&*options.state_dir), options.socket.parent(), metrics_directory];
    process::drop_capabilities(&written.into_iter().flatten().collect::<Vec<_>>())?;
    let (storage, news) = Storage::start(store)?;
    let persistence = Persistence::new(storage);
    let mut daemon = Daemon { options, engine, persistence, started: Timestamp::now() };
    daemon.begin(stored, is_booting)?;

    let mut inbox = Inbox { terminate, interrupt, hang_up, messages, news };
    let outcome = runtime.block_on(daemon.serve(server, &mut inbox));
    notify(&[NotifyState::Stopping]);
    daemon.save_at_exit(&mut inbox.news);
    outcome
}

impl Daemon {
    fn begin(&mut self, stored: Option<crate::predict::Snapshot>, is_booting: bool) -> Result<()> {
        stored.into_iter().for_each(|snapshot| self.merge(snapshot));
        self.persistence.mark_saved(self.engine.predictor.revision());
        let anticipate = &self.engine.policy.config.anticipate;
        if anticipate.enabled && anticipate.boot && self.options.cgroup.is_none() && is_booting {
            self.engine.predictor.begin_boot(Timestamp::now());
            self.engine.act_on_notices();
        }
        self.engine.predictor.prepare_forecasts();
        self.engine.await_probes()?;
        process::release_free_memory();
        let watched = self
            .options
            .cgroup
            .as_ref()
            .map_or("the whole machine".into(), |cgroup| cgroup.display().to_string());
        info!("watching {watched}; {} programs are known", self.engine.predictor.program_count());
        notify(&[NotifyState::Ready]);
        Ok(())
    }

    async fn serve(&mut self, server: Server, inbox: &mut Inbox) -> Result<()> {
        let ring = watch(self.engine.observer.as_fd(), Interest::READABLE)?;
        let mounts = watch(File::open(crate::mounts::OWN_TABLE)?, Interest::PRIORITY)?;
        let (caller, mut calls) = mpsc::channel(16);
        tokio::spawn(server.serve(caller));
        // On this thread, so that it falls silent if the loop hangs.
        tokio::spawn(feed_watchdog());

        loop {
            self.engine.turn();
            self.persist();
            let deadline = [self.engine.next_deadline(), self.persistence.next_deadline()]
                .into_iter()
                .flatten()
                .min();
            tokio::select! {
                _ = inbox.terminate.recv() => return Ok(()),
                _ = inbox.interrupt.recv() => return Ok(()),
                _ = inbox.hang_up.recv() => self.reload(),
                ready = ring.readable() => ready?.clear_ready(),
                ready = mounts.ready(Interest::PRIORITY) => {
                    ready?.clear_ready();
                    self.persistence.look_for_state();
                }
                Some(message) = inbox.messages.recv() => self.engine.take(message),
                Some(news) = inbox.news.recv() => self.take_news(news),
                Some(call) = calls.recv() => {
                    // The answer should reflect all that happened before the question.
                    self.engine.turn();
                    self.answer(call);
                }
                () = sleep_until(deadline) => {}
            }
        }
    }

    fn reload(&mut self) {
        let mut policy = match self.options.policy() {
            Ok(policy) => policy,
            Err(error) => return error!("{error:#}; the old settings stay in force"),
        };
        let old = &self.engine.policy.config;
        for key in old.needs_restart(&policy.config) {
            warn!("{key} has changed, and takes effect at the next restart");
        }
        (policy.config.model, policy.config.learn.ring_size) =
            (old.model.clone(), old.learn.ring_size);
        self.engine.turn();
        self.engine.reconfigure(policy);
        self.purge_excluded();
        info!("the configuration was reloaded");
    }
}

/// Registers a copy of `descriptor` with the runtime.
pub fn watch(descriptor: impl AsFd, interest: Interest) -> io::Result<AsyncFd<OwnedFd>> {
    let copy = descriptor.as_fd().try_clone_to_owned()?;
    // SAFETY: the copy is owned, so it stays open and the same until it is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(copy, interest) }?)
}

async fn sleep_until(deadline: Option<Timestamp>) {
    /// Within what tokio's timer can count.
    const FAR_OFF: Duration = Duration::from_secs(86_400 * 365);
    match deadline.map_or(FAR_OFF, |deadline| deadline - Timestamp::now()) {
        // A timer would round up to the next millisecond.
        Duration::ZERO => tokio::task::yield_now().await,
        wait => tokio::time::sleep(wait.min(FAR_OFF)).await,
    }
}

async fn feed_watchdog() {
    let Some(timeout) = sd_notify::watchdog_enabled() else { return };
    loop {
        notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(timeout / 3).await;
    }
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        warn!("cannot notify systemd: {error}");
    }
}
