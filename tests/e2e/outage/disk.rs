//! The spool at its cap, damaged, out of room, and shared.

use serde_json::json;

use super::{METER, meter, spool};
use crate::harness::{Meters, Site, wait_until};

#[test]
fn at_the_cap_the_oldest_readings_go_before_any_event_and_it_says_so() {
    let (site, meters) = (Site::new(), Meters::on_tcp("seabus", 8));
    site.proxy.cut();
    let agent = site
        .start_agent(&format!("mqtt.format = 'json'\nspool.max_size = '1MiB'\n{}", meters.config(10, "")));
    agent.polls_more(METER, 2);
    meters.control(json!({"do": "setup", "address": 2, "ct_primary": 600}));
    agent.wait_log("Setup changed");
    while !agent.log().contains("the spool is full") {
        assert!(agent.polls_more(METER, 20) < 2000, "the spool never filled");
    }
    meters.control(json!({"do": "dead"}));
    let files = std::fs::read_dir(site.agent.folder().join("data")).unwrap().flatten();
    let spool = files.filter(|file| file.file_name().to_string_lossy().starts_with("spool"));
    let size: u64 = spool.map(|file| file.metadata().unwrap().len()).sum();
    assert!(size < 1300 << 10, "{size}");

    wait_until("the meters to be given up", || agent.metric("meter_up") == 0.0);
    site.proxy.mend();
    site.consumer.wait_for_event(0, "Setup changed");
    site.consumer.wait_for_event(0, "the spool is full");
    let polls = |name: &str| site.consumer.polls(name, 0..i64::MAX);
    wait_until("each reading to be delivered or counted", || {
        let delivered: usize = meters.all.iter().map(|(name, _)| polls(name).len()).sum();
        delivered as f64 + agent.metric("spool_dropped_total") == agent.metric("polls_total")
    });
    let kept = polls(METER);
    let oldest = *kept.first().unwrap();
    assert!(oldest > 1 && kept.into_iter().eq(oldest..=agent.polls(METER)));
    assert_eq!(agent.metric("spool_dropped_total{kind=\"event\""), 0.0);
}

#[test]
fn a_corrupt_spool_is_set_aside_and_reported_and_live_data_flows() {
    let (site, meters) = (Site::new(), meter());
    spool(&site, &meters.config(20, ""), 30);
    let file = site.agent.folder().join("data/spool.db");
    let mut bytes = std::fs::read(&file).unwrap();
    bytes[4096..].fill(0x55);
    std::fs::write(&file, &bytes).unwrap();
    let agent = site.start_agent(&meters.config(50, ""));
    site.consumer.wait_for_event(0, "set aside");
    site.has_every_poll(METER, agent.started, 10);
    assert!(std::fs::read(file.with_extension("db.corrupt-1")).unwrap().ends_with(&bytes[4096..]));
}

#[test]
fn a_full_disk_stops_neither_the_start_nor_live_data_and_an_outage_is_bridged_in_memory() {
    // In blocks of 512 bytes: room for the log alone, and for a few commits.
    for blocks in [16, 160] {
        let (site, meters) = (Site::new(), meter());
        let config = site.config(&meters.config(20, ""));
        let agent = site.agent.another_after(&config, &format!("ulimit -f {blocks}"));
        site.consumer.wait_for(0, "birth", METER);
        site.proxy.cut();
        agent.wait_log("spooling in memory");
        agent.polls_more(METER, 50);
        site.proxy.mend();
        site.consumer.wait_for_event(0, "spooling in memory");
        site.has_every_poll(METER, agent.started, agent.polls_more(METER, 20));
        assert_eq!(agent.log().matches("spooling in memory").count(), 1);
        agent.stop();
    }
}

#[test]
fn a_second_agent_on_one_directory_is_refused_and_does_not_disturb_the_first() {
    let (site, meters) = (Site::new(), meter());
    let first = site.start_agent(&meters.config(50, ""));
    site.consumer.wait_for(0, "birth", METER);
    let second = site.start_agent("");
    assert!(!second.exit().success());
    second.wait_log("another metergate is using");
    site.has_every_poll(METER, first.started, first.polls_more(METER, 5));
    assert!(site.consumer.messages().iter().all(|message| message.kind != "death"));
}

#[test]
#[cfg(target_os = "linux")]
fn memory_does_not_grow_with_the_backlog() {
    let (site, meters) = (Site::new(), Meters::on_tcp("seabus", 8));
    site.proxy.cut();
    let settings = |interval| format!("mqtt.format = 'protobuf'\n{}", meters.config(interval, ""));
    let agent = site.start_agent(&settings(10));
    agent.polls_more(METER, 100);
    let early = agent.peak_memory();
    let polls = agent.polls_more(METER, 400);
    // As values in memory, those 3,200 readings would take over 4 MiB.
    assert!(agent.peak_memory() < early + 1536, "from {early} to {} KiB", agent.peak_memory());
    let started = agent.started;
    agent.stop();

    site.proxy.mend();
    let agent = site.start_agent(&settings(1000));
    site.has_every_poll(METER, started, polls);
    println!("at most {early} KiB at first, and {} KiB in replay", agent.peak_memory());
    assert!(agent.peak_memory() < early + 4096);
}
