//! The fuzz targets for the kernel's BTF and for the records on the ring.

use bytemuck::{Zeroable, bytes_of};
use prefetchd_common::{Header, PageRecord, PathRecord, Settings, flag, kind};

use super::btf::{self, Btf};
use super::decode::Decoder;
use super::naming::Namer;
use super::support::Kernel;
use crate::config::{Config, Filter};
use crate::predict::Predictor;
use crate::sys::mounts::{Mounts, OWN_TABLE};
use crate::types::{Action, File};

pub fn type_tables() -> Vec<Vec<u8>> {
    let strings = b"\0int\0a\0b\0c\0e\0btf_trace_t\0f\0\0";
    let [int, a, b, c, e, tracepoint, f] = [1, 5, 7, 9, 11, 13, 25];
    let info = |kind: u32, count: u32| kind << 24 | count;
    // In the order of their ids, from 1: a name, a kind and a count, a size or a type, and a body.
    let types: [&[u32]; 8] = [
        &[int, info(1, 0), 4, 32],
        &[a, info(4, 2), 16, c, 1, 0, 0, 3, 64],
        &[0, info(10, 0), 4],
        &[0, info(5, 1) | 1 << 31, 8, b, 2, 32],
        &[e, info(6, 1), 4, a, 7],
        &[tracepoint, info(8, 0), 7],
        &[0, info(13, 1), 1, a, 1],
        &[f, info(12, 0), 7],
    ];
    let table = |types: &[u32]| {
        let length = 4 * types.len() as u32;
        let sections = [24, 0, length, length, strings.len() as u32];
        let header = [&0xeb9f_u16.to_ne_bytes(), &[1, 0], bytes_of(&sections)].concat();
        [&header, bytemuck::cast_slice(types), strings.as_slice()].concat()
    };
    let far_member = [a, info(4, 1), 8, b, 1, u32::MAX];
    let holds_itself = [&[a, info(4, 8), 8], [0, 1, 0].repeat(8).as_slice()].concat();
    vec![table(&types.concat()), table(&far_member), table(&holds_itself)]
}

pub fn check_type_table(input: &[u8]) -> bool {
    let Some(table) = Btf::parse(input) else { return false };
    table.enum_value("e", "a");
    let targets = [table.tracepoint("t"), table.function("f", 1)];
    let outlined = btf::outline(&targets.iter().flatten().cloned().collect::<Vec<_>>());
    let outlined = Btf::parse(&outlined).expect("its outline cannot be read");
    assert_eq!(outlined.tracepoint("t").is_some(), targets[0].is_some());
    let places = ["a.c", "a.b", "a.b.b.b.b.b.b.b.b.b.c", "a.absent", "a"];
    places.iter().filter_map(|place| table.offset(place)).count() > 1
}

/// Records, each after its length in one byte.
pub fn rings() -> Vec<Vec<u8>> {
    let mounts = Mounts::read(OWN_TABLE).unwrap();
    let header = |kind, flags| Header { time_ns: 1, pid: 9, uid: 0, kind, flags, value: 1 };
    let sighting = |kind, flags, leaf_first: &str, text: &str| {
        let record = PathRecord {
            header: header(kind, flags | flag::ONE_PATH),
            size_bytes: 1 << 20,
            cache: 5,
            device: mounts.holding(b"/").map_or(0, |root| root.device.0),
            filesystem_magic: 0xef53,
            filesystem_path_len: leaf_first.len() as u32,
            ..PathRecord::zeroed()
        };
        [bytes_of(&record), leaf_first.as_bytes(), text.as_bytes()].concat()
    };
    let pages = |kind| {
        let record = PageRecord { header: header(kind, 0), cache: 5, first_page: 2, end_page: 9 };
        bytes_of(&record).to_vec()
    };
    let bare = |kind| bytes_of(&header(kind, 0)).to_vec();
    let launch = [
        bare(kind::FORK),
        sighting(kind::EXEC, 0, "editor\0usr\0", "work\0editor\0notes\0"),
        sighting(kind::OPEN, 0, "y\0", "/link\0"),
        pages(kind::TOUCH),
        pages(kind::MISS),
        sighting(kind::OPEN, 0, "key\0x\0", ""),
        sighting(kind::LOOKUP, flag::ABSENT, "usr\0", "../x/key\0"),
        sighting(kind::LOOKUP, flag::DIRECTORY, "usr\0", "./lib\0"),
        bare(kind::EXIT),
    ];
    let framed = launch.map(|record| [vec![record.len() as u8], record].concat()).concat();
    vec![framed.repeat(2), framed]
}

pub fn check_ring(mut input: &[u8]) -> bool {
    thread_local! {
        static FILTER: Filter =
            Filter::new(&toml::from_str("exclude.paths = ['/x']").unwrap()).unwrap();
    }
    let kernel = Kernel {
        offsets: Zeroable::zeroed(),
        // In a pid namespace, where only an exec's `value` names a process in /proc.
        settings: Settings { pid_namespace_inode: 1, ..Zeroable::zeroed() },
        hooks: Vec::new(),
        outline: Vec::new(),
        reports_faults: input.len().is_multiple_of(2),
    };
    let mut decoder = Decoder::new(Namer::new(FILTER.with(Filter::clone)).unwrap(), &kernel);
    let mut predictor = Predictor::new(&Config::default());
    let mut has_opened = false;
    while let Some((&length, rest)) = input.split_first() {
        let Some((record, rest)) = rest.split_at_checked(length.into()) else { break };
        input = rest;
        let Some(header) = record.get(..size_of::<Header>()) else { continue };
        let mut header: Header = bytemuck::pod_read_unaligned(header);
        if header.kind == kind::EXEC {
            // Or it would name a real process.
            header.value = 0;
        }
        decoder.decode(header, &[bytes_of(&header), &record[size_of::<Header>()..]].concat());
        while let Some(event) = decoder.next_event() {
            has_opened |= matches!(event.action, Action::Open(_));
            if let Action::Open(File { name, .. })
            | Action::Lookup(name)
            | Action::Link { name, .. } = &event.action
            {
                assert!(!name.bytes.starts_with(b"/x/"), "{name} is excluded");
            }
            predictor.observe(&event);
        }
    }
    has_opened
}
