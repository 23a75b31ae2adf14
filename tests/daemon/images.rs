//! Teaching a system image: `import --root`, `list` and `bake`.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::exact::{ALL, TOUCHED, install_shell, touching};
use crate::lab::*;

/// A system with one user of its own, and these settings.
fn image(lab: &Lab, settings: &str) -> PathBuf {
    let root = lab.directory("image");
    fs::write(lab.directory("image/etc/prefetchd/conf.d").join("own.toml"), settings).unwrap();
    let passwd = format!("root:x:0:0::/root:/bin/sh\nguest:x:{NOBODY}:1::/:/bin/sh\n");
    fs::write(root.join("etc/passwd"), passwd).unwrap();
    root
}

fn in_image(subcommand: &str, root: &Path) -> Command {
    let mut command = prefetchd();
    command.arg(subcommand).arg("--root").arg(root);
    command
}

/// The profiles of `app` and `barred` for root, and of `app` for nobody.
fn exported(lab: &Lab, file: &Path) -> PathBuf {
    let (daemon, app, profiles) =
        (lab.wakeful_daemon(), lab.subject("app"), lab.path("profiles.json"));
    for subject in [app.as_user(NOBODY), app, lab.subject("barred")] {
        subject.run(Orders::reading([file]));
    }
    daemon.settle();
    run(daemon.client("export").arg("--output").arg(&profiles));
    daemon.stop();
    fs::remove_dir_all(lab.path("state")).unwrap();
    profiles
}

#[test]
fn an_import_into_an_image_obeys_the_images_settings_and_names_what_it_leaves_out() {
    let lab = Lab::new();
    let disk = lab.disk();
    let file = disk.file("data");
    let profiles = exported(&lab, &file);
    let root = image(&lab, "[exclude]\nprograms = [\"barred\"]\nusers = [\"guest\"]\n");
    let said = run(in_image("import", &root).arg(profiles));
    for line in [
        "/app of guest: [exclude] names its user.\n",
        "/barred of root: [exclude] names the program.\n",
        "Imported 1 profile.\n",
    ] {
        assert!(said.contains(line), "{said}");
    }

    let listed: Value = serde_json::from_str(&run(in_image("list", &root).arg("--json"))).unwrap();
    let app = lab.subject("app");
    assert_eq!(listed.as_array().unwrap().len(), 1);
    assert_eq!(listed[0]["program"], app.path.to_str().unwrap());
    assert!(run(in_image("explain", &root).arg("app")).contains(file.to_str().unwrap()));

    fs::rename(root.join("var/lib/prefetchd"), lab.path("state")).unwrap();
    let daemon = lab.daemon();
    assert_eq!(serde_json::from_str::<Value>(&daemon.ask("list", "--json")).unwrap(), listed);
    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(file);
}

#[test]
fn a_wrong_root_is_refused_and_a_doubtful_state_directory_is_warned_of() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (profiles, outside) = (exported(&lab, &disk.file("data")), lab.directory("outside"));
    let (code, said) = refusal(in_image("import", &outside).arg(&profiles));
    assert!(code == 1 && said.contains("no system's root"), "{said}");

    let root = image(&lab, "");
    symlink(&outside, root.join("var")).unwrap();
    let (code, said) = refusal(in_image("import", &root).arg(&profiles));
    assert!(code == 1 && said.contains("leads out of the image"), "{said}");
    assert_eq!(fs::read_dir(outside).unwrap().count(), 0);

    let (code, said) =
        refusal(prefetchd().arg("import").arg(profiles).arg("--state-dir").arg(root));
    assert!(code == 0 && said.contains("use --root"), "{said}");
    assert!(said.contains("this machine's configuration"), "{said}");
}

#[test]
fn baked_commands_get_exactly_their_pages_at_their_first_launch_on_a_clone() {
    for has_daemon in [false, true] {
        let lab = Lab::new();
        let mut disk = lab.disk();
        let (_shell, _pinned) = (install_shell(&disk), Pinned::new("/bin/sh"));
        let baked = ["first", "second"].map(|name| {
            let (file, orders) = (disk.file(format!("{name}.data")), lab.path(name));
            fs::write(&orders, touching(&file).bytes()).unwrap();
            let app = Subject::install(&lab, disk.root.join(name)).as_user(NOBODY);
            (format!("{} <{}", app.path.display(), orders.display()), app, file)
        });
        let daemon = has_daemon.then(|| lab.daemon());
        let mut bake = prefetchd();
        lab.cgroup.admit(&mut bake);
        bake.current_dir("/").args(["bake", "--user=nobody", "--socket"]).arg(lab.path("socket"));
        bake.arg("--state-dir").arg(lab.path("state")).args(baked.iter().map(|it| &it.0));
        let said = run(&mut bake);
        assert_eq!(said.matches("for nobody").count(), 2, "{said}");
        daemon.map(Daemon::stop);

        disk.renumber();
        let daemon = lab.daemon();
        for (_, app, file) in &baked {
            let _launch = app.hold(&daemon);
            assert_eq!(cached(file, ALL), TOUCHED, "{has_daemon}: {said}");
        }
    }
}

#[test]
fn a_command_that_fails_fails_the_bake() {
    let lab = Lab::new();
    let mut bake = prefetchd();
    bake.args(["bake", "exit 3", "--socket"]).arg(lab.path("socket"));
    let (code, said) = refusal(bake.arg("--state-dir").arg(lab.path("state")));
    assert!(code == 1 && said.contains("cannot bake `exit 3`"), "{said}");
    assert!(!lab.path("state").exists());
}
