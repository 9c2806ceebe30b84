//! A live Sparkplug host that we did not write: srad's application, with every reason for a rebirth on.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::Value as Json;
use srad::app::generic_app::{ApplicationBuilder, MetricStore, RebirthConfig, StateUpdateError};
use srad::app::{MetricBirthDetails, MetricDetails, SubscriptionConfig};
use srad::client_rumqtt::{EventLoop, MqttOptions};
use srad::types::MetricId;
use tokio::runtime::{Builder, Runtime};

use crate::harness::{Broker, Metric, MetricExt, wait_until};

pub type Tags = HashMap<String, Json>;
/// The live values of each device that is not stale.
type Devices = Arc<Mutex<HashMap<String, Tags>>>;

pub struct Host {
    devices: Devices,
    connections: Arc<AtomicUsize>,
    _runtime: Runtime,
}

impl Host {
    pub fn start(broker: &Broker) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (devices, connections) = (Devices::default(), Arc::new(AtomicUsize::new(0)));
        let (shared, count, port) = (devices.clone(), connections.clone(), broker.port());
        runtime.spawn(async move {
            let (events, client) = EventLoop::new(MqttOptions::new("srad", "127.0.0.1", port), 16);
            let (application, _client) =
                ApplicationBuilder::new("scada", events, client, SubscriptionConfig::AllGroups)
                    .with_rebirth_config(RebirthConfig { invalid_payload: true, ..RebirthConfig::default() })
                    .on_online(move || _ = count.fetch_add(1, SeqCst))
                    .on_node_created(move |node| {
                        let devices = shared.clone();
                        node.on_device_created(move |device| {
                            let (name, devices) = (device.name().to_owned(), devices.clone());
                            device.register_metric_store(Store { name, devices, names: HashMap::new() });
                        });
                    })
                    .build();
            application.run().await;
        });
        Self { devices, connections, _runtime: runtime }
    }

    pub fn wait_connected(&self, times: usize) {
        wait_until("srad to connect", || self.connections.load(SeqCst) >= times);
    }

    /// `None` while the host takes the device for stale.
    pub fn tags(&self, device: &str) -> Option<Tags> {
        self.devices.lock().unwrap().get(device).cloned()
    }
}

struct Store {
    name: String,
    devices: Devices,
    names: HashMap<MetricId, String>,
}

fn value(details: MetricDetails) -> Json {
    Metric { value: details.value.map(|value| value.0), ..Metric::default() }.json()
}

impl MetricStore for Store {
    fn set_stale(&mut self) {
        self.devices.lock().unwrap().remove(&self.name);
    }

    fn update_from_birth(
        &mut self,
        all: Vec<(MetricBirthDetails, MetricDetails)>,
    ) -> Result<(), StateUpdateError> {
        self.names = all.iter().map(|(birth, _)| (birth.get_metric_id(), birth.name.clone())).collect();
        let tags = all.into_iter().map(|(birth, details)| (birth.name, value(details))).collect();
        self.devices.lock().unwrap().insert(self.name.clone(), tags);
        Ok(())
    }

    fn update_from_data(&mut self, all: Vec<(MetricId, MetricDetails)>) -> Result<(), StateUpdateError> {
        let mut devices = self.devices.lock().unwrap();
        let tags = devices.get_mut(&self.name).ok_or(StateUpdateError::UnknownMetric)?;
        for (id, details) in all {
            let name = self.names.get(&id).ok_or(StateUpdateError::UnknownMetric)?;
            if !details.is_historical {
                tags.insert(name.clone(), value(details));
            }
        }
        Ok(())
    }
}
