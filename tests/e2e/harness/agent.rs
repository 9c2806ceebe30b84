//! `metergate run`, in a directory of its own.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;
use toml_edit::{DocumentMut, value};

use super::{PATIENCE, Process, Ran, metergate};

pub const GROUP: &str = "plant";
pub const NODE: &str = "edge";

pub struct Agent {
    /// Each run so far, the present one last.
    runs: Vec<Process>,
    folder: TempDir,
}

impl Agent {
    /// Starts an agent. See `complete` for what `config` may leave out.
    pub fn start(url: &str, config: &str) -> Self {
        let mut agent = Self::stopped(url, config);
        agent.resume();
        agent
    }

    pub fn stopped(url: &str, config: &str) -> Self {
        let agent = Self { runs: Vec::new(), folder: tempfile::tempdir().unwrap() };
        agent.configure(url, config);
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
        self.folder().join("metergate.toml")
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
        self.runs.push(Process::spawn(command));
    }

    pub fn is_running(&mut self) -> bool {
        self.runs.last_mut().is_some_and(Process::is_running)
    }

    pub fn process(&self) -> &Process {
        self.runs.last().expect("the agent has not started")
    }

    /// SIGTERM, which must end it with success.
    #[track_caller]
    pub fn stop(&mut self) {
        self.process().signal(Signal::SIGTERM);
        let status = self.runs.last_mut().unwrap().wait();
        assert!(status.success(), "the agent ended with {status}");
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        self.runs.last_mut().unwrap().kill();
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
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.runs.iter().for_each(Process::assert_no_panic);
    }
}
