//! Counts a job's reads among the [`super::loans`], and drops older ones to make room.

use std::sync::Arc;

use super::loans::{LentFile, Remainder};
use super::task::Task;
use crate::plan::Read;
use crate::sys::page_cache::PageCache;
use crate::types::{Bytes, CacheId, PageSet, PageState};

/// Returns whether `read` fits under its program's memory limits.
pub fn charge(task: &Task, read: &Read<Arc<PageCache>>, cache: Option<CacheId>) -> bool {
    // Inodes and directories are few, and serve every program on their filesystem.
    let Some(index) = read.item else { return true };
    let limits = task.limits.current(&task.job);
    if limits.memory.is_empty() {
        return true;
    }
    if !make_room(task, read.pages.bytes()) {
        return false;
    }
    // Others may have cached some of the pages since the read was planned.
    let pages = read.file.missing(&read.pages.into());
    // The kernel remembers pages that it has lately reclaimed, and makes them active when they are
    // read again. They would then look as if someone had used them twice.
    pages.ranges().iter().for_each(|&range| read.file.drop_pages(range));
    let item = &task.job.forecast.items()[index];
    let is_guess = task.places.is_guess(item);
    let file = cache.map(|cache| LentFile { cache, name: item.name.clone(), is_guess });
    task.shared.loans.lend(&limits.memory, file, pages);
    true
}

pub fn make_room(task: &Task, size: Bytes) -> bool {
    let reclaim = |file: &_, pages: &_, is_awaited| reclaim(task, file, pages, is_awaited);
    task.shared.loans.make_room(&task.limits.current(&task.job).memory, size, task.start, reclaim)
}

fn reclaim(task: &Task, file: &LentFile, pages: &PageSet, is_awaited: bool) -> Remainder {
    let monitor = &task.shared.monitor;
    let those_that = |pages: &PageSet, are_so: &dyn Fn(PageState) -> bool| -> PageSet {
        let runs = pages.ranges().iter().flat_map(|&it| monitor.page_states(file.cache, it));
        runs.filter(|&(_, state)| are_so(state)).map(|(run, _)| run).collect()
    };
    let spare = those_that(pages, &|state| match state {
        PageState::UsedOnce | PageState::Failed => true,
        PageState::Unused => !is_awaited,
        PageState::Absent | PageState::Arriving | PageState::Foreign | PageState::InUse => false,
    });
    if !spare.is_empty() {
        let opened = task.places.open_again(&file.name, file.is_guess, &task.leased());
        match opened.ok().filter(|it| monitor.cache_of(&it.cache.file) == Some(file.cache)) {
            Some(opened) => spare.ranges().iter().for_each(|&it| opened.cache.drop_pages(it)),
            None => return Remainder::OutOfReach,
        }
    }
    Remainder::Cached(those_that(pages, &|state| {
        !matches!(state, PageState::Absent | PageState::Foreign)
    }))
}
