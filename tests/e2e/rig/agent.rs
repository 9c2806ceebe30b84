//! `metergate run`, in a directory that several runs share, and its counters.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use nix::sys::signal::Signal;

use super::now_ms;
use crate::harness::{self, Process, wait_for};

/// Dropping it is `kill -9`.
pub struct Agent {
    process: Process,
    pub started: i64,
}

impl Agent {
    pub fn start(folder: &Path, settings: &str) -> Self {
        Self::start_after(folder, settings, "true")
    }

    /// Runs a shell command first, to set a limit or a variable.
    pub fn start_after(folder: &Path, settings: &str, prelude: &str) -> Self {
        let config = harness::Agent::complete("", &format!("http.listen = '127.0.0.1:0'\n{settings}"));
        // A file of its own, or an agent that still runs would reload it.
        let (_, file) = tempfile::Builder::new().suffix(".toml").tempfile_in(folder).unwrap().keep().unwrap();
        std::fs::write(&file, config).unwrap();
        let (script, started) = (format!(r#"{prelude} && exec "$0" run --config "$1""#), now_ms());
        Self {
            process: Process::spawn(
                Command::new("sh").args(["-c", &script, env!("CARGO_BIN_EXE_metergate")]).arg(file),
            ),
            started,
        }
    }

    pub fn log(&self) -> String {
        self.process.output()
    }

    #[track_caller]
    pub fn says(&self, words: &str) {
        self.process.wait_line(words);
    }

    pub fn metrics(&self) -> String {
        let address = wait_for("the page", || {
            Some(self.log().split_once("the page is at http://")?.1.split_whitespace().next()?.to_owned())
        });
        let (mut stream, mut page) = (TcpStream::connect(&address).unwrap(), String::new());
        stream.write_all(format!("GET /metrics HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut page).unwrap();
        page
    }

    /// The sum of the series that start with `name`, or 0.
    pub fn metric(&self, name: &str) -> f64 {
        let (page, name) = (self.metrics(), format!("metergate_{name}"));
        let series = page.lines().filter(|line| line.starts_with(&name));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// How many good polls it has made of a meter.
    pub fn polls(&self, meter: &str) -> u64 {
        self.metric(&format!("polls_total{{meter=\"{meter}\"")) as u64
    }

    /// Waits until it has made `more` further polls, and returns how many that makes.
    #[track_caller]
    pub fn polls_more(&self, meter: &str, more: u64) -> u64 {
        let mut polls = self.polls(meter);
        let target = polls + more;
        // However slow the machine, it fails only if polls stop.
        while polls < target {
            std::thread::sleep(Duration::from_millis(100));
            polls = wait_for("another poll", || Some(self.polls(meter)).filter(|now| *now > polls));
        }
        polls
    }

    /// The most memory that it has held, in KiB.
    #[cfg(target_os = "linux")]
    pub fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn exit(&mut self) -> ExitStatus {
        self.process.wait()
    }

    #[track_caller]
    pub fn stop(mut self) {
        self.process.signal(Signal::SIGTERM);
        assert!(self.exit().success());
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.process.assert_no_panic();
    }
}
