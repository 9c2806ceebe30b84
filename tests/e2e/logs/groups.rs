//! The choice of what to poll, and how often.

use serde_json::Value as Json;

use crate::harness::{JSON, Site, TCP, wait_for};

/// The values of every reading, once `name` has come in `count` of them.
fn readings_until(site: &Site, name: &str, count: usize) -> Vec<Json> {
    wait_for(name, || {
        let all = site.client.all();
        let values = all.iter().filter(|it| it.on("m/telemetry")).map(|it| it.json()["values"].take());
        Some(values.collect::<Vec<_>>()).filter(|readings| times(readings, name) >= count)
    })
}

fn times(readings: &[Json], name: &str) -> usize {
    readings.iter().filter(|values| values.get(name).is_some()).count()
}

#[test]
fn each_group_has_its_own_interval_and_min_max_can_be_scheduled() {
    for protocol in ["df1-3710", "seabus", "satec-ascii"] {
        let groups = "groups = { energy = '1h', status = 'off', min-max = '1500ms' }";
        let site = Site::start(protocol, TCP, &format!("interval = '100ms'\nlogs = false\n{groups}\n{JSON}"));
        let readings = readings_until(&site, "Maximum/Current/A", 2);
        assert_eq!(times(&readings, "Energy/ActiveExport"), 1, "{protocol}");
        assert_eq!(times(&readings, "Relay/1/State"), 0, "{protocol}");
        assert_eq!(times(&readings, "Frequency"), readings.len(), "{protocol}");
        let extremes = readings.iter().find(|it| it.get("Maximum/Current/A").is_some()).unwrap();
        let is_time =
            |value: &Json| value.as_str().is_some_and(|text| text.parse::<jiff::Timestamp>().is_ok());
        assert!(extremes.as_object().unwrap().values().any(is_time), "{protocol}: {extremes}");
        let readings = readings_until(&site, "Frequency", 8);
        assert!(times(&readings, "Maximum/Current/A") < times(&readings, "Frequency"), "{protocol}");
    }
}

#[test]
fn include_and_exclude_choose_what_is_born_and_published() {
    let patterns = "include = ['Voltage/?N', '*Power/Total']\nexclude = ['Voltage/B*', 'Apparent*']";
    for protocol in crate::harness::PROTOCOLS {
        let site = Site::start(protocol, TCP, &format!("logs = false\n{patterns}\n{JSON}"));
        let status = site.client.wait_on(0, "m/status").json();
        for values in readings_until(&site, "Voltage/AN", 2).iter().chain([&status["metrics"]]) {
            let mut names: Vec<_> =
                values.as_object().unwrap().keys().filter(|it| !it.starts_with("Demand/")).collect();
            names.sort();
            assert_eq!(
                names,
                ["ActivePower/Total", "ReactivePower/Total", "Voltage/AN", "Voltage/CN"],
                "{protocol}"
            );
        }
    }
}
