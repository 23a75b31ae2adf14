//! Many programs and commands under one daemon, with its usual budget.

use crate::lab::*;

#[test]
fn forty_programs_that_are_cold_together_are_all_served_the_next_time() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let data = |number| write_pages(disk.root.join(format!("{number}/data")), USED.end);
    let app = |number| (lab.subject(format!("app{number}")), data(number));
    let apps: Vec<_> = (0..40).map(app).collect();
    disk.make_cold();
    let launches: Vec<_> = apps.iter().map(|(app, _)| Launch::of(&mut app.command())).collect();
    for (launch, (_, file)) in launches.into_iter().zip(&apps) {
        launch.finish(Orders::reading([file]));
    }
    daemon.settle();

    disk.make_cold();
    let _launches: Vec<_> = apps.iter().map(|(app, _)| Launch::of(&mut app.command())).collect();
    apps.iter().for_each(|(_, file)| assert_cached(file, USED));
}

#[test]
fn a_launchers_cold_commands_outlast_a_flood_of_warm_ones() {
    let lab = Lab::new();
    let (disk, daemon, launcher) = (lab.disk(), lab.daemon(), lab.subject("launcher"));
    // Like `chroot DIR PROGRAM`, all have the same first operand.
    let start = |word: String| launcher.start_by(launcher.command().args(["/root", &word]));
    let files: Vec<_> = (0..12).map(|number| disk.file(format!("{number}/data"))).collect();
    disk.make_cold();
    for (number, file) in files.iter().enumerate() {
        start(format!("tool{number}")).finish(Orders::reading([file]));
        (0..5).for_each(|word| start(format!("once{number}.{word}")).finish(Orders::default()));
    }
    daemon.settle();

    disk.make_cold();
    for (number, file) in files.iter().enumerate() {
        assert_cold(file);
        let _launch = start(format!("tool{number}"));
        assert_cached(file, USED);
        daemon.settle();
    }
}
