//! Finds the inode and directory blocks that a launch needs, for the next one's sweep.

use foldhash::HashMap;

use super::task::Task;
use super::volume::Volume;
use crate::sys::extents;
use crate::sys::view::View;
use crate::sys::walk::{self, Node, Shape, Walker};
use crate::types::{Bytes, DeviceNumber, Layout, PageRange, PageSet, Reach, VolumeLayout};

/// A directory is taken whole up to this size. A larger one is mostly skipped by its index.
pub const WHOLE_DIRECTORY: Bytes = Bytes::kib(512);

/// `None` if the launch ends first, since its filesystems may then be on their way out.
pub fn survey(task: &Task) -> Option<Layout> {
    let mut volumes = HashMap::<DeviceNumber, Option<(Volume, PageSet)>>::default();
    for is_private in [false, true] {
        let routes = task.job.likely_items().flat_map(|(_, item)| {
            task.places.stored_routes(&item.name).into_iter().map(|route| (route, item.names))
        });
        let mut routes = routes.filter(|((_, name), _)| name.is_private() == is_private).peekable();
        let Some(&((view, _), _)) = routes.peek() else { continue };
        let mut walker = Walker::new(view, Reach::Device);
        let mut names_in = HashMap::default();
        for ((_, name), names) in routes.take_while(|_| task.goes_on()) {
            let directory = walker.resolve(&name).filter(|_| names > 0);
            names_in.extend(directory.map(|path| (path, names)));
        }
        for (path, node) in walker.nodes().take_while(|_| task.goes_on()) {
            let Some(mount) = view.mounts.holding(path) else { continue };
            let open = || {
                // A refusal is reported when there is something to sweep.
                let device = task.shared.devices.under(mount, &task.places.host.mounts);
                let volume = Volume::open(task, &device, mount);
                volume.ok().flatten().map(|volume| (volume, PageSet::default()))
            };
            if let Some((volume, metadata)) = volumes.entry(mount.device).or_insert_with(open)
                && let Volume::Ext4(volume) = volume
            {
                metadata.extend(volume.locate_inode(node.inode));
                let names = names_in.get(path).copied().unwrap_or(0);
                metadata.extend(directory_blocks(view, path, node, names));
                metadata
                    .extend(inodes_in(view, path, names).filter_map(|it| volume.locate_inode(it)));
            }
        }
    }
    let volumes = volumes.into_values().flatten();
    let volumes = volumes.map(|(volume, metadata)| VolumeLayout { uuid: volume.id(), metadata });
    task.goes_on().then(|| Layout { volumes: volumes.collect() })
}

/// Of a directory in which `names` entries are looked up.
fn inodes_in(view: &View, path: &[u8], names: u32) -> impl Iterator<Item = u64> {
    let directory = (names > 0).then(|| view.open_directory(path).ok()).flatten();
    let limit = walk::entries_worth(names);
    let entries = directory.map(|(directory, _)| walk::list(directory, limit));
    entries.filter(|entries| entries.len() < limit).into_iter().flatten().map(|entry| entry.inode)
}

fn directory_blocks(view: &View, path: &[u8], node: &Node, names: u32) -> Vec<PageRange> {
    if node.shape != (Shape::Directory { was_searched: true }) {
        return Vec::new();
    }
    let Ok((directory, size)) = view.open_directory(path) else { return Vec::new() };
    let is_whole = size <= WHOLE_DIRECTORY || names >= size.pages();
    extents::device_pages(directory, if is_whole { size } else { Bytes::PAGE })
}
