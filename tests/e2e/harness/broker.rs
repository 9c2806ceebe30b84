//! A broker that can stop, and start again on the same port with no retained messages.

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use socket2::{Domain, Socket, Type};
use tempfile::NamedTempFile;

use super::{Process, wait_until};

/// A port that the system chose and gives to nobody else. It refuses connections until a server,
/// which must set SO_REUSEADDR, listens on it.
pub struct ReservedPort {
    pub number: u16,
    _holder: Socket,
}

impl ReservedPort {
    pub fn new() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        socket.set_reuse_address(true).unwrap();
        Self { number: socket.local_addr().unwrap().as_socket().unwrap().port(), _holder: socket }
    }
}

pub struct Broker {
    running: Option<Process>,
    command: Command,
    port: ReservedPort,
    _config: Option<NamedTempFile>,
}

impl Broker {
    /// The broker that `METERGATE_TEST_BROKER` names, running.
    pub fn start() -> Self {
        let mut broker = Self::stopped();
        broker.resume();
        broker
    }

    /// The same, with its port chosen but nothing listening until `resume`.
    pub fn stopped() -> Self {
        let program = match std::env::var("METERGATE_TEST_BROKER") {
            Ok(name) if name == "mosquitto" => return Self::configured(""),
            Ok(path) => path,
            Err(_) if cfg!(feature = "demo") => env!("CARGO_BIN_EXE_metergate").to_owned(),
            Err(_) => panic!("this build has no embedded broker: set METERGATE_TEST_BROKER=mosquitto"),
        };
        let (port, mut command) = (ReservedPort::new(), Command::new(program));
        command.args(["demo", "--broker-only", "--mqtt-port", &port.number.to_string()]);
        Self { running: None, command, port, _config: None }
    }

    /// Mosquitto, running, with `extra` after its first listener. That listener takes anonymous
    /// clients unless `extra` sets `allow_anonymous`.
    pub fn mosquitto(extra: &str) -> Self {
        let mut broker = Self::configured(extra);
        broker.resume();
        broker
    }

    fn configured(extra: &str) -> Self {
        let (port, config) = (ReservedPort::new(), NamedTempFile::new().unwrap());
        let anonymous = if extra.contains("allow_anonymous") { "" } else { "allow_anonymous true" };
        // Started by root, Mosquitto would change to a user who cannot read a test's files.
        // With no limit on its queues, version 2.0.11 drops a client whose publish its ACL denies.
        let general = "user root\nmax_queued_messages 1000000\nset_tcp_nodelay true";
        let text = format!("{general}\nlistener {} 127.0.0.1\n{anonymous}\n{extra}\n", port.number);
        std::fs::write(&config, text).unwrap();
        let sbin = "/usr/sbin/mosquitto";
        let mut command = Command::new(if Path::new(sbin).exists() { sbin } else { "mosquitto" });
        command.arg("-c").arg(config.path());
        Self { running: None, command, port, _config: Some(config) }
    }

    pub fn port(&self) -> u16 {
        self.port.number
    }

    pub fn url(&self) -> String {
        format!("mqtt://127.0.0.1:{}", self.port())
    }

    pub fn process(&self) -> &Process {
        self.running.as_ref().expect("the broker is stopped")
    }

    /// Kills it: no will goes out.
    pub fn stop(&mut self) {
        self.running = None;
    }

    pub fn resume(&mut self) {
        let process = Process::spawn(&mut self.command);
        wait_until("the broker to listen", || {
            assert!(process.is_running(), "the broker did not start");
            TcpStream::connect((Ipv4Addr::LOCALHOST, self.port.number)).is_ok()
        });
        self.running = Some(process);
    }
}
