//! Looks at a job's names, resolves them and opens them, by the rules in [`super::places`].

use super::gather::Medium;
use super::survey;
use super::task::Task;
use crate::plan::{Found, Machine, Names, OpenFile};
use crate::predict::{Item, Symlink, moves};
use crate::sys::mounts::Storage;
use crate::sys::page_cache::PageCache;
use crate::sys::threads;
use crate::sys::view::Opened;
use crate::sys::walk::Walker;
use crate::types::{Layout, Move, PageSet, Probability, Reach, Unopened};

/// The symlinks that most of the forecast depends on come first. Each further one delays the first
/// read.
const MOST_LINKS: usize = 32;

impl Names for Task {
    /// For the daemon's view and the process's.
    type Walk<'a> = [Option<Walker<'a>>; 2];

    fn look(&self, item: &Item, wanted: &PageSet) -> Result<Found, Unopened> {
        let mount = self.places.mount_of(item)?;
        if mount.storage == Storage::Remote {
            return Ok(Found::Remote);
        }
        if wanted.is_empty() {
            let is_cold = self.places.is_cold(&item.name);
            return if is_cold { Err(Unopened::NameNotCached) } else { Ok(Found::Name) };
        }
        let Opened { cache, stamp, inode } = self.open_file(item, Reach::CachedOnly)?;
        let watch = self.shared.monitor.watch_inode(inode);
        let lacks_pages = || cache.lacks_any(&item.adapt(wanted.clone(), cache.size));
        let lacks_pages = (!mount.has_own_cache()).then(lacks_pages);
        Ok(Found::File { stamp: Some(stamp), lacks_pages, watch })
    }

    async fn look_up<'a>(&'a self, item: &Item, walk: &mut Self::Walk<'a>) {
        let reach = self.job.reach();
        for route @ (view, name) in &self.places.routes(&item.name, reach) {
            let walker = &mut walk[usize::from(name.is_private())];
            let walker = walker.get_or_insert_with(|| Walker::new(view, reach));
            let is_listed = walker.resolve(name).is_some();
            if is_listed && self.places.may_list(item, route, reach) {
                walker.read_ahead(name, item.names, || self.goes_on());
            }
        }
    }

    async fn open(&self, medium: &Medium, item: &Item) -> Result<OpenFile<PageCache>, Unopened> {
        let Opened { cache, inode, .. } = self.open_file(item, self.job.reach())?;
        let watch = self.shared.monitor.watch_inode(inode);
        // A page is written back under the limits of the cgroup that has read it.
        let is_written = || item.changes_often() || self.shared.monitor.has_writers(&cache.file);
        let limits = self.limits.current(&self.job);
        if medium.io_limits(&limits).any(|limit| limit.bounds_write_back) && is_written() {
            return Err(Unopened::Excluded);
        }
        Ok(OpenFile { size: cache.size, file: cache, watch })
    }

    /// Only the first call looks, and the others wait for it.
    fn check_links(&self, least_share: Probability, reach: Reach) {
        self.links_checked.call_once(|| {
            let moves = moves_behind_links(self, least_share, reach);
            if !moves.is_empty() {
                self.report().moves = moves;
                self.job.control.cancel();
            }
        });
    }

    fn survey(&self) -> Option<Layout> {
        survey::survey(self)
    }
}

/// Of the links that at least `least_share` of the forecast depends on.
fn moves_behind_links(
    Task { job, places, .. }: &Task,
    least_share: Probability,
    reach: Reach,
) -> Vec<Move> {
    let item_of = |symlink: &Symlink| &job.forecast.items()[symlink.item];
    let weighty = job.forecast.symlinks().iter().take_while(|it| it.share >= least_share);
    let symlinks = weighty.filter(|it| {
        !job.is_under_way(item_of(it)) && it.link.is_private() == item_of(it).name.is_private()
    });
    let symlinks: Vec<_> = symlinks.take(MOST_LINKS).collect();
    let found = threads::filter_map(&symlinks, symlinks.len().div_ceil(4), |symlink| {
        let link = &symlink.link;
        let target = Walker::new(places.view_of(link)?, reach).target(link)?;
        moves::behind_symlink(&job.forecast, symlink, &target)
    });
    let firsts = found.iter().enumerate().filter(|&(at, moved)| !found[..at].contains(moved));
    firsts.map(|(_, moved)| moved.clone()).collect()
}
