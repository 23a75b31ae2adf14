//! Excluded users that cannot be looked up yet, as those of a directory cannot early in the boot.

use std::sync::Arc;
use std::time::Duration;

use nix::unistd::User;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct UnknownUsers {
    found: Arc<Notify>,
    search: Option<JoinHandle<()>>,
}

impl UnknownUsers {
    /// Notified when one of them has become known.
    pub fn found(&self) -> Arc<Notify> {
        Arc::clone(&self.found)
    }

    /// Keeps looking for `names`, in place of any earlier ones.
    pub fn await_any(&mut self, names: &[String]) {
        self.search.take().iter().for_each(JoinHandle::abort);
        if !names.is_empty() {
            tracing::warn!(
                "[exclude] users: {} of them cannot be looked up yet; until then only the users in \
                 /etc/passwd are learned. `prefetchd check` names them",
                names.len()
            );
            self.search = Some(tokio::spawn(search(names.to_vec(), self.found())));
        }
    }
}

async fn search(names: Vec<String>, found: Arc<Notify>) {
    let mut delay = FIRST_RETRY;
    loop {
        tokio::time::sleep(delay).await;
        delay = (2 * delay).min(LONGEST_RETRY);
        let names = names.clone();
        // A directory's server may be slow to answer.
        let look = move || names.iter().any(|name| matches!(User::from_name(name), Ok(Some(_))));
        if tokio::task::spawn_blocking(look).await.unwrap_or(false) {
            return found.notify_one();
        }
    }
}
