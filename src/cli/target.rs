//! The flags that name one meter, and a connection to it that survives a lost reply.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::value_parser;

use super::terminal::plain;
use crate::config;
use crate::driver::{self, DriverConfig, Error, Identity, Link, MeterDriver, PROTOCOLS, Protocol, trace};
use crate::link::{LinkSettings, Parity, Port, Rs485};
use crate::model::{MeterZone, Secret};

const PASSWORD_VARIABLE: &str = "METERGATE_METER_PASSWORD";
/// How often a read is tried, and how many pings may go unanswered before each repeat.
const TRIES: usize = 4;

/// How bytes go over a serial line.
#[derive(Debug, Clone, clap::Args)]
pub struct Serial {
    /// The line's speed; behind a device server, that of its serial side [default: 9600]
    #[arg(long, value_parser = value_parser!(u32).range(50..=4_000_000))]
    pub baud: Option<u32>,
    /// The parity bit [default: none]
    #[arg(long, ignore_case = true)]
    pub parity: Option<Parity>,
    /// 7 or 8 [default: 8]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(7..=8))]
    pub data_bits: Option<u8>,
    /// 1 or 2 [default: 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=2))]
    pub stop_bits: Option<u8>,
    /// Have the kernel switch the RS-485 driver, with RTS at this level while sending [default: off]
    #[arg(long, value_name = "MODE", ignore_case = true)]
    pub rs485: Option<Rs485>,
}

impl Serial {
    pub fn settings(&self, port: Port) -> LinkSettings {
        let usual = LinkSettings::new(port);
        LinkSettings {
            baud: self.baud.unwrap_or(usual.baud),
            parity: self.parity.unwrap_or(usual.parity),
            data_bits: self.data_bits.unwrap_or(usual.data_bits),
            stop_bits: self.stop_bits.unwrap_or(usual.stop_bits),
            rs485: self.rs485.unwrap_or(usual.rs485),
            ..usual
        }
    }
}

/// One meter, by its line and address or by its name in a configuration.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Meter")]
pub struct Target {
    /// What the meter speaks
    #[arg(long, value_parser = protocols(), ignore_case = true, required_unless_present = "config")]
    protocol: Option<&'static Protocol>,
    /// A serial device, tcp://host:port or modbus-tcp://host:port
    #[arg(long, required_unless_present = "config")]
    port: Option<Port>,
    /// The meter's address on its line
    #[arg(long, required_unless_present = "config")]
    address: Option<u16>,
    #[command(flatten)]
    serial: Serial,
    /// The zone of the meter's clock, such as America/Chicago [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = zone)]
    timezone: Option<MeterZone>,
    /// A file with the meter's password; or set METERGATE_METER_PASSWORD
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// One of the protocol's own settings, as in the configuration (repeatable)
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// Take the meter and its line from this configuration
    #[arg(long, value_name = "FILE", conflicts_with_all = [
        "protocol", "port", "address", "baud", "parity", "data_bits", "stop_bits", "rs485", "timezone",
    ])]
    config: Option<PathBuf>,
    /// The meter's name in the configuration, if that has more than one
    #[arg(long, value_name = "NAME", requires = "config")]
    meter: Option<String>,
    /// Show each frame on stderr, in hex and with its meaning
    #[arg(long)]
    trace: bool,
}

/// Reads a `--protocol` flag, and lists the protocols in `--help`.
pub fn protocols() -> impl TypedValueParser<Value = &'static Protocol> {
    let names = PROTOCOLS.iter().map(|protocol| PossibleValue::new(protocol.name).help(protocol.meter));
    PossibleValuesParser::new(names).try_map(|name| driver::protocol(&name).ok_or("no such protocol"))
}

fn zone(name: &str) -> Result<MeterZone, &'static str> {
    MeterZone::named(name).ok_or("expected a zone such as America/Chicago")
}

/// What a meter is called until someone gives it a better name.
pub fn default_name(protocol: &Protocol, address: u16) -> String {
    format!("{}-{address}", protocol.name)
}

/// Such as `9600 8N1`.
pub fn line_format(settings: &LinkSettings) -> String {
    let parity = match settings.parity {
        Parity::None => 'N',
        Parity::Even => 'E',
        Parity::Odd => 'O',
    };
    format!("{} {}{parity}{}", settings.baud, settings.data_bits, settings.stop_bits)
}

