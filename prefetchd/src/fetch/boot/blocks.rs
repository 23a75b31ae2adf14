//! The blocks in which a volume is restored from a snapshot.

use crate::types::{Bytes, PageRange, PageSet};

/// A volume that is restored lazily fetches this much of its snapshot at the first touch of any of it.
const SNAPSHOT_BLOCK: Bytes = Bytes::kib(512);

/// The first of `pages` in each block of a snapshot.
pub fn block_starts(pages: &PageSet) -> PageSet {
    let (mut starts, mut next_block) = (PageSet::default(), 0);
    for range in pages.ranges() {
        while let start = range.start.max(next_block)
            && start < range.end
        {
            starts.insert(PageRange::new(start, start + 1));
            next_block = PageRange::aligned(start, SNAPSHOT_BLOCK).end;
        }
    }
    starts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_block_of_a_snapshot_is_touched_once_at_a_page_that_is_needed() {
        let ranges = [(3, 5), (100, 300), (1000, 1001)];
        let pages: PageSet =
            ranges.iter().map(|&(start, end)| PageRange::new(start, end)).collect();
        let starts: Vec<_> = block_starts(&pages).ranges().iter().map(|it| it.start).collect();
        assert_eq!(starts, [3, 128, 256, 1000]);
    }
}
