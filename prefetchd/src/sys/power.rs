//! Whether the machine runs on battery.

use std::fs;
use std::path::Path;

const SUPPLIES: &str = "sys/class/power_supply";

pub fn is_on_battery(root: &Path) -> bool {
    fs::read_dir(root.join(SUPPLIES)).into_iter().flatten().flatten().any(|supply| {
        let property = |name| fs::read_to_string(supply.path().join(name)).ok();
        let is = |name, value| property(name).is_some_and(|text| text.trim() == value);
        // A USB-C port that feeds a peripheral is discharging too, and a mouse has a battery.
        let is_battery = property("type").is_none_or(|it| matches!(it.trim(), "Battery" | "UPS"));
        is_battery && !is("scope", "Device") && is("status", "Discharging")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::made_up_root;

    fn drains(kind: &str, scope: &str, status: &str) -> bool {
        let root = made_up_root(&[
            ("sys/class/power_supply/one/type", kind),
            ("sys/class/power_supply/one/scope", scope),
            ("sys/class/power_supply/one/status", status),
        ]);
        is_on_battery(root.path())
    }

    #[test]
    fn only_the_machines_own_battery_counts() {
        assert!(drains("Battery\n", "System\n", "Discharging\n"));
        assert!(drains("UPS\n", "Unknown\n", "Discharging\n"));
        assert!(!drains("Battery\n", "System\n", "Charging\n"));
        assert!(!drains("Battery\n", "Device\n", "Discharging\n"));
    }

    #[test]
    fn a_port_that_feeds_a_peripheral_is_no_battery() {
        for kind in ["USB\n", "USB_PD\n", "Wireless\n", "Mains\n"] {
            assert!(!drains(kind, "System\n", "Discharging\n"), "{kind}");
        }
    }
}
