//! Turns `--set` into the configurations to compare.
//!
//! The values go in through TOML, so that they are checked just as the daemon's file is.

use std::collections::BTreeMap;
use std::str::FromStr;

use anyhow::{Context, anyhow, ensure};
use toml::{Table, Value};

use crate::config::Config;

const TABLES: [&str; 4] = ["prefetch", "anticipate", "memory", "learn"];
const MAX_VARIANTS: usize = 1000;

/// Values by their keys, which are spelt like `prefetch.threads`.
pub type Settings = BTreeMap<String, Value>;

/// `TABLE.KEY=VALUE,...`
#[derive(Clone, Debug)]
pub struct Assignment {
    key: String,
    values: Vec<Value>,
}

impl FromStr for Assignment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (key, values) = text
            .split_once('=')
            .ok_or("write it like prefetch.min_chance=10%,30%, with a key and its values")?;
        // Quotes may be left off where a value holds no comma.
        let value = |text: &str| text.trim().parse().unwrap_or_else(|_| Value::from(text.trim()));
        let values = match format!("[{values}]").parse() {
            Ok(Value::Array(values)) => values,
            _ => values.split(',').map(value).collect(),
        };
        if values.is_empty() {
            return Err("give at least one value".into());
        }
        Ok(Self { key: key.trim().to_owned(), values })
    }
}

#[derive(Clone)]
pub struct Variant {
    /// What it sets, in the form in which the configuration is written.
    pub settings: Settings,
    /// The part of that which differs from the base.
    pub changes: Settings,
    pub config: Config,
}

impl Variant {
    pub fn unchanged(base: &Config) -> Self {
        Self { settings: Settings::new(), changes: Settings::new(), config: base.clone() }
    }

    fn with(&self, key: &str, value: &Value, base: &Config) -> anyhow::Result<Self> {
        let mut tables = Table::try_from(&self.config)?;
        let slot = slot_of(&mut tables, key)?;
        *slot = match value {
            Value::String(_) if slot.is_array() => vec![value.clone()].into(),
            _ => value.clone(),
        };
        let config: Config =
            tables.try_into().map_err(|error: toml::de::Error| anyhow!("{}", error.message()))?;
        let written = slot_of(&mut Table::try_from(&config)?, key)?.clone();
        let mut variant = Self { config, ..self.clone() };
        if written != *slot_of(&mut Table::try_from(base)?, key)? {
            variant.changes.insert(key.to_owned(), written.clone());
        }
        variant.settings.insert(key.to_owned(), written);
        Ok(variant)
    }
}

fn slot_of<'a>(tables: &'a mut Table, key: &str) -> anyhow::Result<&'a mut Value> {
    let names = TABLES.iter().filter_map(|&table| Some((table, tables.get(table)?.as_table()?)));
    let known =
        names.flat_map(|(table, keys)| keys.keys().map(move |key| format!("{table}.{key}")));
    let likeness = |known: &String| {
        let name = known.split_once('.').map_or("", |(_, name)| name);
        (strsim::jaro_winkler(key, known).max(strsim::jaro_winkler(key, name)) * 1e3) as u32
    };
    let nearest = known.max_by_key(likeness).unwrap_or_default();
    let place = key.split_once('.').filter(|(table, _)| TABLES.contains(table));
    place.and_then(|(table, name)| tables.get_mut(table)?.get_mut(name)).with_context(|| {
        format!("no such key in [{}]: the nearest is {nearest}", TABLES.join("], ["))
    })
}

/// What the variants start from.
pub fn baseline(mut config: Config) -> Config {
    // A trace is the full stream.
    config.learn.always_awake = true;
    // It does not hold the files that were not opened.
    config.prefetch.speculate = false;
    config
}

/// Every combination of the values. A key that is given twice has the values of both.
pub fn expand(base: &Config, assignments: &[Assignment]) -> anyhow::Result<Vec<Variant>> {
    let mut values_by_key = BTreeMap::<&str, Vec<&Value>>::new();
    for Assignment { key, values } in assignments {
        values_by_key.entry(key).or_default().extend(values);
    }
    let mut variants = vec![Variant::unchanged(base)];
    for (key, values) in values_by_key {
        ensure!(
            variants.len() * values.len() <= MAX_VARIANTS,
            "--set makes more than {MAX_VARIANTS} combinations: give fewer values"
        );
        let mut varied = Vec::<Variant>::new();
        for variant in &variants {
            for value in &values {
                let variant = variant.with(key, value, base);
                let variant = variant.with_context(|| format!("--set {}", key.escape_debug()))?;
                if varied.iter().all(|other| other.settings != variant.settings) {
                    varied.push(variant);
                }
            }
        }
        variants = varied;
    }
    Ok(variants)
}

pub fn is_default(key: &str, value: &Value) -> bool {
    let mut defaults = Table::try_from(Config::default()).unwrap_or_default();
    slot_of(&mut defaults, key).is_ok_and(|default| default == value)
}

/// A value without the quotes of a string.
pub fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
