//! The choice of a disk to model.

use std::time::Duration;

use anyhow::bail;

use super::files::parse_size;
use crate::simulate::pages::DiskModel;
use crate::simulate::whole_files::ServiceTimes;
use crate::types::Bytes;

/// Beyond these, a replay would spend its time on the daemon's retries.
const LEAST_BANDWIDTH: Bytes = Bytes::kib(64);
const LONGEST_LATENCY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "The disk, with --pages or --timed")]
pub struct DiskOptions {
    /// The disk to model
    #[arg(long, requires = "with_disk", default_value = "cloud")]
    disk: DiskKind,
    /// Override the disk's latency, like 2ms
    #[arg(long, requires = "with_disk", value_name = "TIME", value_parser = humantime::parse_duration)]
    latency: Option<Duration>,
    /// Override what the disk reads in a second, like 200MB
    #[arg(long, requires = "with_disk", value_name = "SIZE", value_parser = parse_size)]
    bandwidth: Option<Bytes>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum DiskKind {
    /// 7200 rpm
    Hdd,
    /// A network volume of 3000 requests a second
    Cloud,
    /// SATA
    Ssd,
    /// The cloud volume, just restored from a snapshot; only with --pages
    Lazy,
}

impl DiskOptions {
    pub fn for_pages(&self) -> anyhow::Result<DiskModel> {
        let mut model = match self.disk {
            DiskKind::Hdd => DiskModel::HDD,
            DiskKind::Cloud => DiskModel::CLOUD,
            DiskKind::Ssd => DiskModel::SSD,
            DiskKind::Lazy => DiskModel::LAZY,
        };
        model.bytes_per_second = self.bandwidth.unwrap_or(model.bytes_per_second);
        model.latency = self.latency.unwrap_or(model.latency);
        if model.latency > LONGEST_LATENCY {
            bail!("--latency is out of range: use at most {LONGEST_LATENCY:?}");
        }
        if model.bytes_per_second < LEAST_BANDWIDTH {
            bail!("--bandwidth is out of range: use at least {LEAST_BANDWIDTH}");
        }
        Ok(model)
    }

    pub fn for_whole_files(&self) -> anyhow::Result<ServiceTimes> {
        let (megabytes_per_second, per_request_us, latency_us) = match self.disk {
            DiskKind::Hdd => (150, 8000, 0),
            DiskKind::Cloud => (125, 333, 1000),
            DiskKind::Ssd => (520, 12, 120),
            DiskKind::Lazy => bail!("whole files lie on no blocks: use --disk lazy with --pages"),
        };
        Ok(ServiceTimes {
            bytes_per_second: self.bandwidth.unwrap_or(Bytes(megabytes_per_second * 1_000_000)),
            per_request: Duration::from_micros(per_request_us),
            latency: self.latency.unwrap_or(Duration::from_micros(latency_us)),
        })
    }
}
