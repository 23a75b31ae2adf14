//! Against images from `mkfs.ext4`, as `dumpe2fs` and `debugfs` read them.

use std::fs::File;
use std::process::Command;

use tempfile::NamedTempFile;

use super::*;
use crate::types::Bytes;

/// Small groups, so that a small image has many blocks of descriptors.
const MANY_GROUPS: &str = "-g 256 -N 8192";
const META_BG: &str = "-O meta_bg,^resize_inode";

struct Image(NamedTempFile);

impl Image {
    fn new(size: Bytes, options: &str) -> Self {
        let image = Self(NamedTempFile::new().unwrap());
        image.0.as_file().set_len(size.0).unwrap();
        let common = "-q -F -O ^has_journal -E lazy_itable_init=1,nodiscard";
        image.run("mkfs.ext4", common.split(' ').chain(options.split(' ')));
        image
    }

    fn run<'a>(&self, tool: &str, arguments: impl IntoIterator<Item = &'a str>) -> String {
        let mut command = Command::new(tool);
        command.env("PATH", "/usr/sbin:/sbin:/usr/bin").args(arguments).arg(self.0.path());
        let output = command.output().expect("e2fsprogs is missing: use `cargo xtask test`");
        assert!(output.status.success(), "{command:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn volume(&self) -> io::Result<Volume> {
        let file = File::open(self.0.path()).unwrap();
        let size = Bytes(file.metadata().unwrap().len());
        Volume::read(PageCache { file, size, is_stacked: false })
    }

    /// Checks the first and the last inode of every group, and one in the middle of the last.
    #[track_caller]
    fn assert_agrees(&self, features: &[&str]) {
        let dump = self.run("dumpe2fs", []);
        let listed: Vec<_> =
            values(&dump, "Filesystem features:").flat_map(str::split_whitespace).collect();
        assert!(features.iter().all(|feature| listed.contains(feature)), "{listed:?}");
        let volume = self.volume().unwrap();
        let uuid: String = volume.uuid.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(values(&dump, "Filesystem UUID:").next().unwrap().replace('-', ""), uuid);

        let block_size = numbers(&dump, "Block size:")[0];
        let per_group = numbers(&dump, "Inodes per group:")[0];
        let inode_size = numbers(&dump, "Inode size:").first().copied().unwrap_or(128);
        let tables = numbers(&dump, "Inode table at");
        let inodes = numbers(&dump, "Inode count:")[0];
        assert_eq!(tables.len() as u64 * per_group, inodes);
        let assert_at = |inode, position| {
            let read = |buffer: &mut [u8], at| volume.device.file.read_exact_at(buffer, at);
            let found = volume.geometry.locate_inode(inode, read).ok();
            assert_eq!(found, Some(Bytes(position)), "inode {inode}");
            let pages = PageRange::covering(Bytes(position), Bytes(inode_size));
            assert_eq!(volume.locate_inode(inode), Some(pages), "inode {inode}");
        };
        for (table, group) in tables.into_iter().zip(0..) {
            for index in [0, per_group - 1] {
                assert_at(group * per_group + index + 1, table * block_size + index * inode_size);
            }
        }

        let inode = inodes - per_group / 2;
        let map = self.run("debugfs", ["-R", &format!("imap <{inode}>")]);
        let offset = u64::from_str_radix(values(&map, "offset 0x").next().unwrap(), 16).unwrap();
        assert_at(inode, numbers(&map, "located at block")[0] * block_size + offset);
        assert_eq!([0, inodes + 1].map(|inode| volume.locate_inode(inode)), [None; 2]);
    }
}

/// The rest of each line that has `label`.
fn values<'a>(text: &'a str, label: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines().filter_map(move |line| Some(line.split_once(label)?.1.trim()))
}

fn numbers(text: &str, label: &str) -> Vec<u64> {
    let digits =
        values(text, label).filter_map(|it| it.split(|c: char| !c.is_ascii_digit()).next());
    digits.map(|digits| digits.parse().unwrap()).collect()
}

#[test]
fn every_block_size_with_and_without_64bit() {
    for block_size in [1024, 2048, 4096, 65536] {
        let image = |feature| {
            Image::new(
                Bytes::mib(300),
                &format!("-b {block_size} -g 1024 -O {feature},^resize_inode"),
            )
        };
        image("64bit").assert_agrees(&["64bit"]);
        image("^64bit,^flex_bg").assert_agrees(&[]);
    }
}

#[test]
fn meta_bg() {
    for options in ["-b 1024 -O 64bit", "-b 1024 -O ^64bit", "-b 4096 -O 64bit"] {
        Image::new(Bytes::mib(160), &format!("{options} {MANY_GROUPS} {META_BG}"))
            .assert_agrees(&["meta_bg"]);
    }
}

#[test]
fn meta_bg_where_descriptors_follow_a_copy_of_the_superblock() {
    let image = |options| {
        // The last group is the first that a block of descriptors describes.
        Image::new(
            Bytes::kib(129 * 256),
            &format!("-b 1024 {MANY_GROUPS} {META_BG},64bit{options}"),
        )
    };
    image(",^sparse_super").assert_agrees(&["meta_bg"]);
    image(",sparse_super2").assert_agrees(&["meta_bg", "sparse_super2"]);
    image(" -E desc_size=1024").assert_agrees(&["meta_bg", "sparse_super"]);
}

#[test]
fn bigalloc() {
    for block_size in [1024, 4096] {
        let options = format!("-b {block_size} -C {} {MANY_GROUPS} -O bigalloc", 4 * block_size);
        Image::new(Bytes::mib(300), &format!("{options},^resize_inode"))
            .assert_agrees(&["bigalloc"]);
        Image::new(Bytes::mib(300), &format!("{options} {META_BG}"))
            .assert_agrees(&["bigalloc", "meta_bg"]);
    }
}

#[test]
fn inodes_of_every_size() {
    for size in [128, 256, 1024] {
        Image::new(Bytes::mib(32), &format!("-b 1024 -I {size}")).assert_agrees(&[]);
    }
}

#[test]
fn an_inode_table_beyond_the_device_is_not_located() {
    let image = Image::new(Bytes::mib(32), "-b 1024 -O 64bit");
    image.run("debugfs", ["-w", "-R", "set_bg 0 inode_table 0x100000005"]);
    let volume = image.volume().unwrap();
    let read = |buffer: &mut [u8], at| volume.device.file.read_exact_at(buffer, at);
    assert_eq!(volume.geometry.locate_inode(1, read).unwrap(), Bytes::kib(0x1_0000_0005));
    assert_eq!(volume.locate_inode(1), None);
}

#[test]
fn what_is_not_ext4_is_refused() {
    let blank = Image(NamedTempFile::new().unwrap());
    blank.0.as_file().set_len(4096).unwrap();
    assert_eq!(blank.volume().err().unwrap().to_string(), "it has no ext4 superblock");
}
