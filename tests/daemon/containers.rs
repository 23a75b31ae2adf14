//! Programs that a runtime starts in a new overlay each time.

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::lab::*;

/// Layers, the topmost first.
struct Image<'a>(&'a Lab, Vec<PathBuf>);

/// A layer with the program, and `/data`.
fn base_layer(lab: &Lab, disk: &Disk, name: &str) -> PathBuf {
    let layer = disk.file(format!("{name}/data")).parent().unwrap().to_owned();
    Subject::install(lab, layer.join("app"));
    layer
}

struct Container {
    launch: Launch,
    _root: Mounted,
}

impl Image<'_> {
    fn mount(&self) -> Mounted {
        static CONTAINERS: AtomicU32 = AtomicU32::new(0);
        let id = CONTAINERS.fetch_add(1, Relaxed);
        let [upper, work, root] =
            ["upper", "work", "root"].map(|it| self.0.directory(format!("{id}/{it}")));
        let lower: Vec<_> = self.1.iter().map(|layer| layer.display().to_string()).collect();
        let options = format!(
            "lowerdir={},upperdir={},workdir={}",
            lower.join(":"),
            upper.display(),
            work.display()
        );
        Mounted::new(&["-t", "overlay", "-o", &options], "none", root)
    }

    fn hold(&self, daemon: &Daemon) -> Container {
        self.hold_in(self.mount(), daemon)
    }

    fn hold_in(&self, root: Mounted, daemon: &Daemon) -> Container {
        let runtime = Subject::at(self.0, "/usr/bin/bwrap".into());
        let mut command = runtime.command();
        command
            .args(["--die-with-parent", "--unshare-pid", "--bind"])
            .arg(&root.0)
            .args(["/", "/app"]);
        let launch = runtime.start_by(&mut command);
        daemon.settle();
        Container { launch, _root: root }
    }

    fn run(&self, daemon: &Daemon, orders: Orders) {
        self.hold(daemon).finish(daemon, orders);
    }
}

impl Container {
    fn finish(self, daemon: &Daemon, orders: Orders) {
        self.launch.finish(orders);
        eventually("the container has ended", || {
            !daemon.ask("top", "--json").contains("\"in_progress\": true")
        });
        daemon.settle();
    }
}

#[test]
fn a_new_container_of_a_known_image_is_served_with_a_sweep_and_named() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let image = Image(&lab, vec![base_layer(&lab, &disk, "base")]);
    (0..2).for_each(|_| image.run(&daemon, Orders::reading(["/data"])));

    disk.make_cold();
    let _container = image.hold(&daemon);
    assert_prefetched(disk.root.join("base/data"));
    let explanation = daemon.explain("app");
    assert!(explanation["recent_launches"][0]["sandbox"].as_str().unwrap().starts_with("bwrap"));
    assert!(daemon.status()["devices"].to_string().contains(disk.name()));
    assert!(daemon.ask("export", "app").contains("filesystem_uuid"));
}

#[test]
fn two_images_with_the_same_paths_do_not_blur() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let base = base_layer(&lab, &disk, "base");
    let images = [("one", USED), ("other", OTHER)].map(|(name, pages)| {
        let top = disk.file(format!("{name}/own")).parent().unwrap().to_owned();
        (Image(&lab, vec![top, base.clone()]), pages)
    });
    for (image, pages) in images.iter().chain(&images) {
        image.run(&daemon, Orders::default().with("read", "/data").pages(pages.clone()));
    }
    for (image, pages) in &images {
        disk.make_cold();
        let container = image.hold(&daemon);
        assert_cached(base.join("data"), pages.clone());
        assert_eq!(cached(base.join("data"), 0..FILE_PAGES), pages.len());
        container.launch.finish(Orders::default());
        daemon.settle();
    }
}

#[test]
fn a_rebuilt_image_keeps_what_its_layers_taught() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let base = base_layer(&lab, &disk, "base");
    let [old, new] = [("old", FILE_PAGES), ("new", FILE_PAGES + 1)].map(|(name, pages)| {
        write_pages(disk.root.join(name).join("code"), pages);
        Image(&lab, vec![disk.root.join(name), base.clone()])
    });
    old.run(&daemon, Orders::reading(["/data", "/code"]));

    disk.make_cold();
    let _container = new.hold(&daemon);
    assert_prefetched(base.join("data"));
    assert_prefetched(disk.root.join("new/code"));
    assert_cold(disk.root.join("old/code"));
}

#[test]
fn a_habitual_image_is_anticipated_while_no_container_runs() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), Daemon::start(&lab, ""));
    // As Docker and podman name their layers.
    std::os::unix::fs::symlink(base_layer(&lab, &disk, "base"), disk.root.join("l")).unwrap();
    let image = Image(&lab, vec![disk.root.join("l")]);
    (0..3).for_each(|_| image.run(&daemon, Orders::reading(["/data"])));

    disk.make_cold();
    assert_prefetched(disk.root.join("base/data"));
}

#[test]
fn an_images_usual_program_is_read_as_soon_as_the_image_is_mounted() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), Daemon::start(&lab, "[anticipate]\nbudget = \"0%\"\n"));
    let image = Image(&lab, vec![base_layer(&lab, &disk, "base")]);
    (0..2).for_each(|_| image.run(&daemon, Orders::reading(["/data"])));

    disk.make_cold();
    let _root = image.mount();
    assert_prefetched(disk.root.join("base/data"));
}

