//! What a scan found: as a table, as JSON and as a configuration.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, ensure};
use clap::ValueEnum;
use serde_json::{Map, Value as Json, json};

use super::plan::Probe;
use super::ports::stable_name;
use crate::cli::meter::line_format;
use crate::cli::target::default_name;
use crate::cli::terminal::{self, plain};
use crate::config;
use crate::driver::Identity;
use crate::link::{LinkSettings, Port, Rs485};

const BUS: &str = "line-1";
/// The share of the line's time that the polls of a written configuration may take.
const LOAD: f64 = 0.7;

pub struct Found {
    pub probe: Probe,
    pub settings: LinkSettings,
    pub identity: Identity,
    /// Why a meter that answers could not be identified.
    pub problem: Option<String>,
}

fn word(value: impl ValueEnum) -> Json {
    value.to_possible_value().map(|value| value.get_name().to_owned()).into()
}

impl Found {
    /// The keys of its meter in a configuration.
    fn meter_keys(&self) -> Vec<(&'static str, Json)> {
        let Probe { dialect, address } = self.probe;
        let own = dialect.setting.map(|(key, value)| (key, value.into()));
        [("protocol", dialect.protocol.name.into()), ("address", address.into())]
            .into_iter()
            .chain(own)
            .collect()
    }

    /// The keys of its bus in a configuration. Behind a device server, the scan learns nothing of the line.
    fn bus_keys(&self) -> Vec<(&'static str, Json)> {
        let line = &self.settings;
        let Port::Serial(path) = &line.port else {
            let baud =
                (line.baud != LinkSettings::new(line.port.clone()).baud).then(|| ("baud", line.baud.into()));
            return [("port", line.port.to_string().into())].into_iter().chain(baud).collect();
        };
        let mut keys = vec![
            ("port", stable_name(path).into()),
            ("baud", line.baud.into()),
            ("data_bits", line.data_bits.into()),
            ("parity", word(line.parity)),
            ("stop_bits", line.stop_bits.into()),
        ];
        keys.extend((line.rs485 != Rs485::Off).then(|| ("rs485", word(line.rs485))));
        keys
    }

    pub fn to_json(&self) -> Json {
        let Identity { model, firmware, serial_number, wiring, .. } = &self.identity;
        let problem = self.problem.clone().unwrap_or_default();
        let texts = [
            ("model", model),
            ("firmware", firmware),
            ("serial_number", serial_number),
            ("wiring", wiring),
            ("problem", &problem),
        ];
        let texts =
            texts.into_iter().filter(|(_, text)| !text.is_empty()).map(|(key, text)| (key, json!(text)));
        let keys = self.meter_keys().into_iter().chain(texts).chain(self.bus_keys());
        keys.map(|(key, value)| (key.to_owned(), value)).collect::<Map<_, _>>().into()
    }
}

pub fn table(found: &[Found]) -> String {
    let row = |Found { probe, settings, identity, problem }: &Found| {
        let setting =
            probe.dialect.setting.map(|(key, value)| format!(" ({key}={value})")).unwrap_or_default();
        [
            format!("{}{setting}", probe.dialect.protocol.name),
            probe.address.to_string(),
            if matches!(settings.port, Port::Serial(_)) { line_format(settings) } else { "TCP".into() },
            identity.model.clone(),
            identity.firmware.clone(),
            problem.as_ref().map_or(identity.wiring.clone(), |problem| format!("unknown ({problem})")),
        ]
    };
    let titles = ["PROTOCOL", "ADDRESS", "LINE", "MODEL", "FIRMWARE", "WIRING"].map(String::from);
    terminal::table(&[titles].into_iter().chain(found.iter().map(row)).collect::<Vec<_>>())
}

/// Fails now, rather than after a long scan, if `path` will not do.
pub fn check_destination(path: &Path, overwrite: bool) -> anyhow::Result<()> {
    let shown = path.display();
    ensure!(!path.is_dir(), "{shown} is a directory");
    ensure!(overwrite || path.symlink_metadata().is_err(), "{shown} exists; add --overwrite to replace it");
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    ensure!(folder.is_none_or(Path::is_dir), "the directory of {shown} does not exist");
    Ok(())
}

/// Writes YAML if the file's name says so, and else TOML.
pub fn write_config(path: &Path, overwrite: bool, found: &[Found]) -> anyhow::Result<()> {
    let yaml = path
        .extension()
        .is_some_and(|end| end.eq_ignore_ascii_case("yaml") || end.eq_ignore_ascii_case("yml"));
    let file = OpenOptions::new().write(true).create(true).truncate(true).create_new(!overwrite).open(path);
    file.and_then(|mut file| file.write_all(to_config(found, yaml, interval(found)).as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// The seconds between polls that leave the line room for retries, logs and commands.
fn interval(found: &[Found]) -> u64 {
    let each_second = config::from_toml(&to_config(found, false, 1));
    let load =
        each_second.map_or(0.0, |config| config::line_loads(&config).iter().map(|line| line.share()).sum());
    ((load / LOAD).ceil() as u64).max(1)
}

fn to_config(found: &[Found], yaml: bool, seconds: u64) -> String {
    // A JSON string or number is the same in TOML and in YAML.
    let table = |path: &[&str], comment: &str, keys: Vec<(&str, Json)>| {
        let (head, indent, is) = match path {
            _ if !yaml => (format!("[{}]", path.join(".")), "", " ="),
            [_, name] => (format!("  {name}:"), "    ", ":"),
            _ => (format!("{}:", path.concat()), "  ", ":"),
        };
        let line = |(key, value): &(&str, Json)| format!("{indent}{key}{is} {}\n", terminal::json(value));
        format!("\n{head}  # {}\n{}", plain(comment), keys.iter().map(line).collect::<String>())
    };
    let parent = |name: &str| if yaml { format!("\n{name}:") } else { String::new() };
    let mut text =
        "# Written by `metergate scan`. Give each meter a name, and the `timezone` of its clock.\n"
            .to_owned();
    let node = vec![("group", json!("site")), ("id", json!("edge-1"))];
    text += &table(&["node"], "both are part of every topic", node);
    text += &table(&["mqtt"], "your broker", vec![("url", json!("mqtt://127.0.0.1:1883"))]);
    text += &parent("buses");
    text += &table(
        &["buses", BUS],
        "the line that was scanned",
        found.first().map(Found::bus_keys).unwrap_or_default(),
    );
    text += &parent("meters");
    for meter in found {
        let name = default_name(meter.probe.dialect.protocol, meter.probe.address);
        let interval = ("interval", json!(format!("{seconds}s")));
        let keys = [("bus", json!(BUS))].into_iter().chain(meter.meter_keys()).chain([interval]).collect();
        text += &table(&["meters", &name], &meter.identity.model, keys);
    }
    text
}
