//! How far a job may go to find a file, and why it may not get there.

/// How far a path look-up may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    CachedOnly,
    Device,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unopened {
    /// There is no regular file by this name any more.
    Gone,
    /// Finding it would take I/O, and [`Reach::CachedOnly`] was asked for.
    NameNotCached,
    /// The settings, its filesystem's type or its permissions rule it out.
    Excluded,
    /// Leased, or out of reach for now.
    Unavailable,
}
