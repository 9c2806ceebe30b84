//! Running the built binary, for every test suite.

use std::process::{Child, Command, Stdio};

use serde_json::Value as Json;

/// The program under test: the one that cargo built, unless `METERGATE_TEST_BINARY` names another.
pub fn program() -> String {
    std::env::var("METERGATE_TEST_BINARY").unwrap_or_else(|_| env!("CARGO_BIN_EXE_metergate").to_owned())
}

pub fn metergate(args: &str) -> Command {
    let mut command = Command::new(program());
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
