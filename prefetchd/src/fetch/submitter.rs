//! Chooses the system calls that start a job's reads.

use std::sync::Arc;

use crate::plan::{READS_PER_SUBMISSION, Read};
use crate::sys::io_uring::ReadRing;
use crate::sys::page_cache::PageCache;

#[derive(Default)]
pub struct Submitter {
    /// Made when it is first of use. The inner `None` is a ring that cannot be had.
    ring: Option<Option<ReadRing>>,
}

impl Submitter {
    pub fn submit(&mut self, reads: &[Read<Arc<PageCache>>]) {
        let adjoin =
            |pair: &[Read<_>]| pair[0].position + pair[0].pages.bytes() == pair[1].position;
        if reads.windows(2).any(adjoin) {
            let ring = self.ring.get_or_insert_with(|| ReadRing::new(READS_PER_SUBMISSION).ok());
            let requests = reads.iter().map(|it| (&*it.file, it.pages));
            // A ring that has failed may still hold reads, of descriptors that are then closed.
            ring.take_if(|ring| ring.request(requests).is_err());
        }
        // Advice reads what the ring has not, and costs little where it has.
        reads.iter().for_each(|read| read.file.request(read.pages));
    }
}
