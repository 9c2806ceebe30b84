//! The page, the probes and `/metrics`. It reads the board and commands nothing.

use tokio::net::TcpListener;

use crate::status::Board;

/// Serves until it is dropped.
pub async fn serve(_listener: TcpListener, _board: Board) {
    std::future::pending().await
}
