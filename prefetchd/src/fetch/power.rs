//! Whether the machine runs on battery.

use std::fs;
use std::path::Path;

pub const SUPPLIES: &str = "/sys/class/power_supply";

pub fn is_on_battery(supplies: &Path) -> bool {
    fs::read_dir(supplies).into_iter().flatten().flatten().any(|supply| {
        let says = |name, value| {
            fs::read_to_string(supply.path().join(name)).is_ok_and(|text| text.trim() == value)
        };
        // A mouse has a battery too.
        !says("scope", "Device") && says("status", "Discharging")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_machines_own_battery_counts() {
        let supplies = tempfile::tempdir().unwrap();
        let set = |supply: &str, name: &str, value: &str| {
            fs::create_dir_all(supplies.path().join(supply)).unwrap();
            fs::write(supplies.path().join(supply).join(name), format!("{value}\n")).unwrap();
        };
        set("mouse", "scope", "Device");
        set("mouse", "status", "Discharging");
        set("BAT0", "status", "Charging");
        assert!(!is_on_battery(supplies.path()));
        set("BAT0", "status", "Discharging");
        assert!(is_on_battery(supplies.path()));
    }
}
