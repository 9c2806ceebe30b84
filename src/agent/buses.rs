//! The task of each bus, started, changed and stopped to match the configuration.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::supervise::Supervisor;
use crate::bus::{self, Context, Handle, Member, Presence};
use crate::config::{Bus, Config};
use crate::control::Routes;
use crate::driver::trace;
use crate::link::{FeedLink, Link, Port};
use crate::model::{Report, Subject};
use crate::status::{BusStatus, Shared, tracer};

/// Only this many buses start and poll at the same moment. Work that is under way takes memory, and waits for the rest.
const WAVE: usize = 250;
/// Long enough to identify a wave. With a poll each second, 25 waves then lie 40 ms apart.
const BETWEEN_WAVES: Duration = Duration::from_millis(240);

struct Running {
    config: Bus,
    handle: Handle,
    task: JoinHandle<()>,
}

pub struct Buses {
    running: BTreeMap<String, Running>,
    routes: Shared<Routes>,
    context: Context,
    supervisor: Supervisor,
}

impl Buses {
    pub fn new(config: Arc<Config>, context: Context, supervisor: Supervisor) -> Self {
        let routes = Shared::new(Routes { config, meters: BTreeMap::new() });
        Self { running: BTreeMap::new(), routes, context, supervisor }
    }

    pub fn routes(&self) -> Shared<Routes> {
        self.routes.clone()
    }

    pub fn reports(&self) -> mpsc::Sender<(Subject, Report)> {
        self.context.reports.clone()
    }

    /// First lets go of what changed, so that a port is closed before it is opened again and a meter dies before
    /// it is born again. Then starts what is new.
    pub async fn apply(&mut self, config: &Arc<Config>) {
        let stale =
            self.running.extract_if(.., |name, running| config.buses.get(name) != Some(&running.config));
        stop(stale.map(|(_, running)| running)).await;
        let mut routes = self.routes.lock().clone();
        let before = routes.meters.len();
        routes.meters.retain(|name, (member, _)| {
            self.running.contains_key(&member.config.bus)
                && config.meters.get(&**name) == Some(&member.config)
        });
        routes.config = config.clone();
        if routes.meters.len() < before {
            join_all(self.assign(&routes)).await;
        }
        for (name, meter) in &config.meters {
            let Some(bus) = config.buses.get(&meter.bus) else { continue };
            if !self.running.contains_key(&meter.bus) {
                self.running.insert(meter.bus.clone(), self.spawn(&meter.bus, bus));
            }
            if let Some(running) =
                self.running.get(&meter.bus).filter(|_| !routes.meters.contains_key(name.as_str()))
            {
                let member = Member::new(name, meter.clone());
                routes.meters.insert(member.name.clone(), (member, running.handle.clone()));
            }
        }
        let used: BTreeSet<&String> = config.meters.values().map(|meter| &meter.bus).collect();
        let idle = self.running.extract_if(.., |name, _| !used.contains(name));
        stop(idle.map(|(_, running)| running)).await;
        self.assign(&routes);
    }

    /// Tells the buses, the command path and the board which meters there are.
    fn assign(&self, routes: &Routes) -> Vec<impl Future + use<>> {
        let mut members: BTreeMap<&str, Vec<Member>> = BTreeMap::new();
        for (member, _) in routes.meters.values() {
            members.entry(&member.config.bus).or_default().push(member.clone());
        }
        let (board, statuses) = (&self.supervisor.board, routes.meters.values().map(|(member, _)| member));
        *board.meters.lock() =
            statuses.map(|member| (member.name.to_string(), member.status.clone())).collect();
        board.buses.lock().retain(|name, _| self.running.contains_key(name));
        *self.routes.lock() = routes.clone();
        let buses = self.running.iter();
        buses
            .map(|(name, running)| {
                running.handle.set_members(members.remove(name.as_str()).unwrap_or_default())
            })
            .collect()
    }

    fn spawn(&self, name: &str, config: &Bus) -> Running {
        let has_line =
            matches!((&config.link.port, config.feed), (Port::Serial(_), _) | (Port::Tcp(_), None));
        let baud = has_line.then_some(config.link.baud);
        let status = Shared::new(BusStatus {
            port: config.link.port.to_string(),
            baud,
            slowdown: 1.0,
            ..Default::default()
        });
        self.supervisor.board.buses.lock().insert(name.to_owned(), status.clone());
        let origin = self.context.origin + BETWEEN_WAVES * (self.running.len() / WAVE) as u32;
        let context = Context { origin, ..self.context.clone() };
        let (handle, supervisor) = (Handle::default(), self.supervisor.clone());
        let (name, bus, requests, routes) = (name.to_owned(), config.clone(), handle.clone(), self.routes());
        let task = tokio::spawn(async move {
            loop {
                let tracer = tracer(status.clone(), bus.trace.then(|| trace::to_stderr(&name)));
                let (requests, shared, status) = (requests.clone(), context.clone(), status.clone());
                let task = if bus.feed.is_some() {
                    bus::FedBus::run(FeedLink::new(bus.link.clone(), Some(tracer)), requests, shared, status)
                        .boxed()
                } else {
                    let mut link = Link::new(bus.link.clone());
                    link.set_tracer(tracer);
                    Box::new(bus::Bus::new(&name, link, requests, shared, status)).run().boxed()
                };
                if supervisor.survives(&format!("The task of bus {name}"), task).await {
                    break;
                }
                let on_bus =
                    |(member, _): &(Member, Handle)| (member.config.bus == name).then(|| member.clone());
                let members: Vec<Member> = routes.lock().meters.values().filter_map(on_bus).collect();
                for member in members {
                    let reason = "its bus was restarted".to_owned();
                    member.enter(Presence::Offline(reason.clone()));
                    let _ = context
                        .reports
                        .send((Subject::Meter(member.name), Report::Offline(Timestamp::now(), reason)))
                        .await;
                }
            }
        });
        Running { config: config.clone(), handle, task }
    }

    pub async fn stop(&mut self) {
        stop(std::mem::take(&mut self.running).into_values()).await;
    }
}

async fn stop(buses: impl Iterator<Item = Running>) {
    let tasks: Vec<JoinHandle<()>> =
        buses.inspect(|running| running.handle.stop()).map(|running| running.task).collect();
    join_all(tasks).await;
}
