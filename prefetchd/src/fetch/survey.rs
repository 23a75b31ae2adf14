//! Finds the inode and directory blocks that a launch needs, for the next one's sweep.

use foldhash::HashMap;

use super::task::Task;
use super::view::View;
use super::walk::{Node, Shape, Walker};
use crate::sys::ext4::Volume;
use crate::sys::extents;
use crate::types::{Bytes, DeviceNumber, Layout, PageRange, PageSet, VolumeLayout};

/// A directory is taken whole up to this size. A larger one is mostly skipped by its index.
const WHOLE_DIRECTORY: Bytes = Bytes::kib(512);

/// `None` if the launch ends first, since its filesystems may then be on their way out.
pub fn survey(task: &Task) -> Option<Layout> {
    let mut volumes = HashMap::<DeviceNumber, Option<(Volume, PageSet)>>::default();
    for is_private in [false, true] {
        let names = task.job.likely_items().map(|(_, item)| &item.name);
        let mut names = names.filter(|name| name.is_private() == is_private).peekable();
        let Some(view) = names.peek().and_then(|name| task.view_of(name)) else { continue };
        let mut walker = Walker::new(view);
        for name in names.take_while(|_| task.goes_on()) {
            walker.resolve(name);
        }
        for (path, node) in walker.nodes().take_while(|_| task.goes_on()) {
            let Some(mount) = view.mounts.holding(path) else { continue };
            let open = || {
                // A refusal is reported when there is something to sweep.
                let volume = task.shared.devices.under(mount, &task.host.mounts).volume(mount);
                volume.ok().flatten().map(|volume| (volume, PageSet::default()))
            };
            if let Some((volume, metadata)) = volumes.entry(mount.device).or_insert_with(open) {
                metadata.extend(volume.locate_inode(node.inode));
                metadata.extend(directory_blocks(view, path, node));
            }
        }
    }
    let volumes = volumes.into_values().flatten();
    let volumes = volumes.map(|(volume, metadata)| VolumeLayout { uuid: volume.uuid, metadata });
    task.goes_on().then(|| Layout { volumes: volumes.collect() })
}

fn directory_blocks(view: &View, path: &[u8], node: &Node) -> Vec<PageRange> {
    if node.shape != (Shape::Directory { was_searched: true }) {
        return Vec::new();
    }
    let Ok((directory, size)) = view.open_directory(path) else { return Vec::new() };
    let span = PageRange::whole(if size <= WHOLE_DIRECTORY { size } else { Bytes::PAGE });
    let extents = extents::of(directory, span).into_iter();
    extents
        .map(|extent| PageRange::covering(extent.position, extent.pages.intersect(span).bytes()))
        .collect()
}
