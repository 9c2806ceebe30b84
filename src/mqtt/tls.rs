//! TLS settings, read from their files at each connection so that rotated certificates are picked up.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{AlertDescription, ClientConfig, RootCertStore};

use crate::config::Mqtt;

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with nothing beyond a C compiler"
)]
pub fn client_config(mqtt: &Mqtt) -> anyhow::Result<Arc<ClientConfig>> {
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots(mqtt.ca_file.as_deref())?);
    let mut config = match (&mqtt.cert_file, &mqtt.key_file) {
        (Some(cert), Some(key)) => {
            // The parser's own error can quote the file.
            let secret = PrivateKeyDer::from_pem_file(key)
                .map_err(|_| anyhow!("cannot read an unencrypted PEM private key from {}", key.display()))?;
            builder
                .with_client_auth_cert(certificates(cert)?, secret)
                .context("mqtt.key_file does not fit cert_file")?
        }
        _ => builder.with_no_client_auth(),
    };
    config.alpn_protocols = mqtt.alpn.iter().map(|name| name.clone().into_bytes()).collect();
    Ok(Arc::new(config))
}

/// The file's roots; else the system's; else, where there are none, as in our image, those built in.
fn roots(file: Option<&Path>) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    match file {
        Some(file) => {
            roots.add_parsable_certificates(certificates(file)?);
            ensure!(!roots.is_empty(), "{} holds no usable certificate", file.display());
        }
        None => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            if roots.is_empty() {
                roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
            }
        }
    }
    Ok(roots)
}

fn certificates(file: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&text).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .with_context(|| format!("{} holds no PEM certificate", file.display()))
}

/// Says whose certificate was refused, if that is what `error` is about.
pub fn explain(error: io::Error) -> anyhow::Error {
    use AlertDescription as Alert;
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(why)) => {
            anyhow!("the broker's certificate is not trusted: {why}")
        }
        Some(rustls::Error::AlertReceived(
            alert @ (Alert::CertificateRequired
            | Alert::BadCertificate
            | Alert::UnknownCA
            | Alert::CertificateExpired
            | Alert::CertificateRevoked
            | Alert::CertificateUnknown
            | Alert::UnsupportedCertificate
            | Alert::DecryptError
            | Alert::AccessDenied),
        )) => anyhow!("the broker refused our client certificate ({alert:?})"),
        Some(other) => anyhow!("TLS failed: {other}"),
        None => error.into(),
    }
}
