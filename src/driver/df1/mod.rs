//! The Power Measurement 3710 ACM.

use super::Protocol;

pub static PROTOCOL: Protocol = Protocol {
    name: "df1-3710",
    meter: "Power Measurement 3710 ACM",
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
