//! The Siemens 4700, over SEAbus.

mod explain;
mod logs;
mod packets;
mod setup;
#[cfg(test)]
mod tests;
mod waveform;
mod wire;

use self::logs::{EVENTS, SNAPSHOTS, Walk};
use self::packets::{
    FORWARD, LONG, LONG_ALARMS, MAXIMA, MINIMA, OLD_LONG_LEN, SHORT, SHORT_ALARMS, STATUS, TOTALS,
};
use self::wire::{Unit, view};
use super::pml::layout::{Packet, Scene, Traits};
use super::pml::menu::Menu;
use super::pml::ping::Pings;
use super::pml::view::View;
use super::pml::{self, command, history, time};
use super::setup::{Raw, Section};
use super::{
    ClockReading, Cost, DriverConfig, Error, Identity, Link, LogBatch, MeterDriver, Poll, Protocol, Setting,
    Verdict, Waveform, async_trait,
};
use crate::model::{Action, Decimal, MeterZone, MetricSet, Reset, Sample};

pub static PROTOCOL: Protocol = Protocol {
    name: "seabus",
    meter: "Siemens 4700",
    addresses: 1..=254,
    even_addresses: false,
    modbus_tcp: false,
    password: false,
    is_text: |_| false,
    settings: &[pml::PACKET, RELAY_COMMAND],
    build: |config| Ok(Box::new(Siemens4700::new(config)?)),
    advise,
    explain: explain::explain,
    notice: None,
};

const RELAY_COMMAND: Setting = Setting {
    key: "relay_command",
    values: &["1f", "1a"],
    help: "The message type of Control Relays, on which Siemens's manuals disagree",
};

const DEVICE_TYPE: i64 = 4700;
/// The firmware that split the energies into forward and reverse, and gave each relay a mode.
const NEW_FIRMWARE: i64 = 0x2304;
const RELAYS: u8 = 3;

static LONG_MENU: &[&Packet] = &[&LONG, &SHORT, &MINIMA, &MAXIMA];
static SHORT_MENU: &[&Packet] = &[&SHORT, &MINIMA, &MAXIMA];

fn advise(config: &DriverConfig) -> Vec<String> {
    let advice = "relays are allowed and relay_command is not stated. Control Relays is message 1Fh in the 1993 \
                  protocol manual; the later SG-6363-00 is reported to use 1Ah, and 1Fh for a clear. 1Fh will \
                  be sent: check your meter's manual, then set relay_command to \"1f\" or \"1a\"";
    let unstated = config.allows_relays && !config.settings.contains_key(RELAY_COMMAND.key);
    unstated.then(|| advice.to_owned()).into_iter().collect()
}

fn traits(mode: i64, firmware: i64) -> Traits {
    pml::wiring(mode).0 | if firmware < NEW_FIRMWARE { TOTALS } else { FORWARD }
}

struct Siemens4700 {
    pings: Pings,
    unit: Unit,
    zone: MeterZone,
    relay_command: u8,
    menu: Menu,
    /// The long reply's length, by the firmware and then as last seen.
    long_len: usize,
    /// The live packet that is polled, and where its alarm status starts.
    live: (&'static Packet, usize),
    /// The event counter when the setup was last read. A change of setup is an event.
    checked_at: Option<i64>,
    /// The event counter and the new-snapshot flag at the last poll.
    logged_at: Option<i64>,
    snapshot_flag: bool,
    events: Walk,
    snapshots: Walk,
}

impl Siemens4700 {
    fn new(config: &DriverConfig) -> Result<Self, String> {
        PROTOCOL.check_address(config.address)?;
        let (packets, live) = match config.is(pml::PACKET.key, "short") {
            true => (SHORT_MENU, (&SHORT, SHORT_ALARMS)),
            false => (LONG_MENU, (&LONG, LONG_ALARMS)),
        };
        Ok(Self {
            unit: Unit(config.address as u8),
            zone: config.zone.clone(),
            relay_command: if config.is(RELAY_COMMAND.key, "1a") { wire::RELAYS_1A } else { wire::RELAYS_1F },
            menu: Menu::new(packets, wire::OVERHEAD + 10, traits(0, NEW_FIRMWARE)),
            long_len: LONG.len,
            live,
            checked_at: None,
            logged_at: None,
            snapshot_flag: false,
            pings: Pings::default(),
            events: Walk::default(),
            snapshots: Walk::default(),
        })
    }

