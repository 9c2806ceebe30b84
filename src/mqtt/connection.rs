//! A session with a broker. Sending only queues; `next` does all the I/O, and is safe to cancel.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use anyhow::{Context as _, bail, ensure};
use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::time::{Instant, timeout};

use super::message::{Ended, Incoming, Limits, Message};
use super::packet::{self, Inbound, Outbound};
use super::stream::Stream;
use super::tls;
use crate::config::{Mqtt, MqttVersion};

const LOGIN_TIMEOUT: Duration = Duration::from_secs(15);
/// A packet may be this much larger than `max_payload`, as the echo of a birth can be. A larger one is skipped.
const INPUT_ALLOWANCE: usize = 256 << 10;

/// The most that AWS takes in one SUBSCRIBE.
const FILTERS_PER_PACKET: usize = 8;

pub struct Connection {
    stream: Stream,
    version: MqttVersion,
    input: BytesMut,
    max_input: usize,
    /// What is left of a packet that is too large to keep.
    skipping: usize,
    output: BytesMut,
    unflushed: bool,
    limits: Limits,
    keep_alive: Duration,
    last_packet_id: u16,
    /// The filters of each SUBSCRIBE that has no answer yet.
    subscribing: HashMap<u16, Vec<String>>,
    pings: u64,
    pongs: u64,
    pinged_at: Instant,
}

impl Connection {
    /// Logs in with a clean session.
    pub async fn open(stream: Stream, mqtt: &Mqtt, will: Option<&Message>) -> anyhow::Result<Self> {
        let mut this = Self {
            stream,
            version: mqtt.version,
            input: BytesMut::new(),
            max_input: mqtt.max_payload + INPUT_ALLOWANCE,
            skipping: 0,
            output: BytesMut::new(),
            unflushed: false,
            limits: Limits { no_retain: !mqtt.retain, ..Limits::default() },
            keep_alive: mqtt.keep_alive,
            last_packet_id: 0,
            subscribing: HashMap::new(),
            pings: 0,
            pongs: 0,
            pinged_at: Instant::now(),
        };
        let will = will.map(|will| within(this.limits, will));
        this.queue(&Outbound::Connect(mqtt, will.as_ref()))?;
        let answer = poll_fn(|cx| match this.poll_write(cx) {
            // A broker that refuses a certificate says why, and then closes: read that first.
            Poll::Ready(Err(error)) => this.poll_packet(cx).map(|read| read.and(Err(error))),
            _ => this.poll_packet(cx),
        });
        match timeout(LOGIN_TIMEOUT, answer).await.ok().context("the broker did not answer the login")?? {
            Inbound::Accepted(limits) => {
                this.limits = Limits { no_retain: limits.no_retain || !mqtt.retain, ..limits }
            }
            _ => bail!("the broker did not answer the login first"),
        }
        if let Some(seconds @ 1..) = this.limits.keep_alive {
            this.keep_alive = Duration::from_secs(seconds.into());
        }
        Ok(this)
    }

    /// Queues a message, with as much of its QoS and its retain flag as the broker takes. At QoS 1 it returns the
    /// packet id.
    pub fn publish(&mut self, message: &Message) -> anyhow::Result<Option<u16>> {
        let message = &within(self.limits, message);
        let id = message.acknowledged.then(|| self.packet_id());
        self.queue(&Outbound::Publish(message, id.unwrap_or(0))).map(|()| id)
    }

    /// Queues a subscription that is answered by itself.
    pub fn subscribe(&mut self, filter: &str, acknowledged: bool) -> anyhow::Result<()> {
        self.subscribe_to_all(&[(filter.to_owned(), acknowledged)])
    }

    /// Queues subscriptions in few packets, since Azure takes only five a second. With each filter is whether it is
    /// at QoS 1.
    pub fn subscribe_to_all(&mut self, filters: &[(String, bool)]) -> anyhow::Result<()> {
        filters.chunks(FILTERS_PER_PACKET).try_for_each(|filters| {
            let id = self.packet_id();
            self.subscribing.insert(id, filters.iter().map(|(filter, _)| filter.clone()).collect());
            self.queue(&Outbound::Subscribe(filters, id))
        })
    }

    /// A filter that the broker has not yet answered.
    pub fn pending_subscription(&self) -> Option<&str> {
        self.subscribing.values().flatten().next().map(String::as_str)
    }

    /// Queues a ping, unless one is still unanswered.
    pub fn ping(&mut self) -> anyhow::Result<()> {
        if self.pings == self.pongs {
            (self.pings, self.pinged_at) = (self.pings + 1, Instant::now());
            self.queue(&Outbound::Ping)?;
        }
        Ok(())
    }

    /// How many pings have been queued.
    pub fn pings(&self) -> u64 {
        self.pings
    }

