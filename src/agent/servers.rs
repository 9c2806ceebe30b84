//! A listener that keeps trying for its address: a port that is taken must not stop the telemetry.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::task::JoinHandle;

const RETRY: Duration = Duration::from_secs(5);

pub struct Server(Option<JoinHandle<()>>);

impl Server {
    /// Returns once its address is free again.
    pub async fn stop(&mut self) {
        if let Some(task) = self.0.take() {
            task.abort();
            let _ = task.await;
        }
    }
}

/// Listens on `address`, if there is one, and hands the listener to `run`.
pub fn serve<F: Future<Output = ()> + Send>(
    what: &'static str,
    scheme: &'static str,
    address: Option<SocketAddr>,
    run: impl Fn(TcpListener) -> F + Send + Sync + 'static,
) -> Server {
    let task = |address: SocketAddr| async move {
        let mut complained = false;
        loop {
            match TcpListener::bind(address).await {
                Ok(listener) => {
                    tracing::info!("{what} is at {scheme}://{}", listener.local_addr().unwrap_or(address));
                    run(listener).await;
                }
                Err(error) if !std::mem::replace(&mut complained, true) => {
                    tracing::error!("{what} cannot listen on {address}, and will keep trying: {error}");
                }
                Err(_) => {}
            }
            tokio::time::sleep(RETRY).await;
        }
    };
    Server(address.map(|address| tokio::spawn(task(address))))
}
