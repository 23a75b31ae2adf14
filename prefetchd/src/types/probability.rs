//! Chances.

use std::fmt;
use std::ops::Mul;

use serde::{Deserialize, Serialize};

/// A number from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(try_from = "f32")]
pub struct Probability(f32);

impl Probability {
    pub const NEVER: Self = Self(0.0);
    pub const CERTAIN: Self = Self(1.0);

    /// Clamps, and takes NaN for 0.
    pub const fn new(value: f32) -> Self {
        Self(value.max(0.0).min(1.0))
    }

    pub const fn get(self) -> f32 {
        self.0
    }

    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl TryFrom<f32> for Probability {
    type Error = String;

    fn try_from(value: f32) -> Result<Self, String> {
        if (0.0..=1.0).contains(&value) {
            Ok(Self(value))
        } else {
            Err(format!("{value} is out of range: a chance is from 0 to 1"))
        }
    }
}

impl Mul for Probability {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        Self(self.0 * other.0)
    }
}

impl fmt::Display for Probability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:.0}%", self.0 * 100.0))
    }
}
