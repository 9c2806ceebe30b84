//! The `metergate` command.

fn main() -> std::process::ExitCode {
    metergate::main()
}