    fn scene(&self) -> Scene<'_> {
        Scene::new(self.menu.traits(), &self.zone)
    }

    /// A long reply without its last field comes from old firmware, whatever the setup said.
    fn decode(&self, packet: &Packet, data: &[u8], samples: &mut Vec<Sample>) {
        let mut scene = self.scene();
        if data.len() < packet.len {
            scene.has = scene.has & !FORWARD | TOTALS;
        }
        packet.decode(view(data), &scene, samples);
    }

    async fn samples(&self, link: &mut Link, packet: &Packet) -> Result<Vec<Sample>, Error> {
        let mut samples = Vec::new();
        self.decode(packet, &self.unit.read_packet(link, packet).await?, &mut samples);
        Ok(samples)
    }

    /// Takes note of the alarm status bytes that start at `at`.
    fn watch(&mut self, data: View, at: usize, poll: &mut Poll) {
        let (counter, flag) = (data.unsigned(at + 4, 1), data.bit(at + 3, 5) == Some(true));
        poll.recheck |= counter != self.checked_at;
        if std::mem::replace(&mut self.logged_at, counter) != counter {
            poll.grown_logs.push(EVENTS.name.into());
        }
        // The manual does not say what lowers the flag, so only its rise counts.
        if !std::mem::replace(&mut self.snapshot_flag, flag) && flag {
            poll.grown_logs.push(SNAPSHOTS.name.into());
        }
    }
}

#[async_trait]
impl MeterDriver for Siemens4700 {
    async fn ping(&mut self, link: &mut Link) -> Result<(), Error> {
        if self.pings.use_setup() {
            return self.unit.read_setup(link).await.map(drop);
        }
        self.pings.note(self.unit.read_packet(link, &STATUS).await)
    }

    async fn identify(&mut self, link: &mut Link) -> Result<Identity, Error> {
        // The counter comes first, so that a change of setup at any later moment shows in a poll.
        let counter = view(&self.unit.read_packet(link, self.live.0).await?).unsigned(self.live.1 + 4, 1);
        let data = self.unit.read_setup(link).await?;
        let setup = view(&data);
        let word = |at| setup.unsigned(at, 2).unwrap_or_default();
        let (device, firmware, amp_scale, mode) = (word(0x02), word(0x04), word(0x10), word(0x14));
        if device != DEVICE_TYPE {
            return Err(Error::Invalid(format!("this SEAbus device is of type {device}, not a 4700")));
        }
        let has = traits(mode, firmware);
        if (has ^ self.menu.traits()) & FORWARD != 0 {
            self.long_len = if has & FORWARD == 0 { OLD_LONG_LEN } else { LONG.len };
        }
        self.menu.set_traits(has);
        self.checked_at = counter;
        self.logged_at = self.logged_at.or(counter);
        // Bytes that are "not used" may hold anything, and must not look like a change of setup.
        let steady = [(0x07, 3), (0x0E, 2), (wire::PASSWORD_AT, 2)]
            .into_iter()
            .fold(data.clone(), |data, (at, width)| view(&data).without(at, width));
        Ok(Identity {
            model: PROTOCOL.meter.into(),
            firmware: pml::firmware(firmware),
            wiring: pml::wiring(mode).1.into(),
            ct_primary: Some(Decimal { digits: amp_scale, exponent: 0 }),
            setup: steady,
            ..Identity::default()
        })
    }

    fn metrics(&self) -> MetricSet {
        self.menu.metrics()
    }

    async fn poll(&mut self, link: &mut Link, wanted: &MetricSet) -> Result<Poll, Error> {
        let mut poll = Poll::default();
        for packet in self.menu.plan(wanted) {
            let data = self.unit.read_packet(link, packet).await?;
            self.decode(packet, &data, &mut poll.samples);
            if packet.kind == LONG.kind {
                if std::mem::replace(&mut self.long_len, data.len()) != data.len() {
                    self.checked_at = None;
                }
                self.watch(view(&data), LONG_ALARMS, &mut poll);
            } else if packet.kind == SHORT.kind {
                self.watch(view(&data), SHORT_ALARMS, &mut poll);
            }
        }
        Ok(poll)
    }

    fn cost(&self, wanted: &MetricSet) -> Cost {
        let len = |packet: &Packet| if packet.kind == LONG.kind { self.long_len } else { packet.len };
        pml::cost(self.menu.packets(wanted).map(len), wire::OVERHEAD, wire::USUAL_TURNAROUND)
    }

