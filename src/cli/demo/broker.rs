//! The embedded broker. It is for the demo and the tests: it listens on loopback and has no login.

use std::net::{Ipv4Addr, SocketAddr};

use rmqtt::context::ServerContext;
use rmqtt::net::Builder;
use rmqtt::server::MqttServer;

/// Starts a broker on a thread of its own, which lasts as long as the process. Port 0 picks a free one.
pub fn start(port: u16) -> anyhow::Result<SocketAddr> {
    let (ready, started) = std::sync::mpsc::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::Builder::new().name("broker".into()).spawn(move || {
        runtime.block_on(async {
            match build(port).await {
                Ok((server, address)) => {
                    let _ = ready.send(Ok(address));
                    if let Err(error) = server.run().await {
                        tracing::error!("the embedded broker stopped: {error}");
                    }
                }
                Err(error) => drop(ready.send(Err(error))),
            }
        });
    })?;
    started.recv()?
}

async fn build(port: u16) -> anyhow::Result<(MqttServer, SocketAddr)> {
    let listener = Builder::new()
        .laddr((Ipv4Addr::LOCALHOST, port).into())
        .reuseaddr(Some(true))
        .nodelay(true)
        .max_mqueue_len(100_000)
        .bind()?
        .tcp()?;
    let address = listener.local_addr()?;
    let context = ServerContext::new()
        .busy_check_enable(false)
        .task_exec_workers(64)
        .plugins_config_map_add("rmqtt-retainer", "storage.type = 'ram'")
        .build()
        .await;
    rmqtt_retainer::register(&context, true, false).await?;
    Ok((MqttServer::new(context).listener(listener).build(), address))
}
