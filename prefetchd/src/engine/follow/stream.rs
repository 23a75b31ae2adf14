//! One pass through a large file, and the window that is read ahead of it.
//!
//! A reader whose pages are cached leaves no trace. So each window has a marker: one page that is
//! left out, whose miss says that the reader has come so far. The next window is read then, as the
//! kernel's own read-ahead does on a smaller scale. A window is as long as what has been read
//! before it, so a reader that stops early wastes little.

use crate::types::{Bytes, PageRange, PageSet};

/// Misses that lie together are a stream once they span this much. With 1 MiB, programs that were
/// never seen read a fifth more as they started (measured).
const LEAST_SPAN: Bytes = Bytes::mib(8);
/// Without the kernel's read-ahead, that span would take 2048 reads. So this many short ones do too.
const SHORT_READS: u64 = 16;
const SHORT_READ: Bytes = Bytes::kib(16);
/// How far a miss may lie from where it is expected. `memcpy` often goes through a piece backwards.
const SLACK: Bytes = Bytes::mib(2);
/// The share of what a pass spans that its reader must have taken, for it to be a stream.
const LEAST_DENSITY: f64 = 0.9;
/// Its marker then lies beyond where a reader that has caught up may miss next.
const SHORTEST_WINDOW: Bytes = Bytes::mib(4);
/// How far behind the reader a page must still be cached. If it is not, the reader drops its pages,
/// or memory has no room for a window.
const KEPT_BEHIND: Bytes = Bytes::mib(32);
/// A reader that misses this much of what was read for it is better off alone.
const MOST_LOST: Bytes = Bytes::mib(1);

/// What a job is to read.
#[derive(Debug, PartialEq)]
pub struct Window {
    pub pages: PageSet,
    /// A page that the reader has passed, and that should still be cached.
    pub behind: PageSet,
}

#[derive(Clone, Debug)]
struct Ahead {
    /// Where the latest window ends.
    end: u32,
    /// The next is due once the reader has passed this page.
    marker: u32,
    /// What was read for the reader, and lies before it.
    unread: PageSet,
    lost: Bytes,
}

#[derive(Debug)]
pub struct Stream {
    size: Bytes,
    /// From the first page that it has missed to the last.
    passed: PageRange,
    /// How much of that it has missed, and how much has been speculated for it.
    missed: Bytes,
    speculated: Bytes,
    reads: u32,
    /// What the reader has streamed of the files before this one.
    earlier: Bytes,
    ahead: Option<Ahead>,
}

impl Stream {
    pub fn new(size: Bytes, miss: PageRange) -> Self {
        Self {
            size,
            passed: miss,
            missed: miss.bytes(),
            speculated: Bytes::ZERO,
            reads: 1,
            earlier: Bytes::ZERO,
            ahead: None,
        }
    }

    /// The pass through the next file, of `size`, whose first window is [`Self::first_of_next`].
    pub fn continued(&self, size: Bytes, end: u32, unread: PageSet) -> Self {
        let ahead = Some(Ahead { end, marker: 0, unread, lost: Bytes::ZERO });
        Self { earlier: self.streamed(), ahead, ..Self::new(size, PageRange::new(0, 0)) }
    }

    pub fn is_followed(&self) -> bool {
        self.ahead.is_some()
    }

    pub fn passed(&self) -> PageRange {
        self.passed
    }

    /// Whether `miss` goes on with it. `speculated` may have been read for the reader otherwise.
    pub fn leads_to(&self, miss: PageRange, speculated: &PageSet) -> bool {
        let gap =
            speculated.missing(PageRange::new(self.front(), miss.start)).map(PageRange::bytes);
        // A reader that is far behind a stream that is followed needs a window of its own.
        let near = if self.is_followed() { self.passed.end } else { self.passed.start };
        miss.end.saturating_add(SLACK.pages()) > near && gap.sum::<Bytes>() <= SLACK
    }

    /// Returns how much of what was read for the reader it has now passed.
    pub fn advance(&mut self, miss: PageRange, speculated: &PageSet) -> Bytes {
        self.passed =
            PageRange::new(self.passed.start.min(miss.start), self.passed.end.max(miss.end));
        self.missed += miss.bytes();
        self.speculated = speculated.within(self.passed).map(PageRange::bytes).sum();
        self.reads = self.reads.saturating_add(1);
        if let Some(ahead) = &mut self.ahead {
            ahead.lost += ahead.unread.within(miss).map(PageRange::bytes).sum();
            ahead.unread = ahead.unread.without(&miss.into());
        }
        self.take_passed()
    }

    /// Takes what a job has read. Returns how much of that the reader has passed already.
    pub fn deliver(&mut self, pages: &PageSet) -> Bytes {
        self.ahead.iter_mut().for_each(|ahead| ahead.unread.include(pages));
        self.take_passed()
    }

    fn take_passed(&mut self) -> Bytes {
        let Some(Ahead { unread, .. }) = &mut self.ahead else { return Bytes::ZERO };
        let before = unread.bytes();
        *unread = unread.without(&PageRange::new(0, self.passed.end).into());
        before.saturating_sub(unread.bytes())
    }

    pub fn has_lost_its_window(&self) -> bool {
        self.ahead.as_ref().is_some_and(|ahead| ahead.lost >= MOST_LOST)
    }

