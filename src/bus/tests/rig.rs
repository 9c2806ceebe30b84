//! A bus wired to simulated meters in memory.

use std::sync::Arc;
use std::time::Duration;

use metergate_sim::Simulator;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use crate::bus::{Bus, Context, Handle, Job, Member, Outcome};
use crate::config::{self, Config, Meter};
use crate::link::Link;
use crate::model::{Order, Reading, Record, Report, Subject};
use crate::status::{BusStatus, Shared};

pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const PROTOCOLS: [&str; 5] = ["pml-dte", "df1-3710", "seabus", "satec-ascii", "pmu-modbus"];
pub const SERIAL: &str = "port = '/dev/line'";

const HEAD: &str = "node = {group = 'g', id = 'n'}\nmqtt.url = 'mqtt://127.0.0.1'\n";

/// 4700s at addresses from 1, each named for its address.
pub fn site(port: &str, meters: u16, interval: &str) -> Config {
    let head = format!("{HEAD}buses.b.port = '{port}'\n");
    let meter = |n| {
        format!("meters.{n} = {{bus = 'b', protocol = 'seabus', address = {n}, interval = '{interval}'}}\n")
    };
    config::from_toml(&(1..=meters).map(meter).fold(head, |text, meter| text + &meter)).unwrap()
}

pub fn context() -> (Context, mpsc::Receiver<(Subject, Report)>) {
    let (reports, reported) = mpsc::channel(1 << 20);
    (Context { reports, cursors: Shared::default(), origin: Instant::now() }, reported)
}

pub struct Rig {
    pub simulator: Simulator,
    handle: Handle,
    pub members: Vec<Member>,
    pub status: Shared<BusStatus>,
    reports: mpsc::Receiver<(Subject, Report)>,
}

impl Rig {
    /// Numbered 4700s at 9600 baud.
    pub fn start(meters: u16, interval: &str, options: &str) -> Self {
        Self::of(site("/dev/line", meters, interval), options)
    }

    /// One of those, with a change to its settings.
    pub fn with(options: &str, change: impl FnOnce(&mut Meter)) -> Self {
        let mut config = site("/dev/line", 1, "200ms");
        change(Arc::make_mut(config.meters.get_mut("1").unwrap()));
        Self::of(config, options)
    }

    fn of(config: Config, options: &str) -> Self {
        let meters = config.meters.len();
        Self::connect(
            config,
            &format!("--protocol seabus --address 1-{meters} --baud 9600 --numbered {options}"),
        )
    }

    /// One meter of any protocol, polled each second. `bus` and `meter` are lines of TOML.
    pub fn one(protocol: &str, bus: &str, meter: &str, options: &str) -> Self {
        let text = format!(
            "{HEAD}[buses.b]\n{bus}\n[meters.m]\nbus = 'b'\nprotocol = '{protocol}'\naddress = 2\n{meter}"
        );
        Self::connect(
            config::from_toml(&text).unwrap(),
            &format!("--protocol {protocol} --address 2 {options}"),
        )
    }

    fn connect(config: Config, args: &str) -> Self {
        let (simulator, stream) = Simulator::duplex(args.trim()).unwrap();
        let link = Link::over_with(stream, config.buses["b"].link.clone());
        let members: Vec<Member> =
            config.meters.iter().map(|(name, meter)| Member::new(name, meter.clone())).collect();
        let ((context, reports), handle, status) = (context(), Handle::default(), Shared::default());
        drop(handle.set_members(members.clone()));
        tokio::spawn(Box::new(Bus::new("b", link, handle.clone(), context, status.clone())).run());
        Self { simulator, handle, members, status, reports }
    }

    pub fn control(&self, request: &str) {
        self.simulator.control(request).unwrap();
    }

    /// Runs for `time`. Gives each request's meter, its text, and the share of the time until the next request.
    pub async fn watch(&self, time: Duration) -> Vec<(u16, String, f64)> {
        let from = self.simulator.now().as_microsecond();
        sleep(time).await;
        let journal = self.simulator.journal();
        let pairs = journal.windows(2).filter(|pair| pair[0].time_us >= from);
        let share = |micros: i64| micros as f64 / time.as_micros() as f64;
        pairs
            .map(|pair| (pair[0].address, pair[0].what.clone(), share(pair[1].time_us - pair[0].time_us)))
            .collect()
    }

    /// Gives the first meter an order that may run after `wait`.
    pub fn order(&self, order: Order, wait: Duration) -> impl Future<Output = Outcome> + use<> {
        let (answer, outcome) = tokio::sync::oneshot::channel();
        let mut job = Job::new(self.members[0].config.clone(), order, Instant::now() + MINUTE, |it| {
            drop(answer.send(it))
        });
        job.not_before += wait;
        self.handle.submit(job);
        async { outcome.await.unwrap() }
    }

    pub fn polls(&self) -> Vec<u64> {
        self.members.iter().map(|member| member.status.lock().polls).collect()
    }

    pub fn warnings(&self) -> Vec<String> {
        self.members[0].status.lock().warnings.clone()
    }

    pub fn drain(&mut self) -> Vec<(Subject, Report)> {
        std::iter::from_fn(|| self.reports.try_recv().ok()).collect()
    }

    /// Runs for `time`, and gives the live readings since the last call. No meter may die meanwhile.
    pub async fn readings(&mut self, time: Duration) -> Vec<Arc<Reading>> {
        sleep(time).await;
        let reading = |(_, report)| match report {
            Report::Offline(_, reason) => {
                panic!("{} went offline: {reason}", self.members[0].config.protocol.name)
            }
            Report::Record(Record::Reading(reading)) => Some(reading),
            _ => None,
        };
        std::iter::from_fn(|| self.reports.try_recv().ok()).filter_map(reading).collect()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.handle.stop();
    }
}
