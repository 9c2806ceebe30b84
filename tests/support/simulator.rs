//! `metergate simulate`, for every test suite: its port, its control and its journal.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Stdio};

use serde_json::Value as Json;
use tempfile::TempDir;

use super::binary::metergate;

pub const TCP: &str = "--port tcp://127.0.0.1:0";

pub struct Simulator {
    /// The first line's port, as a bus takes it.
    pub port: String,
    folder: TempDir,
    child: Child,
    answers: RefCell<BufReader<ChildStdout>>,
}

impl Simulator {
    /// `meters` are `protocol:addresses`, with spaces between them. In `options`, `{folder}` stands for
    /// the simulator's own directory.
    pub fn start(meters: &str, options: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let flags: String = meters.split(' ').map(|meter| format!(" --meter {meter}")).collect();
        let mut command = metergate(&format!("simulate{flags} --journal journal"));
        let own = folder.path().to_str().unwrap();
        command.args(options.split_whitespace().map(|option| option.replace("{folder}", own)));
        let mut child =
            command.current_dir(&folder).stdin(Stdio::piped()).stderr(Stdio::inherit()).spawn().unwrap();
        let mut answers = BufReader::new(child.stdout.take().unwrap());
        let port = (&mut answers).lines().next().expect("the simulator did not start").unwrap();
        Self { port, folder, child, answers: RefCell::new(answers) }
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Sends a request of docs/simulators.md, which must succeed.
    #[track_caller]
    pub fn control(&self, request: Json) -> Json {
        writeln!(self.child.stdin.as_ref().unwrap(), "{request}").unwrap();
        let line = (&mut *self.answers.borrow_mut()).lines().next().unwrap().unwrap();
        let answer: Json = serde_json::from_str(&line).unwrap();
        assert_eq!(answer["ok"], true, "{request}: {answer}");
        answer
    }

    /// The requests of this kind (`read`, `write` or `link`) that have reached a meter.
    pub fn journal(&self, kind: &str) -> Vec<Json> {
        let journal = std::fs::read_to_string(self.folder().join("journal")).unwrap();
        let whole = journal.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let entries = whole.map(|line| serde_json::from_str::<Json>(line).unwrap());
        entries.filter(|entry| entry["kind"] == kind).collect()
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