type Described = (String, &'static Protocol, DriverConfig, LinkSettings);

impl Target {
    /// Opens the line and identifies the meter.
    pub async fn connect(&self) -> anyhow::Result<Meter> {
        let (name, protocol, mut config, settings) = match &self.config {
            Some(path) => self.configured(config::load_without_broker_files(path)?)?,
            None => self.stated()?,
        };
        for setting in &self.settings {
            let (key, value) = own_setting(protocol, setting)?;
            config.settings.insert(key, value);
        }
        if let Some(password) = self.password(protocol)? {
            config.password = Some(password);
        }
        let driver = (protocol.build)(&config).map_err(|problem| anyhow!(problem))?;
        let mut link = Link::new(settings);
        if self.trace {
            link.set_tracer(trace::to_stderr(&name));
        }
        let identity = Identity::default();
        let mut meter = Meter { name, protocol, config, driver, link, identity, traced: self.trace };
        if let Err(error) = meter.link.open().await {
            return Err(meter.failure(&error));
        }
        meter.identify().await?;
        Ok(meter)
    }

    fn configured(&self, config: config::Config) -> anyhow::Result<Described> {
        let chosen = match &self.meter {
            Some(name) => config.meters.get_key_value(name),
            None => config.meters.first_key_value().filter(|_| config.meters.len() == 1),
        };
        let names = || config.meters.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
        let (name, meter) = chosen.with_context(|| format!("--meter must be one of: {}", names()))?;
        let bus = config.buses.get(&meter.bus).context("the meter's bus is not in the configuration")?;
        Ok((name.clone(), meter.protocol, meter.driver.clone(), bus.link.clone()))
    }

    fn stated(&self) -> anyhow::Result<Described> {
        let (Some(protocol), Some(port), Some(address)) = (self.protocol, &self.port, self.address) else {
            bail!("name the meter with --protocol, --port and --address, or with --config and --meter");
        };
        protocol.check_address(address).map_err(|problem| anyhow!(problem))?;
        let settings = self.serial.settings(port.clone());
        let modbus_tcp = settings.is_modbus_tcp();
        ensure!(protocol.modbus_tcp || !modbus_tcp, "{} cannot use modbus-tcp://; use tcp://", protocol.name);
        let zone = self.timezone.clone().unwrap_or_default();
        let config = DriverConfig { address, zone, modbus_tcp, ..DriverConfig::default() };
        Ok((default_name(protocol, address), protocol, config, settings))
    }

    fn password(&self, protocol: &Protocol) -> anyhow::Result<Option<Secret>> {
        let text = match &self.password_file {
            Some(_) if !protocol.password => bail!("{} takes no password", protocol.name),
            Some(path) => {
                Some(read_text(path).with_context(|| format!("--password-file {}", path.display()))?)
            }
            None => {
                std::env::var(PASSWORD_VARIABLE).ok().filter(|text| protocol.password && !text.is_empty())
            }
        };
        Ok(text.map(|text| Secret::new(text.trim())))
    }
}

/// The most text that a tool takes from a file or stdin.
const MAX_TEXT: u64 = 16 << 20;

/// A file's text, or with `-` that of stdin, in UTF-8 or in UTF-16 with its byte order mark.
pub fn read_text(path: &std::path::Path) -> anyhow::Result<String> {
    use std::io::Read;
    let source: Box<dyn Read> = if path.as_os_str() == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path)?)
    };
    let mut bytes = Vec::new();
    source.take(MAX_TEXT + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_TEXT, "it is longer than {} MiB", MAX_TEXT >> 20);
    Ok(encoding_rs::UTF_8.decode(&bytes).0.into_owned())
}

fn own_setting(protocol: &Protocol, text: &str) -> anyhow::Result<(&'static str, &'static str)> {
    let (key, value) = text.split_once('=').with_context(|| format!("--set {text}: expected KEY=VALUE"))?;
    let Some(setting) = protocol.settings.iter().find(|setting| setting.key == key.trim()) else {
        let keys: Vec<_> = protocol.settings.iter().map(|setting| setting.key).collect();
        let keys = if keys.is_empty() { "none".to_owned() } else { keys.join(", ") };
        bail!("{} has no setting {key:?}; it has {keys}", protocol.name);
    };
    let value = setting.values.iter().find(|known| known.eq_ignore_ascii_case(value.trim()));
    Ok((setting.key, value.with_context(|| format!("{key} is one of {}", setting.values.join(", ")))?))
}

