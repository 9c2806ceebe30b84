//! `metergate run`, in a directory of its own, and its counters.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::signal::Signal;
use tempfile::TempDir;
use toml_edit::{DocumentMut, value};

use super::{PATIENCE, Process, Ran, metergate, program, signed_now_ms, wait_for};

pub const GROUP: &str = "plant";
pub const NODE: &str = "edge";

/// Dropping it is `kill -9`.
pub struct Agent {
    /// When the present run began.
    pub started: i64,
    /// Each run so far, the present one last.
    runs: Vec<Process>,
    config: PathBuf,
    folder: Arc<TempDir>,
}

impl Agent {
    /// Starts an agent. See `complete` for what `config` may leave out.
    pub fn start(url: &str, config: &str) -> Self {
        let mut agent = Self::stopped(url, config);
        agent.resume();
        agent
    }

    pub fn stopped(url: &str, config: &str) -> Self {
        let folder = Arc::new(tempfile::tempdir().unwrap());
        let agent =
            Self { started: 0, runs: Vec::new(), config: folder.path().join("metergate.toml"), folder };
        agent.configure(url, config);
        agent
    }

    /// Starts another agent in this one's folder, and so on its data, with its page on. `config` has dotted keys.
    pub fn another(&self, config: &str) -> Self {
        self.another_after(config, "true")
    }

    /// The same after a shell command, which can set a limit or a variable.
    pub fn another_after(&self, config: &str, prelude: &str) -> Self {
        // A file of its own, or an agent that still runs would reload it.
        let (_, file) =
            tempfile::Builder::new().suffix(".toml").tempfile_in(self.folder()).unwrap().keep().unwrap();
        let mut agent =
            Self { started: 0, runs: Vec::new(), config: file.clone(), folder: self.folder.clone() };
        agent.configure("", &format!("http.listen = '127.0.0.1:0'\n{config}"));
        let script = format!(r#"{prelude} && exec "$0" run --config "$1""#);
        agent.resume_as(Command::new("sh").args(["-c", &script, &program()]).arg(file));
        agent
    }

    /// Adds what `config` lacks of `node` (with its data in `data`), `mqtt.url` and `http.listen = "off"`.
    pub fn complete(url: &str, config: &str) -> String {
        let mut document: DocumentMut = config.parse().unwrap_or_else(|error| panic!("{error}\n{config}"));
        let defaults = [
            ("node", "group", GROUP),
            ("node", "id", NODE),
            ("node", "data_dir", "data"),
            ("mqtt", "url", url),
            ("http", "listen", "off"),
        ];
        for (section, key, default) in defaults {
            let table = document.entry(section).or_insert(toml_edit::table());
            table.as_table_like_mut().unwrap().entry(key).or_insert(value(default));
        }
        document.to_string()
    }

    /// Replaces the configuration file in one step.
    pub fn configure(&self, url: &str, config: &str) {
        let draft = self.folder().join("draft");
        std::fs::write(&draft, Self::complete(url, config)).unwrap();
        std::fs::rename(draft, self.config_path()).unwrap();
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn config_path(&self) -> PathBuf {
        self.config.clone()
    }

    /// A subcommand in the agent's directory, with `METERGATE_CONFIG` set to its configuration.
    pub fn command(&self, args: &str) -> Command {
        let mut command = metergate(args);
        command.current_dir(self.folder()).env("METERGATE_CONFIG", self.config_path());
        command
    }

    /// Runs such a subcommand to its end.
    pub fn run(&self, args: &str) -> Ran {
        Ran::of(self.command(args).spawn().unwrap())
    }

    /// Starts it, for the first time or again, with the same data.
    pub fn resume(&mut self) {
        self.resume_as(&mut self.command("run"));
    }

    pub fn resume_as(&mut self, command: &mut Command) {
        assert!(!self.is_running(), "the agent is still running");
        self.started = signed_now_ms();
        self.runs.push(Process::spawn(command));
    }

    pub fn is_running(&self) -> bool {
        self.runs.last().is_some_and(Process::is_running)
    }

    pub fn process(&self) -> &Process {
        self.runs.last().expect("the agent has not started")
    }

    /// SIGTERM, which must end it with success.
    #[track_caller]
    pub fn stop(&self) {
        self.process().signal(Signal::SIGTERM);
        let status = self.exit();
        assert!(status.success(), "the agent ended with {status}");
    }

    #[track_caller]
    pub fn exit(&self) -> ExitStatus {
        self.process().wait()
    }

    /// SIGKILL.
    pub fn kill(&self) {
        self.process().kill();
    }

    pub fn hang_up(&self) {
        self.process().signal(Signal::SIGHUP);
    }

    /// Holds the agent still meanwhile, so that subscribers can reach a restarted broker before it does.
    pub fn frozen(&self, meanwhile: impl FnOnce()) {
        self.process().signal(Signal::SIGSTOP);
        meanwhile();
        self.process().signal(Signal::SIGCONT);
    }

    /// The log of the present run.
    pub fn log(&self) -> String {
        self.process().output()
    }

    #[track_caller]
    pub fn wait_log(&self, words: &str) -> String {
        self.process().wait_line(words)
    }

    /// The address that the log gives for a listener on port 0. The page's scheme is `http`.
    #[track_caller]
    pub fn listener(&self, scheme: &str) -> String {
        let words = format!("is at {scheme}://");
        let line = self.wait_log(&words);
        line.split_once(&words).unwrap().1.split(['"', ' ', '/']).next().unwrap().to_owned()
    }

    /// The status and body of a page. It needs `http.listen = "127.0.0.1:0"`.
    #[track_caller]
    pub fn get(&self, path: &str) -> (u16, String) {
        let address = self.listener("http");
        let mut stream = TcpStream::connect(&address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
    }

    /// The sum of the series that start with `name`, or 0.
    pub fn metric(&self, name: &str) -> f64 {
        let (page, name) = (self.get("/metrics").1, format!("metergate_{name}"));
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
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process().id())).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.runs.iter().for_each(Process::assert_no_panic);
    }
}
