//! Whether the machine runs on battery.

use std::fs;
use std::path::Path;

const SUPPLIES: &str = "sys/class/power_supply";

pub fn is_on_battery(root: &Path) -> bool {
    fs::read_dir(root.join(SUPPLIES)).into_iter().flatten().flatten().any(|supply| {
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
        let root = tempfile::tempdir().unwrap();
        let supplies = root.path().join(SUPPLIES);
        let set = |supply: &str, name: &str, value: &str| {
            fs::create_dir_all(supplies.join(supply)).unwrap();
            fs::write(supplies.join(supply).join(name), format!("{value}\n")).unwrap();
        };
        set("mouse", "scope", "Device");
        set("mouse", "status", "Discharging");
        set("BAT0", "status", "Charging");
        assert!(!is_on_battery(root.path()));
        set("BAT0", "status", "Discharging");
        assert!(is_on_battery(root.path()));
    }
}
