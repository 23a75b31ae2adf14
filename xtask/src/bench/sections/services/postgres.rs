//! PostgreSQL's first look-ups after a restart. Only its data directory is on the modelled disk.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::race::{Race, vmtouch};
use super::volume::Volume;
use crate::bench::disk::{Access, DiskKind};
use crate::bench::report::Report;
use crate::bench::rig::Rig;
use crate::bench::rig::cgroup::Cgroup;
use crate::bench::rig::mount::Mount;
use crate::bench::rig::process::{Job, pause};
use crate::bench::sections::Strategy;
use crate::debian;
use crate::shell::{Run, remove_tree};

/// In the Debian tree: where the volume is mounted, and the data directory on it.
const VOLUME: &str = "srv";
const DATA: &str = "--pgdata=/srv/data";
/// A few rows are wanted often, and lie all over the table.
const LOOK_UP: &str = "\\set row permute(random_zipfian(0, 1999999, 1.001), 2000000, 1) + 1\n\
                       SELECT abalance FROM pgbench_accounts WHERE aid = :row;\n";
const PREWARM: &str =
    "SELECT pg_prewarm('pgbench_accounts_pkey', 'read'), pg_prewarm('pgbench_accounts', 'read')";

/// A Debian tree with PostgreSQL 15, which this machine need not have.
pub struct Postgres<'a> {
    rig: &'a Rig,
    tree: PathBuf,
    cgroup: Cgroup,
    seed: Cell<u32>,
    _mounts: [Mount; 2],
}

impl<'a> Postgres<'a> {
    pub fn new(rig: &'a Rig) -> Result<Self> {
        let tree =
            rig.cache.entry("postgres", |tree| debian::bootstrap(tree, &["postgresql-15"]))?;
        let tmpfs = |place| Mount::pseudo("tmpfs", &tree.join(place));
        let _mounts = [tmpfs("tmp")?, tmpfs("dev/shm")?];
        fs::write(tree.join("tmp/look-up.sql"), LOOK_UP)?;
        Ok(Self { rig, tree, cgroup: rig.watched.child("postgres")?, seed: Cell::new(0), _mounts })
    }

    fn command(&self, program: &str) -> Result<Command> {
        let mut command = Command::new("/usr/sbin/chroot");
        command.arg("--userspec=postgres:postgres").arg(&self.tree);
        command.arg(format!("/usr/lib/postgresql/15/bin/{program}"));
        command.env_clear().env("PGHOST", "/tmp").stdout(Stdio::null());
        self.rig.disconnect(&mut command)?;
        Ok(command)
    }

    /// The server is watched, and ends with its cgroup at the latest.
    pub fn start(&self) -> Result<()> {
        let mut pg_ctl = self.command("pg_ctl")?;
        self.cgroup.admit(&mut pg_ctl)?;
        pg_ctl.args([DATA, "--log=/tmp/log", "--options=-k /tmp -h ''", "start"]).run()
    }

    pub fn stop(&self) -> Result<()> {
        self.command("pg_ctl")?.args([DATA, "stop"]).run()
    }

    fn sql(&self, statement: &str) -> Result<Command> {
        let mut psql = self.command("psql")?;
        psql.arg("--command").arg(statement);
        Ok(psql)
    }

    fn build_image(&self, image: &Path) -> Result<()> {
        let volume = self.tree.join(VOLUME);
        remove_tree(&volume.join("data"))?;
        let mut make = Command::new("/usr/sbin/chroot");
        make.arg(&self.tree).args(["install", "-d", "-o", "postgres", "/srv/data"]).run()?;
        self.command("initdb")?.args([DATA, "--auth=trust", "--no-sync"]).run()?;
        self.start()?;
        self.command("pgbench")?.args(["-i", "-q", "-s", "20"]).stderr(Stdio::null()).run()?;
        self.sql("CREATE EXTENSION pg_prewarm")?.run()?;
        self.stop()?;
        debian::make_ext4(&volume, image, 64).and(remove_tree(&volume.join("data")))
    }

    /// A copy of the database, on `cloud`.
    pub fn volume(&self) -> Result<Volume> {
        let image = self.rig.new_directory("postgres")?.join("data.img");
        fs::copy(self.rig.cache.entry("postgres.img", |image| self.build_image(image))?, &image)?;
        Volume::new(self.rig, DiskKind::Cloud, &image, Access::Write, self.tree.join(VOLUME))
    }

    /// 20,000 from two clients. They are other ones each time, with the same skew.
    pub fn start_look_ups(&self) -> Result<Job> {
        self.seed.update(|seed| seed + 1);
        let mut pgbench = self.command("pgbench")?;
        pgbench.args(["-n", "-c", "2", "-t", "10000", "-f", "/tmp/look-up.sql"]);
        Job::spawn(pgbench.arg(format!("--random-seed={}", self.seed.get())).stderr(Stdio::null()))
    }
}

pub fn restart(rig: &Rig, idle_seconds: u64, report: &mut Report) -> Result<()> {
    let postgres = Postgres::new(rig)?;
    let mut volume = postgres.volume()?;
    let race = Race { rig, is_learned: true, rivals: &[Strategy::Vmtouch, Strategy::Prewarm] };
    let results = race.hold(report, |strategy| {
        volume.make_cold()?;
        let sample = volume.sample(|| {
            postgres.start()?;
            let _rival = match strategy {
                Some(Strategy::Vmtouch) => Some(vmtouch(rig, &[volume.root.join("data/base")])?),
                Some(Strategy::Prewarm) => Some(Job::spawn(&mut postgres.sql(PREWARM)?)?),
                _ => None,
            };
            pause(Duration::from_secs(idle_seconds))?;
            let start = Instant::now();
            postgres.start_look_ups()?.wait(Duration::from_secs(300))?;
            Ok(start.elapsed().as_secs_f64())
        });
        postgres.stop().and(sample)
    });
    postgres.cgroup.kill_all()?;
    results?.check("20,000 skewed look-ups", 1.8, report)
}