    fn actions(&self) -> Vec<Action> {
        command::actions(RELAYS, &[Reset::Energy, Reset::Counters, Reset::MinMax])
    }

    async fn act(&mut self, link: &mut Link, action: Action) -> Result<(), Error> {
        let unit = self.unit;
        match action {
            Action::Relay(number @ 1..=RELAYS, action) => {
                unit.write(link, self.relay_command, &command::relay_words(number, action)).await
            }
            Action::Reset(Reset::Energy) => {
                unit.write(link, wire::CLEAR_KWH, &[]).await?;
                unit.write(link, wire::CLEAR_KVARH, &[]).await
            }
            Action::Reset(Reset::Counters) => unit.write(link, wire::CLEAR_COUNTER, &[]).await,
            Action::Reset(Reset::MinMax) => {
                unit.read_fixed(link, wire::RESET_MINIMA, &[], MINIMA.len).await?;
                unit.read_fixed(link, wire::RESET_MAXIMA, &[], MAXIMA.len).await.map(drop)
            }
            _ => Err(command::lacking(action)),
        }
    }

    async fn verify(&mut self, link: &mut Link, action: Action) -> Result<Verdict, Error> {
        match action {
            Action::Relay(number @ 1..=RELAYS, action) => {
                let data = self.unit.read_packet(link, self.live.0).await?;
                let operated = view(&data).bit(self.live.1 + 2, number + 1) == Some(true);
                Ok(command::relay(number, action, operated, None))
            }
            Action::Reset(Reset::Energy) => Ok(command::energies_cleared(&self.samples(link, &LONG).await?)),
            Action::Reset(Reset::Counters) => {
                Ok(command::counter_cleared(&self.samples(link, &SHORT).await?))
            }
            Action::Reset(Reset::MinMax) => {
                let clock = self.unit.read_time(link).await?;
                let (scene, mut samples) = (Scene { clock, ..self.scene() }, Vec::new());
                for packet in [&MINIMA, &MAXIMA] {
                    packet.decode(view(&self.unit.read_packet(link, packet).await?), &scene, &mut samples);
                }
                Ok(command::extremes_reset(&samples, &scene))
            }
            _ => Err(command::lacking(action)),
        }
    }

    async fn read_clock(&mut self, link: &mut Link) -> Result<ClockReading, Error> {
        time::reading(self.unit.read_time(link).await?)
    }

    async fn write_clock(&mut self, link: &mut Link) -> Result<(), Error> {
        self.unit.set_time(link, &self.zone).await
    }

    fn logs(&self) -> Vec<String> {
        vec![EVENTS.name.into(), SNAPSHOTS.name.into()]
    }

    async fn read_log(
        &mut self,
        link: &mut Link,
        log: &str,
        cursor: Option<&str>,
    ) -> Result<LogBatch, Error> {
        if log == EVENTS.name {
            if let Some(news) = self.events.advance(&EVENTS, self.unit, link, cursor).await? {
                return logs::DIALECT.batch(&std::mem::take(&mut self.events).history, news, &self.zone);
            }
        } else if log != SNAPSHOTS.name {
            return Err(history::no_such_log(log));
        } else if let Some(news) = self.snapshots.advance(&SNAPSHOTS, self.unit, link, cursor).await? {
            let clock = if news.count > 0 { self.unit.read_time(link).await? } else { None };
            // The flag may fall with this read and rise again before the next poll.
            self.snapshot_flag &= news.count == 0;
            let history = std::mem::take(&mut self.snapshots).history;
            return logs::snapshots(&history, news, &self.scene(), clock);
        }
        Ok(history::unfinished(cursor))
    }

    async fn waveform(&mut self, link: &mut Link, channel: &str) -> Result<Waveform, Error> {
        waveform::capture(self.unit, link, self.menu.traits(), channel).await
    }

    fn setup_sections(&self) -> Vec<Section> {
        setup::sections(self.menu.traits())
    }

    async fn read_setup(&mut self, link: &mut Link, section: &Section) -> Result<Vec<Raw>, Error> {
        setup::read(self.unit, link, section).await
    }

    async fn write_setup(
        &mut self,
        link: &mut Link,
        section: &Section,
        new: &[(usize, Raw)],
    ) -> Result<(), Error> {
        setup::write(self.unit, link, section, new).await
    }
}
