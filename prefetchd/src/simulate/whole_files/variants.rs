//! Turns lists of parameter values into the configurations to compare.
//!
//! The values go in through TOML, so that they are checked just as the daemon's file is.

use anyhow::{anyhow, ensure};
use toml::{Table, Value};

use crate::config::{ModelConfig, ModelKind};

/// Values to try for one parameter, in each model that has it.
pub struct Axis {
    pub option: &'static str,
    /// Its names in the models' tables.
    pub keys: &'static [&'static str],
    pub values: Vec<Value>,
}

/// By way of text, which writes a chance as 0.1 and not as the nearest `f32`.
fn to_table(config: &ModelConfig) -> Table {
    let text = toml::to_string(config).expect("the model's settings are plain TOML");
    text.parse().expect("what toml wrote, toml reads")
}

/// The table of the chosen model.
pub fn parameters(config: &ModelConfig) -> Table {
    match to_table(config).remove(&config.kind.to_string()) {
        Some(Value::Table(parameters)) => parameters,
        _ => Table::new(),
    }
}

/// Each of `kinds`, with every combination of the values that apply to it.
pub fn expand(
    base: &ModelConfig,
    kinds: &[ModelKind],
    axes: &[Axis],
) -> anyhow::Result<Vec<ModelConfig>> {
    let mut configs: Vec<_> =
        kinds.iter().map(|&kind| ModelConfig { kind, ..base.clone() }).collect();
    for axis in axes.iter().filter(|axis| !axis.values.is_empty()) {
        let (mut varied, mut applies) = (Vec::new(), false);
        for config in configs {
            let parameters = parameters(&config);
            let Some(&key) = axis.keys.iter().find(|&&key| parameters.contains_key(key)) else {
                varied.push(config);
                continue;
            };
            applies = true;
            for value in &axis.values {
                let mut table = to_table(&config);
                table[&config.kind.to_string()][key] = value.clone();
                let refusal =
                    |error: toml::de::Error| anyhow!("{}: {}", axis.option, error.message());
                varied.push(table.try_into().map_err(refusal)?);
            }
        }
        ensure!(
            applies,
            "{} applies to none of the chosen models: add one with --model",
            axis.option
        );
        configs = varied;
    }
    Ok(configs)
}
