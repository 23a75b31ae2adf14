//! The page cache of one open file: what is in it, and putting things in.

use std::fs::File;
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use crate::types::{Bytes, PageRange, PageSet};

/// The same on every architecture.
const SYS_CACHESTAT: libc::c_long = 451;

/// The most that one `mincore` is asked about, which bounds its buffer.
const MINCORE_SPAN: Bytes = Bytes::mib(256);

/// The machine's own page size.
pub fn page_size() -> Bytes {
    let size = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).ok().flatten();
    size.map_or(Bytes::PAGE, |size| Bytes(size.cast_unsigned()))
}

/// How much of a range is cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Residency {
    Absent,
    Partial,
    Whole,
}

impl Residency {
    /// `cached` counts the machine's own pages that `pages` reaches into, however little.
    fn of(pages: PageRange, cached: u64, page_size: Bytes) -> Self {
        let scale = page_size.pages();
        let reached = pages.end.div_ceil(scale) - pages.start / scale;
        match cached {
            0 => Self::Absent,
            _ if cached < reached.into() => Self::Partial,
            _ => Self::Whole,
        }
    }
}

pub struct PageCache {
    pub file: File,
    pub size: Bytes,
    /// On overlayfs `cachestat` looks at the overlay's own cache, which is always empty.
    pub is_stacked: bool,
}

impl PageCache {
    pub fn try_clone(&self) -> std::io::Result<Self> {
        Ok(Self { file: self.file.try_clone()?, ..*self })
    }

    /// The pages of `wanted` that exist and are not cached.
    pub fn missing(&self, wanted: &PageSet) -> PageSet {
        let mut missing = PageSet::default();
        for range in wanted.within(PageRange::whole(self.size)) {
            match self.residency(range) {
                Some(Residency::Absent) => missing.insert(range),
                Some(Residency::Whole) => {}
                Some(Residency::Partial) | None => range
                    .pieces(MINCORE_SPAN)
                    .for_each(|piece| self.find_missing(piece, &mut missing)),
            }
        }
        missing
    }

    /// Whether [`Self::missing`] would find anything, which is quicker to tell.
    pub fn lacks_any(&self, wanted: &PageSet) -> bool {
        wanted.within(PageRange::whole(self.size)).any(|range| match self.residency(range) {
            Some(residency) => residency != Residency::Whole,
            None => !self.missing(&PageSet::from(range)).is_empty(),
        })
    }

    pub fn resident(&self) -> PageSet {
        let whole = PageRange::whole(self.size);
        self.missing(&PageSet::from(whole)).missing(whole).collect()
    }

    /// Starts reading. The kernel silently shortens a range longer than the device's largest request.
    pub fn request(&self, pages: PageRange) {
        self.advise(pages, PosixFadviseAdvice::POSIX_FADV_WILLNEED);
    }

    /// Waits for the last page of a requested range, and returns whether it could be read.
    pub fn wait_for(&self, pages: PageRange) -> bool {
        let last = PageRange::new(pages.end.saturating_sub(1), pages.end);
        self.stop_reading_ahead();
        self.file.read_at(&mut [0], last.offset().0).is_ok()
    }

    /// From now on a read of this descriptor asks for its own pages and no others.
    pub fn stop_reading_ahead(&self) {
        self.advise(PageRange::new(0, 0), PosixFadviseAdvice::POSIX_FADV_RANDOM);
    }

    /// Moves cached pages to the active list, which takes two accesses.
    pub fn activate(&self, pages: PageRange) {
        // Populating a mapping marks a page accessed, unless it is mapped as a huge one.
        for piece in pages.pieces(Bytes::HUGE_PAGE.scaled(0.5)) {
            self.fault(piece, &[libc::MADV_POPULATE_READ; 2]);
        }
    }

    /// Maps `pages` without read-ahead, and gives each advice. Returns whether all was taken.
    fn fault(&self, pages: PageRange, advice: &[libc::c_int]) -> bool {
        self.with_mapping(pages, ProtFlags::PROT_READ, |mapping, length| {
            let mut advice = [libc::MADV_RANDOM].iter().chain(advice);
            // SAFETY: the advice only sets flags of our own mapping, or fills its page tables.
            advice.all(|&advice| unsafe { libc::madvise(mapping, length, advice) } == 0)
        })
    }

