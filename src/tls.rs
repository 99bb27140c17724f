//! TLS, on one provider for every connection.

use std::sync::Arc;

use rustls::ClientConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls_platform_verifier::Verifier;

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// The certificates in the setting called `key`.
pub fn certificates(key: &str, pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    certificates.ok().filter(|certificates| !certificates.is_empty()).ok_or_else(|| {
        format!("{key} holds no certificate in PEM form; for a path, use {key}_file")
    })
}

/// The certificates in a `ca` setting.
pub fn authorities(ca: Option<&str>) -> Result<Vec<CertificateDer<'static>>, String> {
    ca.map_or(Ok(Vec::new()), |pem| certificates("ca", pem))
}

/// Trusts the system's authorities, and those in `ca`.
pub fn client_config(ca: Option<&str>) -> Result<ClientConfig, String> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let verifier = Verifier::new_with_extra_roots(authorities(ca)?, provider())
        .map_err(|error| format!("ca: no trusted certificates could be loaded: {error}"))?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth())
}
