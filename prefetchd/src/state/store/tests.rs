use std::io::{BufRead, BufReader};
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use tempfile::{TempDir, tempdir};

use super::*;
use crate::config::Config;
use crate::predict::Predictor;
use crate::predict::Unaided;
use crate::testing::{plans, taught};
use crate::types::Bytes;
use crate::types::Timestamp;

/// If one of these stops loading, the format has changed: give it a new version and a migration.
const VERSION_1: &[u8] = include_bytes!("../fixtures/version-1.state");
const VERSION_2: &[u8] = include_bytes!("../fixtures/version-2.state");
const VERSION_3: &[u8] = include_bytes!("../fixtures/version-3.state");

fn older() -> Snapshot {
    format::decode(VERSION_1).unwrap()
}

fn newer() -> Snapshot {
    Snapshot::default()
}

fn saved_twice() -> TempDir {
    let directory = tempdir().unwrap();
    let mut store = Store::open(directory.path()).unwrap();
    assert!(store.save(&older()).is_ok() && store.save(&newer()).is_ok());
    directory
}

/// A child that another test is starting holds our descriptors, and so our lock, until its exec.
fn reopen(path: &Path) -> Store {
    let attempt =
        |_| Store::open(path).inspect_err(|_| thread::sleep(Duration::from_millis(10))).ok();
    (0..1000).find_map(attempt).unwrap()
}

fn names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().display().to_string()).collect();
    names.sort();
    names
}

fn restored(snapshot: Snapshot) -> Predictor {
    let mut predictor = Predictor::new(&Config::default());
    predictor.learned_mut().merge(snapshot, Timestamp::default());
    predictor
}

#[test]
fn version_1_still_gives_the_same_plans() {
    assert_eq!(plans(&restored(older())), plans(&taught()));
}

#[test]
fn version_2_still_gives_the_same_plans_and_sandboxes() {
    let restored = restored(format::decode(VERSION_2).unwrap());
    assert_eq!(plans(&restored), plans(&taught()));
    let mut profiles = restored.learned().profiles().iter();
    let sandbox = profiles.find_map(|(_, profile)| profile.sandbox.clone()).unwrap();
    assert_eq!((&*sandbox.label, sandbox.layers.len(), sandbox.binds.len()), ("web", 1, 1));
}

#[test]
fn version_3_still_gives_the_same_plans_and_unaided_launches() {
    let snapshot = format::decode(VERSION_3).unwrap();
    let unaided = Unaided { duration: Duration::from_millis(1500), missed: Bytes::mib(3) };
    assert!(
        snapshot.profiles.iter().all(|(_, it)| it.has_been_cold && it.unaided == Some(unaided))
    );
    assert_eq!(plans(&restored(snapshot)), plans(&taught()));
}

#[test]
fn a_sandbox_keeps_its_image_over_a_restart() {
    let saved = format::encode(&format::decode(VERSION_2).unwrap()).unwrap();
    let profiles = format::decode(&saved).unwrap().profiles;
    assert!(profiles.iter().find_map(|(_, it)| it.sandbox.as_ref()).unwrap().image.is_some());
}

#[test]
fn state_comes_back_and_is_private() {
    let root = tempdir().unwrap();
    let path = root.path().join("var/lib/prefetchd");
    let mut store = Store::open(&path).unwrap();
    assert_eq!(store.load(), None);
    assert!(store.save(&older()).is_ok());
    assert_eq!(store.appeared(), None);
    drop(store);
    assert_eq!(reopen(&path).load(), Some(older()));
    let mode = |path: &Path| fs::metadata(path).unwrap().mode() & 0o777;
    assert_eq!((mode(&path), mode(&path.join(CURRENT))), (0o700, 0o600));
}

#[test]
fn a_second_daemon_is_refused() {
    let directory = tempdir().unwrap();
    let _first = Store::open(directory.path()).unwrap();
    assert!(Store::open(directory.path()).err().unwrap().to_string().contains("another prefetchd"));
}

#[test]
fn every_truncation_and_every_flipped_bit_is_seen_as_damage() {
    let is_damaged = |bytes: &[u8]| matches!(format::decode(bytes), Err(Unusable::Damaged(_)));
    for place in 0..VERSION_1.len() {
        assert!(is_damaged(&VERSION_1[..place]));
        for bit in 0..8 {
            let mut bytes = VERSION_1.to_vec();
            bytes[place] ^= 1 << bit;
            assert!(is_damaged(&bytes));
        }
    }
}