/// A meter that has answered.
pub struct Meter {
    pub name: String,
    pub protocol: &'static Protocol,
    pub config: DriverConfig,
    pub identity: Identity,
    pub driver: Box<dyn MeterDriver>,
    pub link: Link,
    traced: bool,
}

impl Meter {
    /// Reads the identity again, and says whether it has changed.
    pub async fn identify(&mut self) -> anyhow::Result<bool> {
        let identity = self.read(async |driver, link| driver.identify(link).await).await?;
        Ok(std::mem::replace(&mut self.identity, identity) != self.identity)
    }

    /// Finds the meter again after a change of its address or speed.
    pub async fn move_to(&mut self, address: Option<u16>, baud: Option<u32>) -> anyhow::Result<()> {
        let old = self.link.settings().clone();
        self.config.address = address.unwrap_or(self.config.address);
        self.driver = (self.protocol.build)(&self.config).map_err(|problem| anyhow!(problem))?;
        self.link = Link::new(LinkSettings { baud: baud.unwrap_or(old.baud), ..old });
        if self.traced {
            self.link.set_tracer(trace::to_stderr(&self.name));
        }
        self.identify().await.map(drop)
    }

    /// Runs `read`, again after a lost reply, and fails with what to check. Never pass it a write.
    pub async fn read<T>(
        &mut self,
        read: impl AsyncFnMut(&mut dyn MeterDriver, &mut Link) -> Result<T, Error>,
    ) -> anyhow::Result<T> {
        persist(self.driver.as_mut(), &mut self.link, read).await.map_err(|error| self.failure(&error))
    }

    /// What went wrong, and where to look.
    pub fn failure(&self, error: &Error) -> anyhow::Error {
        let (settings, traffic) = (self.link.settings(), self.link.traffic());
        let format = line_format(settings);
        let serial = matches!(settings.port, Port::Serial(_));
        let advice = match error {
            Error::Port(_) if matches!(&settings.port, Port::Serial(path) if !path.contains('/') && path.contains(':')) => {
                "A network port starts with tcp:// or modbus-tcp://.".to_owned()
            }
            Error::Port(_) if serial => {
                "`metergate scan` lists the serial ports. A port that an agent polls is not free.".to_owned()
            }
            Error::Port(_) => "Check the host and port, and that no other client is connected.".to_owned(),
            Error::NoReply if self.identity != Identity::default() => {
                "It answered at first. Check its power and the line's terminals.".to_owned()
            }
            Error::NoReply if settings.is_modbus_tcp() => "Check the unit address.".to_owned(),
            Error::NoReply if !serial && self.protocol.modbus_tcp => format!(
                "If this port speaks Modbus TCP, use modbus-tcp://. If not, check the address and the device \
                 server's line ({format})."
            ),
            Error::NoReply => format!(
                "{}Check the protocol, the address, the line's settings ({format}) and that A and B are not \
                 swapped. `metergate scan --port {}` looks for meters.",
                if traffic.echoes > 0 { "Only our own echo came back. " } else { "" },
                settings.port
            ),
            Error::Damaged(_) => format!(
                "Check the line's settings ({format}), termination and bias, and that no other master or meter \
                 with this address is on it. --trace shows the bytes."
            ),
            Error::Invalid(_) => "Please report this with the output of --trace.".to_owned(),
            _ => return anyhow!("{}: {}", self.name, plain(error)),
        };
        anyhow!("{}: {}\n{advice}", self.name, plain(error))
    }
}

/// Runs `read` until its reply is not lost, a few times at most.
pub async fn persist<T>(
    driver: &mut dyn MeterDriver,
    link: &mut Link,
    mut read: impl AsyncFnMut(&mut dyn MeterDriver, &mut Link) -> Result<T, Error>,
) -> Result<T, Error> {
    let mut tries = 1..TRIES;
    loop {
        match read(driver, link).await {
            Err(error) if error.is_lost_reply() && tries.next().is_some() => settle(driver, link).await?,
            result => return result,
        }
    }
}

/// Pings until the meter answers, after which no older reply is on its way.
pub async fn settle(driver: &mut dyn MeterDriver, link: &mut Link) -> Result<(), Error> {
    let mut tries = 1..TRIES;
    loop {
        match driver.ping(link).await {
            Err(error) if error.is_lost_reply() && tries.next().is_some() => {}
            result => return result,
        }
    }
}
