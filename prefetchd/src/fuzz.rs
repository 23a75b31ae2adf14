//! The fuzz targets: one for each parser. `cargo xtask fuzz` runs them under libFuzzer, and the
//! tests here run them on seeded mutations of their samples.

use crate::{control, observe, state, sys, trace};

pub struct Target {
    pub name: &'static str,
    /// Input to start from: good input, and any that once showed a fault.
    pub samples: fn() -> Vec<Vec<u8>>,
    /// Panics if the parser does, or breaks a promise. Returns whether it made sense of the input.
    pub check: fn(&[u8]) -> bool,
}

macro_rules! targets {
    ($($name:ident: $samples:path, $check:path;)*) => {
        pub const TARGETS: &[Target] =
            &[$(Target { name: stringify!($name), samples: $samples, check: $check }),*];

        $(#[test]
        fn $name() {
            tests::mutate(stringify!($name));
        })*
    };
}

targets! {
    btf: observe::fuzz::type_tables, observe::fuzz::check_type_table;
    control: control::fuzz::requests, control::fuzz::check_request;
    ext4: sys::ext4::fuzz::devices, sys::ext4::fuzz::check_device;
    import: state::fuzz::documents, state::fuzz::check_document;
    mountinfo: sys::fuzz::mount_tables, sys::fuzz::check_mount_table;
    ring: observe::fuzz::rings, observe::fuzz::check_ring;
    state: state::fuzz::state_files, state::fuzz::check_state_file;
    trace: trace::fuzz::traces, trace::fuzz::check_trace;
    walk: sys::walk::fuzz::walks, sys::walk::fuzz::check_walk;
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::TARGETS;
    use crate::testing::{mutations, seeded};

    pub fn mutate(name: &str) {
        let target = TARGETS.iter().find(|target| target.name == name).unwrap();
        let samples = (target.samples)();
        let understood: Vec<_> = samples.iter().map(|sample| (target.check)(sample)).collect();
        assert!(understood[0], "the first sample no longer gets past the parser");
        let inputs = prop::sample::select(samples).prop_flat_map(mutations);
        proptest!(ProptestConfig { cases: 2000, ..seeded() }, |(input in inputs)| {
            (target.check)(&input);
        });
    }
}