    /// Call at least once a second. It pings when that is due, and fails when a ping goes unanswered.
    pub fn keep_alive(&mut self) -> anyhow::Result<()> {
        let waited = self.pinged_at.elapsed();
        ensure!(self.pings == self.pongs || waited < self.keep_alive, "the broker stopped answering");
        if waited + Duration::from_secs(1) >= self.keep_alive { self.ping() } else { Ok(()) }
    }

    /// Bytes that are queued and not yet written.
    pub fn queued(&self) -> usize {
        self.output.len()
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// Writes what is queued and, if `listening`, reads, until something happens.
    pub async fn next(&mut self, listening: bool) -> anyhow::Result<Incoming> {
        poll_fn(|cx| {
            if self.unflushed && self.poll_write(cx)?.is_ready() {
                return Poll::Ready(Ok(Incoming::Drained));
            }
            if !listening {
                return Poll::Pending;
            }
            let inbound = ready!(self.poll_packet(cx))?;
            Poll::Ready(self.accept(inbound))
        })
        .await
    }

    /// Sends DISCONNECT after all that is queued, and waits a moment for the broker to hang up.
    pub async fn close(mut self, with_will: bool) {
        if self.queue(&Outbound::Disconnect(with_will)).is_ok() {
            let _ = timeout(Duration::from_secs(1), async { while self.next(true).await.is_ok() {} }).await;
        }
    }

    fn accept(&mut self, inbound: Inbound) -> anyhow::Result<Incoming> {
        Ok(match inbound {
            Inbound::Accepted(_) => bail!("the broker answered the login twice"),
            Inbound::Publish(delivery, id) => {
                if let Some(id) = id {
                    self.queue(&Outbound::Acknowledge(id))?;
                }
                Incoming::Delivery(delivery)
            }
            Inbound::Acknowledged(id) => Incoming::Acknowledged(id),
            Inbound::Refused(id, why) => Incoming::Refused(id, why),
            Inbound::Subscribed(id, refusals) => {
                let filters = self.subscribing.remove(&id).unwrap_or_default();
                let refused = filters.iter().zip(&refusals).filter(|(_, refusal)| refusal.is_some());
                let refused: Vec<&str> = refused.map(|(filter, _)| filter.as_str()).collect();
                match refusals.into_iter().flatten().next() {
                    Some(why) => Incoming::Subscribed(refused.join(" and "), Some(why)),
                    None => Incoming::Subscribed(filters.join(" and "), None),
                }
            }
            Inbound::Pong => {
                self.pongs = self.pings;
                Incoming::Pong(self.pongs)
            }
        })
    }

    fn packet_id(&mut self) -> u16 {
        self.last_packet_id = self.last_packet_id.checked_add(1).unwrap_or(1);
        self.last_packet_id
    }

    fn queue(&mut self, packet: &Outbound<'_>) -> anyhow::Result<()> {
        self.unflushed = true;
        packet::write(self.version, packet, &mut self.output)
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<anyhow::Result<()>> {
        while !self.output.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.output)).map_err(tls::explain)? {
                0 => return Poll::Ready(Err(Ended::WithoutReason.into())),
                written => self.output.advance(written),
            }
        }
        ready!(Pin::new(&mut self.stream).poll_flush(cx)).map_err(tls::explain)?;
        self.unflushed = false;
        Poll::Ready(Ok(()))
    }

    fn poll_packet(&mut self, cx: &mut Context<'_>) -> Poll<anyhow::Result<Inbound>> {
        loop {
            if let Some(inbound) = self.buffered_packet()? {
                return Poll::Ready(Ok(inbound));
            }
            self.input.reserve(4096);
            if ready!(pin!(self.stream.read_buf(&mut self.input)).poll(cx)).map_err(tls::explain)? == 0 {
                return Poll::Ready(Err(Ended::WithoutReason.into()));
            }
        }
    }

    fn buffered_packet(&mut self) -> anyhow::Result<Option<Inbound>> {
        let skipped = self.skipping.min(self.input.len());
        self.input.advance(skipped);
        self.skipping -= skipped;
        let Some((header, total)) = packet::measure(&self.input)? else { return Ok(None) };
        if total > self.max_input {
            let start = packet::read_oversized(&self.input, header, total)?;
            self.skipping = if start.is_some() { total } else { 0 };
            Ok(start)
        } else if total <= self.input.len() {
            packet::read(self.version, self.input.split_to(total)).map(Some)
        } else {
            Ok(None)
        }
    }
}

fn within(limits: Limits, message: &Message) -> Message {
    let (acknowledged, retain) =
        (message.acknowledged && !limits.no_qos_1, message.retain && !limits.no_retain);
    Message { acknowledged, retain, ..message.clone() }
}
