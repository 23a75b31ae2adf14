//! Finds the inode and directory blocks that a launch needs, for the next one's sweep.

use foldhash::HashMap;

use super::ext4::Volume;
use super::extents;
use super::run::Run;
use super::view::{Reach, View};
use super::walk::{Node, Shape, Walker};
use crate::mounts::DeviceNumber;
use crate::predict::{Layout, VolumeLayout};
use crate::types::{Bytes, PageRange, PageSet};

/// A directory is taken whole up to this size. A larger one is mostly skipped by its index.
const WHOLE_DIRECTORY: Bytes = Bytes::kib(512);

impl Run<'_> {
    /// Gives up if the launch ends first, since its filesystems may then be on their way out.
    pub(super) fn survey(&self) -> Option<Layout> {
        let mut volumes = HashMap::<DeviceNumber, Option<(Volume, PageSet)>>::default();
        for is_private in [false, true] {
            let items =
                self.likely_items().filter(|(_, item)| item.name.is_private() == is_private);
            let mut items = items.peekable();
            let Some(view) = items.peek().and_then(|(_, item)| self.view_of(&item.name)) else {
                continue;
            };
            let mut walker = Walker::new(view);
            for (_, item) in items {
                self.goes_on().then_some(())?;
                walker.resolve(&item.name);
            }
            for (path, node) in walker.nodes() {
                self.goes_on().then_some(())?;
                let Some(mount) = view.mounts.holding(path) else { continue };
                let open = || {
                    Some((
                        self.shared.devices.under(mount, &self.job.mounts).volume(mount)?,
                        PageSet::default(),
                    ))
                };
                if let Some((volume, metadata)) = volumes.entry(mount.device).or_insert_with(open) {
                    metadata.extend(volume.locate_inode(node.inode));
                    metadata.extend(directory_blocks(view, path, node).unwrap_or_default());
                }
            }
        }
        let volumes = volumes.into_values().flatten();
        Some(Layout {
            volumes: volumes
                .map(|(volume, metadata)| VolumeLayout { uuid: volume.uuid, metadata })
                .collect(),
        })
    }
}

fn directory_blocks(view: &View, path: &[u8], node: &Node) -> Option<Vec<PageRange>> {
    (node.shape == Shape::Directory { was_searched: true }).then_some(())?;
    let (held, status) = view.hold(path, Reach::Device).ok()?;
    (status.st_mode & libc::S_IFMT == libc::S_IFDIR).then_some(())?;
    let size = Bytes(status.st_size.cast_unsigned());
    let span = PageRange::whole(if size <= WHOLE_DIRECTORY { size } else { Bytes::PAGE });
    let extents = extents::of(view.reopen(&held)?, span).into_iter();
    Some(
        extents
            .map(|extent| {
                PageRange::covering(extent.position, extent.pages.intersect(span).bytes())
            })
            .collect(),
    )
}
