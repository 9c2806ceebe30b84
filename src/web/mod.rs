//! The page, the probes and `/metrics`. It reads the board and commands nothing.

mod api;
mod connections;
mod guard;
mod metrics;
mod probes;
#[cfg(test)]
mod tests;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{from_fn, map_response};
use axum::routing::get;
use tokio::net::TcpListener;

use crate::status::Board;

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// The page's files: path, type and content.
const FILES: [(&str, &str, &str); 10] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/format.js", SCRIPT, include_str!("page/format.js")),
    ("/charts.js", SCRIPT, include_str!("page/charts.js")),
    ("/parts.js", SCRIPT, include_str!("page/parts.js")),
    ("/overview.js", SCRIPT, include_str!("page/overview.js")),
    ("/meter.js", SCRIPT, include_str!("page/meter.js")),
];

/// Serves until it is dropped.
pub async fn serve(listener: TcpListener, board: Board) {
    let loopback = listener.local_addr().map_or(true, |address| address.ip().to_canonical().is_loopback());
    connections::serve(listener, routes(board, loopback)).await;
}

fn routes(board: Board, loopback: bool) -> Router {
    let mut page = api::routes();
    for (path, kind, content) in FILES {
        page = page.route(path, get(([(CONTENT_TYPE, kind)], content)));
    }
    if loopback {
        page = page.route_layer(from_fn(guard::local_hosts_only));
    }
    page.route("/healthz", get(probes::health))
        .route("/readyz", get(probes::readiness))
        .route("/metrics", get(metrics::scrape))
        .layer(map_response(guard::add_headers))
        .with_state(board)
}