#[test]
fn an_exported_profile_serves_the_same_image_unpacked_elsewhere() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let here = base_layer(&lab, &disk, "here");
    Image(&lab, vec![here.clone()]).run(&daemon, Orders::reading(["/data"]));
    std::fs::write(lab.path("profiles.json"), daemon.ask("export", "app")).unwrap();
    daemon.ask("forget", "--all");
    let there = disk.root.join("there");
    run(Command::new("cp").arg("-a").args([&here, &there]));
    daemon.ask("import", lab.path("profiles.json"));

    disk.make_cold();
    let _container = Image(&lab, vec![there.clone()]).hold(&daemon);
    assert_prefetched(there.join("data"));
    assert_cold(here.join("data"));
}

#[test]
fn an_excluded_layer_leaves_the_state_and_stays_out() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let image = Image(&lab, vec![base_layer(&lab, &disk, "secret")]);
    let is_stored = || mentions(&std::fs::read(lab.path("state/state")).unwrap(), "secret");
    image.run(&daemon, Orders::reading(["/data"]));
    daemon.stop();
    assert!(is_stored());

    let daemon = Daemon::start(&lab, "[exclude]\npaths = [\"secret\"]\n");
    image.run(&daemon, Orders::reading(["/data"]));
    daemon.stop();
    assert!(!is_stored());
}

#[test]
fn reads_for_a_program_keep_to_its_cgroups_limit() {
    for class in ["fast", "limited", "spinning"] {
        let lab = Lab::new();
        let (disk, app) = (lab.disk(), lab.subject("app"));
        let settings = format!("{NO_ANTICIPATION}[devices]\n{} = \"{class}\"\n", disk.name());
        let daemon = Daemon::start(&lab, &settings);
        let [first, second] = ["first", "second"].map(|name| disk.file(name));
        // Less than a batch, which must not be held back while the next read awaits its turn.
        let pages = USED.start..USED.start + 4;
        let read = |orders: Orders, file| orders.with("read", file).pages(pages.clone());
        app.run([&first, &second].into_iter().fold(Orders::default(), read));
        daemon.settle();

        [&first, &second].into_iter().for_each(evict);
        // After its first read, the next is due in a quarter of an hour or later.
        let limited = lab.cgroup.with_read_limit(&disk, 4);
        let mut command = app.command();
        limited.admit(&mut command);
        let launch = app.start_by(&mut command);
        assert_cached(&first, pages);
        assert_eq!(daemon.figure("active_prefetches"), 1, "{class}");
        drop(launch);
        daemon.settle();
        assert_cold(second);
    }
}

#[test]
fn a_container_is_learned_from_its_misses_alone() {
    let lab = Lab::new();
    let disk = lab.disk();
    let daemon = Daemon::start(&lab, &format!("{NO_ANTICIPATION}[learn]\ncpu_budget = 0\n"));
    let image = Image(&lab, vec![base_layer(&lab, &disk, "base")]);
    disk.make_cold();
    image.run(&daemon, Orders::reading(["/data"]));

    disk.make_cold();
    let _container = image.hold(&daemon);
    assert_cached(disk.root.join("base/data"), USED);
}

#[test]
fn a_run_that_ends_at_once_does_not_make_the_next_cold_one_pass_for_warm() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let base = base_layer(&lab, &disk, "base");
    let (root, runtime) = (Image(&lab, vec![base.clone()]).mount(), lab.subject("runtime"));
    let enter = Orders::default().with("chroot", &root.0).with("run", "/app");
    let start = || {
        let mut launch = runtime.start();
        launch.tell(enter.clone());
        launch
    };
    for _ in 0..4 {
        let launch = start();
        daemon.settle();
        launch.finish(Orders::reading(["/data"]));
    }
    daemon.settle();

    // Its job finds no process to look through.
    evict(base.join("data"));
    daemon.while_stopped(|| start().finish(Orders::default()));
    daemon.settle();
    let _launch = start();
    assert_cached(base.join("data"), USED);
}

#[test]
fn an_image_whose_layer_is_bound_somewhere_new_each_time_keeps_one_profile() {
    for (kind, keeps_bind) in [("ext4", true), ("ext4", false), ("xfs", false), ("btrfs", false)] {
        let lab = Lab::new();
        let (disk, daemon) = (Disk::new(&lab, "disk", kind), lab.daemon());
        let base = base_layer(&lab, &disk, "base");
        for start in 0..3 {
            let place = lab.directory(format!("mapped-{start}"));
            let mut bind = Some(Mounted::new(&["--bind"], &base, &place));
            let image = Image(&lab, vec![place.clone()]);
            let root = image.mount();
            if bind.take_if(|_| !keeps_bind).is_some() {
                std::fs::remove_dir(place).unwrap();
            }
            evict(base.join("data"));
            let container = image.hold_in(root, &daemon);
            if start > 0 {
                assert_cached(base.join("data"), USED);
            }
            container.finish(&daemon, Orders::reading(["/data"]));
        }
        assert_eq!(daemon.explain("app")["profiles"].as_array().unwrap().len(), 1, "{kind}");
    }
}
