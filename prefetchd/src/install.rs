//! Sets up the systemd unit.
