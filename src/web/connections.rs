//! Accepts connections, and limits their number, their size and their time.

use std::collections::VecDeque;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

/// One more closes the oldest, so that idle clients cannot lock out a probe.
pub const MAX_CONNECTIONS: usize = 64;
pub const MAX_REQUEST_BYTES: usize = 32 * 1024;
const REQUEST_TIME: Duration = Duration::from_secs(5);
const CONNECTION_TIME: Duration = Duration::from_secs(30);

/// Dropping this closes every connection.
pub async fn serve(mut listener: TcpListener, routes: Router) {
    let mut tasks = JoinSet::new();
    let mut open = VecDeque::<AbortHandle>::new();
    loop {
        // axum's `accept` waits out errors, such as a lack of file descriptors.
        let (stream, _) = axum::serve::Listener::accept(&mut listener).await;
        while tasks.try_join_next().is_some() {}
        open.retain(|task| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        open.push_back(tasks.spawn(answer(stream, routes.clone())));
        // In a burst, those that have sent a request are answered before they become the oldest.
        tokio::task::yield_now().await;
    }
}

/// Answers one request. With no keep-alive, a single deadline covers a slow writer and a slow reader.
async fn answer(stream: TcpStream, routes: Router) {
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIME)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    match tokio::time::timeout(CONNECTION_TIME, connection).await {
        Ok(Ok(())) => {}
        Ok(Err(error)) => tracing::debug!(%error, "HTTP connection failed"),
        Err(_) => tracing::debug!("HTTP client was too slow"),
    }
}
