//! Authorities and certificates, made with openssl.

use std::path::Path;
use std::process::Command;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2";

/// Runs an installed tool in `folder`.
pub fn tool(folder: &Path, line: &str) {
    let mut words = line.split_whitespace();
    let output = Command::new(words.next().unwrap()).args(words).current_dir(folder).output().expect(line);
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Writes `<name>.pem` and `<name>.key`.
pub fn authority(folder: &Path, name: &str) {
    tool(folder, &format!("openssl req -x509 {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.pem"));
}

/// Writes `<name>.pem` and `<name>.key`, for the address 127.0.0.1.
pub fn issue(folder: &Path, authority: &str, name: &str) {
    issue_for(folder, authority, name, "IP:127.0.0.1");
}

pub fn issue_for(folder: &Path, authority: &str, name: &str, host: &str) {
    let extensions = format!("-addext basicConstraints=CA:FALSE -addext subjectAltName={host}");
    let signer = format!("-CA {authority}.pem -CAkey {authority}.key");
    let files = format!("-keyout {name}.key -out {name}.pem");
    tool(folder, &format!("openssl req -x509 {NEW_KEY} -subj /CN={name} {signer} {extensions} {files}"));
}
