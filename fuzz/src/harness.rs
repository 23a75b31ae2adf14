//! libFuzzer owns the arguments, so the variables `FUZZ_TARGET` and `FUZZ_CORPUS` say what to do.
//! Without the first, this lists the targets.

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, process};

use prefetchd::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("FUZZ_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    TARGETS.iter().find(|target| target.name == name).expect("there is no such target")
});

fn add_samples(target: &Target) {
    let Some(corpus) = env::var_os("FUZZ_CORPUS") else { return };
    for (number, sample) in (target.samples)().into_iter().enumerate() {
        let path = Path::new(&corpus).join(format!("sample-{number}"));
        fs::write(path, sample).expect("cannot write to the corpus");
    }
}

libfuzzer_sys::fuzz_target!(init: add_samples(&TARGET), |input: &[u8]| {
    (TARGET.check)(input);
});
