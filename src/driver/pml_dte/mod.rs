//! The SATEC PM172.

use super::Protocol;

pub static PROTOCOL: Protocol = Protocol {
    name: "pml-dte",
    meter: "SATEC PM172",
    addresses: 1..=247,
    even_addresses: false,
    modbus_tcp: false,
    password: false,
    settings: &[],
    build: |_| Err("this driver is not built yet".into()),
    advise: |_| Vec::new(),
    explain: |_, _| None,
    notice: None,
};