#[test]
fn a_damaged_file_is_set_aside_and_the_last_good_one_is_used() {
    let directory = saved_twice();
    fs::write(directory.path().join(CURRENT), "rubbish").unwrap();
    let mut store = reopen(directory.path());
    assert_eq!(store.load(), Some(older()));
    assert!(store.save(&newer()).is_ok());
    let read = |name| fs::read(directory.path().join(name)).unwrap();
    assert_eq!(read(DAMAGED), b"rubbish");
    assert_eq!(format::decode(&read(PREVIOUS)), Ok(older()));
}

#[test]
fn state_from_a_newer_version_is_never_touched() {
    let directory = tempdir().unwrap();
    let future = format::seal(format::VERSION + 1, b"who knows");
    fs::write(directory.path().join(CURRENT), &future).unwrap();
    let mut store = Store::open(directory.path()).unwrap();
    assert_eq!(store.load(), None);
    assert!(store.save(&older()).is_err() && store.save_purging(&older()).is_err());
    assert_eq!(names(directory.path()), [CURRENT]);
    assert_eq!(fs::read(directory.path().join(CURRENT)).unwrap(), future);
}

#[test]
fn state_that_comes_late_is_offered_before_it_is_replaced() {
    let (root, real) = (tempdir().unwrap(), saved_twice());
    drop(reopen(real.path()));
    let path = root.path().join("prefetchd");
    let mut store = Store::open(&path).unwrap();
    assert_eq!(store.load(), None);

    // To the store, this is what a mount looks like.
    fs::remove_dir(&path).unwrap();
    symlink(real.path(), &path).unwrap();
    assert!(store.save(&older()).is_err());
    assert_eq!(store.appeared(), Some(newer()));
    assert_eq!(store.appeared(), None);
    assert!(store.save(&older()).is_ok());
}

#[test]
fn a_directory_that_cannot_be_made_is_tried_again() {
    let root = tempdir().unwrap();
    let obstacle = root.path().join("var");
    fs::write(&obstacle, "").unwrap();
    let mut store = Store::open(&obstacle.join("prefetchd")).unwrap();
    assert!(store.load().is_none() && store.save(&older()).is_err());
    fs::remove_file(obstacle).unwrap();
    assert!(store.save(&older()).is_ok());
}

#[test]
fn a_failed_purge_loses_nothing_and_the_next_save_completes_it() {
    let directory = saved_twice();
    let path = directory.path();
    fs::write(path.join(DAMAGED), "/secret").unwrap();
    fs::create_dir(path.join(NEW)).unwrap();
    let mut store = reopen(path);
    assert_eq!(store.load(), Some(newer()));
    assert!(store.save_purging(&older()).is_err());
    assert_eq!(store.load(), Some(newer()));

    fs::remove_dir(path.join(NEW)).unwrap();
    assert!(store.save(&older()).is_ok());
    assert_eq!(names(path), [CURRENT]);
}

/// The victim is this same test, run again with the directory in its environment.
#[test]
fn two_hundred_kills_during_saving_lose_no_good_state() {
    const VICTIM: &str = "PREFETCHD_TEST_SAVE_FOR_EVER_IN";
    let snapshot = older();
    if let Some(path) = env::var_os(VICTIM) {
        let mut store = reopen(path.as_ref());
        store.load();
        eprintln!("saving");
        let parent = nix::unistd::getppid();
        while nix::unistd::getppid() == parent && store.save(&snapshot).is_ok() {}
        return;
    }
    let directory = tempdir().unwrap();
    assert!(reopen(directory.path()).save(&snapshot).is_ok());
    for round in 0..200 {
        let mut victim = Command::new(env::current_exe().unwrap())
            .args([thread::current().name().unwrap(), "--exact", "--nocapture"])
            .env(VICTIM, directory.path())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let announcement = BufReader::new(victim.stderr.take().unwrap()).lines().next();
        thread::sleep(Duration::from_micros(round * 23));
        victim.kill().unwrap();
        assert_eq!(victim.wait().unwrap().code(), None, "it was still saving");
        assert_eq!(announcement.unwrap().unwrap(), "saving");
        assert_eq!(reopen(directory.path()).load().as_ref(), Some(&snapshot));
        assert!(!directory.path().join(DAMAGED).exists());
    }
}
