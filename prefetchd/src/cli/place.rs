//! Where a command finds the profiles: in the daemon, in an image, or in a state directory.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::run::DEFAULT_STATE_DIR;
use super::socket::Socket;
use super::style;
use super::system_root::SystemRoot;
use crate::config::{self, Config, Filter, Policy};
use crate::control::{Request, Response};
use crate::daemon::Offline;
use crate::types::Uid;

// Flattened into commands. A doc comment would become their help.
#[derive(clap::Args)]
pub struct Place {
    #[command(flatten)]
    pub socket: Socket,
    /// Work on the system image in this directory, with its own configuration and users
    #[arg(long, value_name = "DIR", group = "offline", conflicts_with = "socket")]
    pub root: Option<PathBuf>,
    /// Work on this state directory, which no daemon may be using
    #[arg(long, value_name = "DIR", group = "offline", conflicts_with = "socket")]
    pub state_dir: Option<PathBuf>,
    /// The configuration for --root or --state-dir [default: the image's, or this machine's]
    #[arg(long, value_name = "FILE", requires = "offline")]
    pub config: Option<PathBuf>,
}

impl Place {
    pub fn ask(&self, request: Request) -> Result<Response> {
        let (directory, config) = match (&self.root, &self.state_dir) {
            (Some(root), _) => self.in_image(root)?,
            (None, Some(directory)) => (directory.clone(), config::load(self.config.as_deref())?),
            (None, None) => return self.socket.ask(&request),
        };
        let is_import = matches!(request, Request::Import(_));
        ensure!(
            is_import || directory.is_dir(),
            "there is no state directory {}",
            directory.display()
        );
        let filter = Filter::of_system(&config, self.system_root())?.with_every_user_known()?;
        let mut offline = Offline::open(&directory, Policy { config, filter, is_dry_run: false })?;
        if is_import && self.root.is_none() && directory != Path::new(DEFAULT_STATE_DIR) {
            self.warn_of_state_directory(&directory, offline.is_empty());
        }
        offline.answer(request)
    }

    /// Whose users and paths the profiles name.
    pub fn system_root(&self) -> &Path {
        self.root.as_deref().unwrap_or(Path::new("/"))
    }

    pub fn user_name(&self, user: Uid) -> String {
        let Some(root) = &self.root else { return style::user_name(user) };
        let account = config::accounts(root).into_iter().find(|it| it.user == user);
        account.map_or_else(|| user.0.to_string(), |it| it.name.escape_debug().to_string())
    }

    /// Returns its state directory and its configuration.
    fn in_image(&self, root: &Path) -> Result<(PathBuf, Config)> {
        let root = SystemRoot::open(root)?;
        ensure!(
            root.path("/etc").is_dir(),
            "--root {}: it has no etc, so it is no system's root: mount the image there",
            root.as_path().display()
        );
        let config = match &self.config {
            Some(file) => config::load(Some(file))?,
            None => config::load_if_present(&root.real_path(config::DEFAULT_FILE)?)?,
        };
        Ok((root.real_path(DEFAULT_STATE_DIR)?, config))
    }

    fn warn_of_state_directory(&self, directory: &Path, is_empty: bool) {
        if is_empty && !directory.ends_with(DEFAULT_STATE_DIR.trim_start_matches('/')) {
            tracing::warn!(
                "{} holds no profiles yet, and a daemon reads it only if it is given the same \
                 --state-dir; for a system image, use --root",
                directory.display()
            );
        }
        if self.config.is_none() {
            tracing::info!("this machine's configuration applies; --root would use an image's own");
        }
    }
}
