//! Keeps other web sites away from the page, and the page away from them.

use std::net::IpAddr;

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

/// Trusted Types make the browser refuse any string as markup, whatever our scripts do.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

pub async fn add_headers(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Any site can point its own name at 127.0.0.1 and then read what is there. Its `Host` gives it away.
pub async fn local_hosts_only(request: Request, next: Next) -> Response {
    if request.headers().get_all(header::HOST).iter().all(is_local) {
        return next.run(request).await;
    }
    let why = "This agent listens on loopback: open it as localhost or by its IP address.\n";
    (StatusCode::FORBIDDEN, why).into_response()
}

/// Whether no DNS server has a say in where `host` leads.
fn is_local(host: &HeaderValue) -> bool {
    Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let name = authority.host();
        name.eq_ignore_ascii_case("localhost") || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}
