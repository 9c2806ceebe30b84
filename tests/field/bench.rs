//! A simulated line, and the built binary to point at it.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::Value as Json;
use tempfile::TempDir;

/// Each protocol, with an address that all of them allow.
pub const METERS: [&str; 5] = ["pml-dte:2", "df1-3710:2", "seabus:2", "satec-ascii:2", "pmu-modbus:2"];
pub const TCP: &str = "--port tcp://127.0.0.1:0";

pub fn metergate(args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_metergate"));
    command.args(args.split_whitespace()).env_remove("METERGATE_METER_PASSWORD");
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// What a finished command left behind.
#[derive(Debug)]
pub struct Ran {
    pub ok: bool,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        let ran = Self { ok: output.status.success(), out: text(output.stdout), err: text(output.stderr) };
        assert!(!ran.err.contains("panicked"), "{ran:?}");
        ran
    }

    #[track_caller]
    pub fn succeeds(self) -> Self {
        assert!(self.ok, "{}\n{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn fails_with(self, words: &str) -> Self {
        assert!(!self.ok && self.err.contains(words), "expected {words:?} in\n{}\n{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn json(self) -> Json {
        serde_json::from_str(&self.succeeds().out).unwrap()
    }
}

pub fn run(args: &str) -> Ran {
    Ran::of(metergate(args).spawn().unwrap())
}

pub fn run_with_input(args: &str, input: &str) -> Ran {
    let mut child = metergate(args).stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    Ran::of(child)
}

pub struct Bench {
    pub port: String,
    /// The flags that name the first meter.
    target: String,
    folder: TempDir,
    simulator: Child,
    answers: BufReader<ChildStdout>,
}

impl Bench {
    /// `meters` are `protocol:addresses`, with spaces between them.
    pub fn new(meters: &str, options: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let flags: String = meters.split(' ').map(|meter| format!(" --meter {meter}")).collect();
        let mut command = metergate(&format!("simulate --steady {options}{flags} --journal journal"));
        command.current_dir(&folder).stdin(Stdio::piped()).stderr(Stdio::inherit());
        let mut simulator = command.spawn().unwrap();
        let mut answers = BufReader::new(simulator.stdout.take().unwrap());
        let port = (&mut answers).lines().next().expect("the simulator did not start").unwrap();
        let (protocol, address) = meters.split(' ').next().unwrap().split_once(':').unwrap();
        let target = format!("--port {port} --protocol {protocol} --address {address}");
        Self { port, target, folder, simulator, answers }
    }

    /// A command in this bench's own directory.
    pub fn command(&self, args: &str) -> Command {
        let mut command = metergate(args);
        command.current_dir(&self.folder);
        command
    }

    pub fn run(&self, args: &str) -> Ran {
        Ran::of(self.command(args).spawn().unwrap())
    }

    pub fn start(&self, tool: &str) -> Child {
        self.command(&format!("{tool} {}", self.target)).spawn().unwrap()
    }

    /// Runs a tool on the first meter.
    pub fn tool(&self, tool: &str) -> Ran {
        Ran::of(self.start(tool))
    }

    pub fn scan(&self, options: &str) -> Ran {
        self.run(&format!("scan --port {} {options}", self.port))
    }

    pub fn control(&mut self, request: Json) -> Json {
        writeln!(self.simulator.stdin.as_ref().unwrap(), "{request}").unwrap();
        let answer: Json =
            serde_json::from_str(&(&mut self.answers).lines().next().unwrap().unwrap()).unwrap();
        assert_eq!(answer["ok"], true, "{answer}");
        answer
    }

    pub fn save(&self, name: &str, text: &str) {
        std::fs::write(self.folder.path().join(name), text).unwrap();
    }

    pub fn load(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.path().join(name)).unwrap()
    }

    /// The requests of this kind that have reached a meter.
    pub fn journal(&self, kind: &str) -> Vec<Json> {
        let journal = self.load("journal");
        let entries = journal.lines().map(|line| serde_json::from_str::<Json>(line).unwrap());
        entries.filter(|entry| entry["kind"] == kind).collect()
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        let _ = self.simulator.kill();
        let _ = self.simulator.wait();
    }
}
