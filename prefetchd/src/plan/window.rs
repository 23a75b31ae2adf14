//! The part of a plan that is ordered by its place on the device, and then read.

use std::sync::Arc;

use foldhash::HashMap;

use super::elevator::{self, Request};
use super::order::WindowSize;
use crate::types::{Bytes, DeviceClass};

pub struct Window<File> {
    class: DeviceClass,
    requests: Vec<Request>,
    /// By item. Empty on a disk that spins, whose one window may have any number of files.
    files: HashMap<usize, Arc<File>>,
    size: Bytes,
    largest: WindowSize,
}

/// The contents of a window, in the order in which to read them.
pub struct Sorted<File> {
    pub requests: Vec<Request>,
    pub files: HashMap<usize, Arc<File>>,
}

impl<File> Window<File> {
    pub fn new(class: DeviceClass) -> Self {
        let files = HashMap::default();
        Self { class, requests: Vec::new(), files, size: Bytes::ZERO, largest: WindowSize::FIRST }
    }

    /// `requests` are all for `file`.
    pub fn add(&mut self, file: File, requests: Vec<Request>) {
        // Each look-up would pull a head away from the pages, so there all look-ups come first.
        if let Some(first) = requests.first().filter(|_| self.class != DeviceClass::Spinning) {
            self.files.insert(first.item, Arc::new(file));
            self.size += requests.iter().map(|request| request.extent.pages.bytes()).sum();
        }
        self.requests.extend(requests);
    }

    pub fn is_full(&self, most_files: usize) -> bool {
        self.size >= self.largest.0 || self.files.len() >= most_files
    }

    /// Leaves the next window.
    pub fn take(&mut self) -> Sorted<File> {
        let largest = self.largest.next();
        let Self { mut requests, files, .. } =
            std::mem::replace(self, Self { largest, ..Self::new(self.class) });
        if self.class == DeviceClass::Spinning {
            requests = elevator::sort(requests);
        } else {
            requests.sort_by_key(|request| request.extent.position);
        }
        Sorted { requests, files }
    }
}
