//! Where a line is and how fast it runs.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

pub const BAUD_RATES: std::ops::RangeInclusive<u32> = 110..=4_000_000;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Port {
    /// A device path.
    Serial(String),
    /// `host:port` of a serial device server, which passes the same bytes.
    Tcp(String),
    /// `host:port` of a Modbus TCP server.
    ModbusTcp(String),
}

impl FromStr for Port {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some((scheme, rest)) = text.trim().split_once("://") else {
            return match text.trim() {
                "" => Err("the port is empty".into()),
                path if !path.contains('/') && path.contains(':') => {
                    Err("a network port starts with tcp:// or modbus-tcp://".into())
                }
                path => Ok(Self::Serial(path.to_owned())),
            };
        };
        let address = rest.trim_end_matches('/');
        let has_port = address
            .rsplit_once(':')
            .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port > 0));
        match scheme.to_ascii_lowercase().as_str() {
            "tcp" if has_port => Ok(Self::Tcp(address.to_owned())),
            "modbus-tcp" if has_port => Ok(Self::ModbusTcp(address.to_owned())),
            "tcp" | "modbus-tcp" => Err(format!("expected {scheme}://host:port")),
            _ => Err("expected a device path, tcp://host:port or modbus-tcp://host:port".into()),
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(path) => f.write_str(path),
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::ModbusTcp(address) => write!(f, "modbus-tcp://{address}"),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Parity {
    #[default]
    None,
    Even,
    Odd,
}

/// Direction control by the kernel: the level of RTS while we send.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Rs485 {
    /// Leave the port as it is. Most USB adapters switch by themselves.
    #[default]
    Off,
    RtsHigh,
    RtsLow,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LinkSettings {
    pub port: Port,
    /// Behind a device server, the speed of its serial side, from which timeouts follow.
    pub baud: u32,
    /// 7 or 8.
    pub data_bits: u8,
    pub parity: Parity,
    /// 1 or 2.
    pub stop_bits: u8,
    pub rs485: Rs485,
    /// Added to the time that an exchange should take, to give its timeout.
    pub timeout_margin: Duration,
}

impl LinkSettings {
    /// 9600 8N1, with a margin for a USB adapter or a local network.
    pub fn new(port: Port) -> Self {
        let margin = match port {
            Port::Serial(_) => 150,
            Port::Tcp(_) => 400,
            Port::ModbusTcp(_) => 1000,
        };
        Self {
            port,
            baud: 9600,
            data_bits: 8,
            parity: Parity::None,
            stop_bits: 1,
            rs485: Rs485::Off,
            timeout_margin: Duration::from_millis(margin),
        }
    }

    pub fn is_modbus_tcp(&self) -> bool {
        matches!(self.port, Port::ModbusTcp(_))
    }

    /// How long `bytes` take on the line.
    pub fn wire_time(&self, bytes: usize) -> Duration {
        if self.is_modbus_tcp() {
            return Duration::ZERO;
        }
        let bits = 1
            + u64::from(self.data_bits)
            + u64::from(self.parity != Parity::None)
            + u64::from(self.stop_bits);
        Duration::from_nanos(
            (bytes as u64).saturating_mul(bits * 1_000_000_000) / u64::from(self.baud.max(1)),
        )
    }
}
