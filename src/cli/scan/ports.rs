//! This machine's serial ports, by names that survive a reboot and a replug.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use tokio_serial::SerialPortType;

use crate::cli::terminal::{self, print, remark};

/// Links by the adapter's serial number, and failing that by the socket that it is in.
const LINK_FOLDERS: [&str; 2] = ["/dev/serial/by-id", "/dev/serial/by-path"];

pub fn list(as_json: bool) -> anyhow::Result<()> {
    // The library panics on a Linux with no sysfs, as in some containers.
    let can_list = !cfg!(target_os = "linux") || Path::new("/sys/class/tty").read_dir().is_ok();
    let ports = if can_list { tokio_serial::available_ports()? } else { Vec::new() };
    let describe = |port: tokio_serial::SerialPortInfo| {
        let adapter = match port.port_type {
            SerialPortType::UsbPort(usb) => [usb.manufacturer, usb.product].into_iter().flatten().collect(),
            _ => Vec::new(),
        };
        [stable_name(&port.port_name), port.port_name, adapter.join(" ")]
    };
    let mut rows: Vec<_> = ports.into_iter().map(describe).collect();
    rows.sort();
    if rows.is_empty() {
        remark("No serial port was found. Plug in the adapter; in a container, pass its device in.");
    }
    if as_json {
        let object = |[port, device, adapter]: &[String; 3]| json!({"port": port, "device": device, "adapter": adapter});
        print(terminal::json(&rows.iter().map(object).collect()))?;
    } else if !rows.is_empty() {
        rows.insert(0, ["PORT", "DEVICE", "ADAPTER"].map(String::from));
        print(terminal::table(&rows))?;
        remark("\nNext: metergate scan --port PORT");
    }
    Ok(())
}

/// The best name for the device at `path`. A link that someone chose is kept.
pub fn stable_name(path: &str) -> String {
    let link = LINK_FOLDERS.iter().find_map(|folder| link_to(Path::new(path), Path::new(folder)));
    link.or_else(|| std::path::absolute(path).ok()).map_or(path.to_owned(), |path| path.display().to_string())
}

fn link_to(device: &Path, folder: &Path) -> Option<PathBuf> {
    let links = fs::read_dir(folder).ok()?.flatten().map(|entry| entry.path());
    links.filter(|link| fs::canonicalize(link).is_ok_and(|target| target == device)).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_is_known_by_the_link_that_points_to_it() {
        let folder = tempfile::tempdir().unwrap();
        let link = folder.path().join("usb-adapter-A1");
        std::os::unix::fs::symlink("/dev/null", &link).unwrap();
        assert_eq!(link_to(Path::new("/dev/null"), folder.path()), Some(link));
        assert_eq!(link_to(Path::new("/dev/zero"), folder.path()), None);
    }
}