    /// Calls `act` with the address and length of a mapping that includes `pages`.
    fn with_mapping(
        &self,
        pages: PageRange,
        protection: ProtFlags,
        act: impl FnOnce(*mut libc::c_void, usize) -> bool,
    ) -> bool {
        let pages = from_page_boundary(pages);
        let Some(length) = NonZeroUsize::new(pages.bytes().0 as usize) else { return false };
        let offset = pages.offset().0.cast_signed();
        // SAFETY: a fresh mapping, which nothing in this process dereferences.
        let mapping =
            unsafe { mmap(None, length, protection, MapFlags::MAP_SHARED, &self.file, offset) };
        mapping.is_ok_and(|mapping| {
            let result = act(mapping.as_ptr(), length.get());
            // SAFETY: the mapping from above.
            let _ = unsafe { munmap(mapping, length.get()) };
            result
        })
    }

    /// Drops those of `pages` that are clean and not mapped, and forgets any that were evicted.
    pub fn drop_pages(&self, pages: PageRange) {
        // To the kernel, an empty range means the rest of the file.
        if !pages.is_empty() {
            self.advise(pages, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }

    /// Drops what is clean and not mapped.
    pub fn evict(&self) {
        let _ = self.file.sync_data();
        self.advise(PageRange::new(0, 0), PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }

    fn advise(&self, pages: PageRange, advice: PosixFadviseAdvice) {
        // Advice that fails leaves the program to read for itself, as it would have.
        let _ = posix_fadvise(
            &self.file,
            pages.offset().0.cast_signed(),
            pages.bytes().0.cast_signed(),
            advice,
        );
    }

    /// Counts pages still on their way too. Needs Linux 6.5.
    fn residency(&self, pages: PageRange) -> Option<Residency> {
        if self.is_stacked {
            return None;
        }
        let (range, mut counts) = ([pages.offset().0, pages.bytes().0], [0u64; 5]);
        // SAFETY: the arrays have the layouts of `struct cachestat_range` and `struct cachestat`.
        let status = unsafe {
            libc::syscall(
                SYS_CACHESTAT,
                self.file.as_raw_fd(),
                &raw const range,
                &raw mut counts,
                0,
            )
        };
        (status == 0).then(|| Residency::of(pages, counts[0], page_size()))
    }

    fn find_missing(&self, pages: PageRange, missing: &mut PageSet) {
        let scale = page_size().pages();
        let aligned = from_page_boundary(pages);
        let mut flags = vec![0u8; aligned.len().div_ceil(scale) as usize];
        self.with_mapping(aligned, ProtFlags::PROT_NONE, |mapping, length| {
            // SAFETY: there is one flag for each page of the mapping.
            unsafe { libc::mincore(mapping, length, flags.as_mut_ptr()) == 0 }
        });
        let starts = (aligned.start..).step_by(scale as usize);
        let absent = flags.iter().zip(starts).filter(|&(flag, _)| flag & 1 == 0);
        missing
            .extend(absent.map(|(_, start)| PageRange::new(start, start + scale).intersect(pages)));
    }
}

/// From the start of the machine's own page that `pages` begins in.
fn from_page_boundary(pages: PageRange) -> PageRange {
    let scale = page_size().pages();
    PageRange::new(pages.start / scale * scale, pages.end)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn a_range_that_straddles_two_large_pages_needs_both() {
        let straddling = PageRange::new(3, 5);
        assert_eq!(Residency::of(straddling, 1, Bytes::kib(16)), Residency::Partial);
        assert_eq!(Residency::of(straddling, 2, Bytes::kib(16)), Residency::Whole);
        assert_eq!(Residency::of(straddling, 1, Bytes::kib(64)), Residency::Whole);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_range_is_whole_just_if_each_of_its_pages_is_cached(
            scale in prop::sample::select(vec![1u32, 4, 16]),
            start in 0..40u32,
            length in 1..24u32,
            absent in prop::collection::btree_set(0..12u32, 0..4),
        ) {
            let reached: BTreeSet<_> = (start..start + length).map(|page| page / scale).collect();
            let cached = reached.difference(&absent).count() as u64;
            let pages = PageRange::new(start, start + length);
            let residency = Residency::of(pages, cached, Bytes::of_pages(scale));
            prop_assert_eq!(residency == Residency::Whole, reached.is_disjoint(&absent));
        }
    }
}