    /// Begins afresh from where the reader is.
    pub fn give_up(&mut self) {
        *self = Self::new(self.size, PageRange::new(self.passed.end, self.passed.end));
    }

    fn streamed(&self) -> Bytes {
        self.earlier + self.passed.bytes()
    }

    /// Whether the next window should be read now.
    pub fn is_due(&self) -> bool {
        let Some(ahead) = &self.ahead else {
            let (reads, span) = (u64::from(self.reads), self.passed.bytes());
            let has_short_reads = reads >= SHORT_READS && span.0 <= reads * SHORT_READ.0;
            return self.missed + self.speculated >= span.scaled(LEAST_DENSITY)
                && (span >= LEAST_SPAN || has_short_reads);
        };
        self.passed.end > ahead.marker
    }

    /// Whether all of its file has been asked for.
    pub fn is_at_the_end(&self) -> bool {
        self.front() >= self.size.pages()
    }

    fn front(&self) -> u32 {
        self.passed.end.max(self.ahead.as_ref().map_or(0, |it| it.end))
    }

    fn length(&self, longest: Bytes) -> u32 {
        self.streamed().min(longest).max(SHORTEST_WINDOW).pages()
    }

    /// `page_size` is the machine's, which is the least that can be left out.
    pub fn take_window(&mut self, longest: Bytes, page_size: Bytes) -> Window {
        let (start, length) = (self.front(), self.length(longest));
        let whole = PageRange::whole(self.size);
        let end = start.saturating_add(length).min(whole.end);
        // A reader that has caught up waits at the start, so there a marker would tell nothing.
        let marker = if start == self.passed.end { start + (end - start) / 2 } else { start };
        let page_of = |page: u32| {
            let first = page - page % page_size.pages();
            PageRange::new(first, first.saturating_add(page_size.pages()))
        };
        // The last page shows that the reader has used the last window.
        let markers = PageSet::from_iter([marker, whole.end.saturating_sub(1)].map(page_of));
        let marker = page_of(marker).start;
        let first = Ahead { end, marker, unread: PageSet::default(), lost: Bytes::ZERO };
        self.ahead = Some(Ahead { end, marker, ..self.ahead.take().unwrap_or(first) });

        let behind = self.passed.start.max(self.passed.end.saturating_sub(KEPT_BEHIND.pages()));
        // A page that has only just been missed may not have arrived.
        let has_arrived = self.passed.bytes() >= SLACK;
        Window {
            pages: markers.missing(PageRange::new(start, end)).collect(),
            behind: has_arrived.then(|| PageRange::new(behind, behind + 1)).into_iter().collect(),
        }
    }

    /// The first window of the file that is read next, if the reader has taken most of this one.
    pub fn first_of_next(&self, longest: Bytes, page_size: Bytes) -> Option<PageRange> {
        let pages = PageRange::new(page_size.pages(), self.length(longest));
        (self.is_followed() && self.passed.start <= self.size.pages() / 2).then_some(pages)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::plan::fit::LONGEST_WINDOW;

    /// A reader takes these ranges of a file in turn, and each job ends at once. Returns how
    /// often it missed, and all that is then cached.
    fn read(size: Bytes, reads: impl Iterator<Item = PageRange>) -> (u32, PageSet) {
        let (mut stream, mut cached, mut misses) = (None::<Stream>, PageSet::default(), 0);
        for wanted in reads {
            for miss in cached.missing(wanted).collect::<Vec<_>>() {
                misses += 1;
                cached.insert(miss);
                let Some(stream) = &mut stream else {
                    stream = Some(Stream::new(size, miss));
                    continue;
                };
                assert!(stream.leads_to(miss, &PageSet::default()));
                stream.advance(miss, &PageSet::default());
                if stream.is_due() && !stream.is_at_the_end() {
                    let window = stream.take_window(LONGEST_WINDOW, Bytes::PAGE);
                    stream.deliver(&window.pages.without(&cached));
                    cached.include(&window.pages);
                }
            }
        }
        (misses, cached)
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn a_reader_seldom_misses_and_little_is_read_beyond_it(
            start in 0..100_000u32,
            length in 1..200_000u32,
            step in prop::sample::select(vec![1u32, 32, 640]),
        ) {
            let pages = PageRange::new(start, start + length);
            let (misses, cached) = read(Bytes::mib(1000), pages.intersect(PageRange::whole(Bytes::mib(1000))).pieces(Bytes::of_pages(step)));
            prop_assert!(misses <= 64 + 24, "{misses} misses");
            let beyond = cached.without(&pages.into()).bytes();
            let most = (pages.bytes().scaled(2.0) + Bytes::mib(8)).min(LONGEST_WINDOW.scaled(2.1));
            prop_assert!(beyond <= most, "{beyond} beyond {}", pages.bytes());
        }
    }

    #[test]
    fn pieces_that_are_copied_backwards_are_a_stream_and_a_stride_is_none() {
        let pieces = || PageRange::whole(Bytes::mib(200)).pieces(Bytes::mib(1));
        let backwards =
            |piece: PageRange| Vec::from_iter(piece.pieces(Bytes::kib(64))).into_iter().rev();
        assert!(read(Bytes::mib(200), pieces().flat_map(backwards)).0 < 200);
        let stride = pieces().map(|piece| PageRange::new(piece.start, piece.start + 32));
        assert_eq!(read(Bytes::mib(200), stride).1.bytes(), Bytes::mib(25));
    }
}
