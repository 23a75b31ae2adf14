//! What the kernel reads besides the pages that were asked for, after mm/readahead.c and
//! mm/filemap.c, with the default `read_ahead_kb` of 128.

use crate::types::PageRange;

pub const MAX_PAGES: u32 = 32;

/// Pages to read, and the one of them whose use starts the next read-ahead.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    pub pages: PageRange,
    pub mark: Option<u32>,
}

impl Window {
    fn new(start: u32, size: u32, size_after_mark: u32) -> Self {
        let end = start.saturating_add(size);
        let mark = (size_after_mark > 0).then(|| end - size_after_mark);
        Self { pages: PageRange::new(start, end), mark }
    }
}

/// The state of one open file.
#[derive(Default)]
pub struct ReadAhead {
    latest: Option<Window>,
    /// Where the latest read ended.
    position: u32,
}

impl ReadAhead {
    pub fn note_read(&mut self, pages: PageRange) {
        self.position = pages.end;
    }

    /// A read lacks the first of `wanted`. Only a sequential one gets more than it asks for.
    pub fn after_read_miss(&mut self, wanted: PageRange) -> Window {
        let is_sequential = wanted.start == 0 || wanted.start.abs_diff(self.position) <= 1;
        if !is_sequential {
            return Window { pages: wanted, mark: None };
        }
        let size = match wanted.len().next_power_of_two() {
            1 => 4,
            size @ ..=8 => 2 * size,
            _ => MAX_PAGES.max(wanted.len()),
        };
        let extra = if size > wanted.len() { size - wanted.len() } else { size / 2 };
        *self.latest.insert(Window::new(wanted.start, size, extra))
    }

    /// A fault reads around its page. No mark is set, since a trace tells only which pages were
    /// mapped together, not whether the marked one among them was used.
    pub fn after_fault_miss(&mut self, page: u32) -> Window {
        let start = page.saturating_sub(MAX_PAGES / 2);
        *self.latest.insert(Window::new(start, MAX_PAGES, 0))
    }

    /// A marked page was used. `next_gap` is the first page after it that is not cached.
    pub fn after_mark(&mut self, page: u32, next_gap: u32) -> Window {
        let covered = match self.latest {
            Some(latest) if latest.mark == Some(page) => latest.pages,
            _ => PageRange::new(page, next_gap),
        };
        let size = (2 * covered.len()).min(MAX_PAGES);
        *self.latest.insert(Window::new(covered.end, size, size))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sequential_reader_gets_windows_that_double_up_to_the_limit() {
        let mut file = ReadAhead::default();
        let mut window = file.after_read_miss(PageRange::new(0, 1));
        let mut ends = vec![window.pages.end];
        for _ in 0..4 {
            window = file.after_mark(window.mark.unwrap(), window.pages.end);
            ends.push(window.pages.end);
        }
        assert_eq!(ends, [4, 12, 28, 60, 92]);
    }

    #[test]
    fn a_random_read_gets_what_it_asks_for_and_a_fault_its_surroundings() {
        let mut file = ReadAhead::default();
        let wanted = PageRange::new(100, 102);
        assert_eq!(file.after_read_miss(wanted), Window { pages: wanted, mark: None });
        assert_eq!(file.after_fault_miss(100).pages, PageRange::new(84, 116));
    }
}
