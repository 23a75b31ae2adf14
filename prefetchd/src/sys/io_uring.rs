//! Starts many reads under one plug, so that the block layer merges those that are neighbours.
//!
//! From Linux 6.12 a buffered read with `RWF_NOWAIT` starts the I/O that it lacks, and fails at once.
//! So nothing is ever pending in the ring, and with no buffer, no data reaches this process.

use std::io;
use std::os::fd::AsRawFd;

use io_uring::register::Restriction;
use io_uring::{IoUring, opcode, types};

use super::page_cache::PageCache;
use crate::types::PageRange;

const NEEDED_RELEASE: [u32; 2] = [6, 12];

#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("before Linux 6.12, io_uring cannot start a read without waiting for it")]
    OldKernel,
    #[error("io_uring is refused: {0}")]
    Refused(#[from] io::Error),
}

pub struct ReadRing(IoUring);

impl ReadRing {
    /// With room for that many `reads` at a time.
    pub fn new(reads: usize) -> Result<Self, Unusable> {
        let system = nix::sys::utsname::uname().map_err(io::Error::from)?;
        if !starts_reads(&system.release().to_string_lossy()) {
            return Err(Unusable::OldKernel);
        }
        // No system call filter sees what a ring does, so it is enabled only once it can only read.
        let ring = IoUring::builder().setup_r_disabled().setup_submit_all().build(reads as u32)?;
        ring.submitter().register_restrictions(&mut [Restriction::sqe_op(opcode::Read::CODE)])?;
        ring.submitter().register_enable_rings()?;
        Ok(Self(ring))
    }

    /// Nothing tells whether a read was started: a filesystem may not support it.
    pub fn request<'a>(
        &mut self,
        reads: impl Iterator<Item = (&'a PageCache, PageRange)>,
    ) -> io::Result<()> {
        let mut previous = None;
        for (cache, pages) in reads {
            let file = types::Fd(cache.file.as_raw_fd());
            if previous.replace(file.0) != Some(file.0) {
                cache.stop_reading_ahead();
            }
            let read = opcode::Read::new(file, std::ptr::null_mut(), pages.bytes().0 as u32);
            let read = read.offset(pages.offset().0).rw_flags(libc::RWF_NOWAIT).build();
            // SAFETY: nothing is mapped at address zero, so the read writes to no memory.
            unsafe { self.0.submission().push(&read) }.map_err(io::Error::other)?;
        }
        self.0.submit()?;
        self.0.completion().for_each(drop);
        Ok(())
    }
}

fn starts_reads(release: &str) -> bool {
    let numbers =
        release.split(|it: char| !it.is_ascii_digit()).map_while(|it| it.parse::<u32>().ok());
    numbers.take(2).ge(NEEDED_RELEASE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_are_compared_by_number() {
        assert!(["6.12.0-rc1", "6.18.44", "7.0-generic"].into_iter().all(starts_reads));
        assert!(!["6.8.0-45", "6.1.140", "5.15.0", ""].into_iter().any(starts_reads));
    }

    #[test]
    fn the_ring_refuses_all_but_reads() {
        let ReadRing(mut ring) = ReadRing::new(4).expect("this test needs io_uring and Linux 6.12");
        let socket = opcode::Socket::new(libc::AF_UNIX, libc::SOCK_STREAM, 0).build();
        // SAFETY: the operation takes no memory.
        unsafe { ring.submission().push(&socket) }.unwrap();
        ring.submit_and_wait(1).unwrap();
        assert_eq!(ring.completion().next().unwrap().result(), -libc::EACCES);
    }
}
