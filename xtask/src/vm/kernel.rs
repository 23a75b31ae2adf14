//! The kernels that guests run: Debian 12's, and the newest of Debian unstable.

use std::fmt;

use clap::ValueEnum;

use crate::architecture::Architecture;

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, ValueEnum)]
pub enum Kernel {
    #[value(name = "6.1")]
    V6_1,
    #[value(name = "6.12")]
    V6_12,
    Newest,
    #[value(name = "6.1-arm64")]
    V6_1Arm64,
    #[value(name = "6.12-arm64-16k")]
    V6_12Arm64Pages16k,
}

impl Kernel {
    /// Debian 12's own.
    pub fn of(architecture: Architecture) -> [Self; 2] {
        match architecture {
            Architecture::X86_64 => [Self::V6_1, Self::V6_12],
            Architecture::Arm64 => [Self::V6_1Arm64, Self::V6_12Arm64Pages16k],
        }
    }

    pub fn architecture(self) -> Architecture {
        match self {
            Self::V6_1 | Self::V6_12 | Self::Newest => Architecture::X86_64,
            Self::V6_1Arm64 | Self::V6_12Arm64Pages16k => Architecture::Arm64,
        }
    }

    pub fn version(self) -> &'static str {
        match self {
            Self::V6_1 | Self::V6_1Arm64 => "6.1",
            Self::V6_12 | Self::V6_12Arm64Pages16k => "6.12",
            Self::Newest => "newest",
        }
    }

    pub fn package(self) -> &'static str {
        match self {
            Self::V6_1 | Self::Newest => "linux-image-cloud-amd64",
            Self::V6_12 => "linux-image-6.12-cloud-amd64",
            Self::V6_1Arm64 => "linux-image-cloud-arm64",
            Self::V6_12Arm64Pages16k => "linux-image-6.12-arm64-16k",
        }
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.to_possible_value().expect("no kernel is hidden").get_name())
    }
}
