//! The ways of writing one configuration, and what each gives.

use proptest::prelude::*;

use super::*;
use crate::model::Group;
use crate::{metric, testing};

#[test]
fn a_file_with_no_meters_gets_the_documented_defaults() {
    let Config { mqtt, spool, http, meters, sparkplug, .. } = valid("");
    assert_eq!(mqtt.servers[0].to_string(), "mqtt://127.0.0.1:1883");
    assert_eq!((mqtt.keep_alive.as_secs(), mqtt.max_payload, mqtt.max_rate), (30, 262_144, None));
    assert_eq!((mqtt.client_id.as_str(), mqtt.format), ("metergate-plant-edge", Format::Sparkplug));
    assert_eq!((spool.enabled, spool.max_size, sparkplug.replay_window.as_secs()), (true, 1 << 30, 120));
    assert_eq!((http, meters.len()), ("127.0.0.1:9480".parse().ok(), 0));
}

#[test]
fn encodings_and_line_ends_change_nothing() {
    let yaml = "buses: {line-1: {port: /dev/ttyUSB0}}\nmeters:\n  feeder-1: {bus: line-1, protocol: seabus, address: 120}";
    for (name, text) in [("a.toml", [HEAD, SITE].concat()), ("a.YML", [YAML_HEAD, yaml].concat())] {
        let marked = format!("\u{feff}# Zähler\n{text}").replace('\n', "\r\n");
        let forms: [Vec<u8>; 6] = [
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            [b"# Z\xe4hler\n", text.as_bytes()].concat(),
            text.replace('\n', "\r").into(),
        ];
        for bytes in forms {
            assert_eq!(load_bytes(name, &bytes), Ok(valid(SITE)));
            assert_eq!(load_bytes("no-extension", &bytes), Ok(valid(SITE)));
        }
    }
}

#[test]
fn a_legacy_code_page_in_a_value_is_refused_not_guessed() {
    let error = load_bytes("a.toml", &[HEAD.as_bytes(), b"username = 'Z\xe4hler'"].concat()).unwrap_err();
    assert_says(&error, ":6: mqtt.username: holds characters that are not UTF-8");
}

#[test]
fn letter_case_quotes_and_spaces_change_nothing() {
    let clean =
        "interval = '500ms'\nallow = ['relay:2', 'clock']\ntimezone = 'Asia/Tokyo'\ninclude = ['Voltage/*']";
    let loose = "format = ' Sparkplug'\n[buses.line-1]\nport = ' /dev/ttyUSB0 '\nbaud = '9600'\nparity = 'NONE'\n\
                 [meters.feeder-1]\nbus = 'line-1 '\nprotocol = 'SEAbus'\naddress = '0120'\nlogs = 'Yes'\n\
                 interval = '0.5 S'\nallow = 'Relay:2, CLOCK'\ntimezone = 'asia/tokyo'\ninclude = ' VOLTAGE/*'";
    assert_eq!(valid(loose), valid(&[SITE, clean].concat()));
}

#[test]
fn times_and_sizes_have_their_usual_units() {
    let time = |text| parse::duration(Duration::ZERO)(text).ok().map(|time| time.as_millis());
    let times = ["500ms", "15M", "1h30m", "2 days", "0"].map(time);
    assert_eq!(times, [500, 900_000, 5_400_000, 172_800_000, 0].map(Some));
    assert_eq!(["5", "1,000ms", "-1s", "1s ago", "", "4000000000d"].map(time), [None; 6]);
    let size = |text| parse::size::<u64>(1..=1 << 40)(text).ok();
    let sizes = ["128KB", "128 kib", "1.5MB", "1Gi", "4096", "7B"].map(size);
    assert_eq!(sizes, [128_000, 131_072, 1_500_000, 1 << 30, 4096, 7].map(Some));
    assert_eq!(["KB", "-1KB", "1XB", "1,5MB", "9TB", "nan"].map(size), [None; 6]);
}

#[test]
fn urls_get_their_usual_port_and_path() {
    let urls = "['MQTTS://Broker', 'ws://[::1]', 'wss://b:8443/Path', 'mqtt://[::1]:1/']";
    let config = from_toml(&HEAD.replace("'mqtt://127.0.0.1'", urls)).unwrap();
    let urls: Vec<String> = config.mqtt.servers.iter().map(ToString::to_string).collect();
    assert_eq!(urls, ["mqtts://broker:8883", "ws://[::1]:80/mqtt", "wss://b:8443/Path", "mqtt://[::1]:1"]);
}

#[test]
fn relative_paths_start_at_the_files_folder() {
    let folder = tempfile::tempdir().unwrap();
    let text =
        HEAD.replace("[mqtt]", "data_dir = 'state'\n[mqtt]") + "username = 'u'\npassword_file = 'secret'";
    std::fs::write(folder.path().join("secret"), " 007 \r\n").unwrap();
    std::fs::write(folder.path().join("a.toml"), text).unwrap();
    let config = load_with(&folder.path().join("a.toml"), &Options::default()).unwrap().config;
    assert_eq!(config.node.data_dir, folder.path().join("state"));
    assert_eq!(config.mqtt.password.unwrap().expose(), " 007 ");
}

#[test]
fn a_yaml_password_that_looks_like_a_number_stays_as_typed() {
    for password in ["00123", "1e5", "1.10", "0x1F", "yes"] {
        let loaded = read(&format!("{YAML_HEAD}  username: u\n  password: {password}"), Syntax::Yaml, &[]);
        assert_eq!(loaded.unwrap().config.mqtt.password.unwrap().expose(), password);
    }
}

#[test]
fn groups_patterns_and_deadbands_select_as_documented() {
    let keys = "include = ['Voltage/*']\nexclude = ['*/Aux']\ngroups = {energy = 'off', min_max = '15m'}\n\
                deadbands = {'*' = '1%', 'Voltage/AN' = 0.5}";
    let meter = &valid(&[SITE, keys].concat()).meters["feeder-1"];
    let selected =
        [metric!("Voltage/AN"), metric!("Voltage/Aux"), metric!("Frequency")].map(|m| meter.selects(m));
    assert_eq!(selected, [true, false, false]);
    let seconds = [Group::Basic, Group::Energy, Group::MinMax].map(|g| Some(meter.interval_of(g)?.as_secs()));
    assert_eq!(seconds, [Some(1), None, Some(900)]);
    let deadbands: Vec<Deadband> = meter.deadbands.iter().map(|(_, deadband)| *deadband).collect();
    assert_eq!(deadbands, [Deadband::Absolute(0.5), Deadband::Percent(1.0)]);
}

#[test]
fn only_the_relays_that_are_named_are_allowed() {
    let nothing = &valid(SITE).meters["feeder-1"];
    assert!(!nothing.allow.any() && !nothing.driver.allows_relays);
    let some = &valid(&[SITE, "allow = ['relay:2', 'relay:32']"].concat()).meters["feeder-1"];
    assert_eq!(some.allow, Allow { relays: 0x8000_0002, read: true, ..Allow::default() });
    assert!(some.driver.allows_relays);
}

#[test]
fn a_clock_is_broadcast_only_when_every_meter_that_hears_it_agrees() {
    let may_broadcast = |protocol, keys: &str| {
        let config = valid(&[SITE, "allow = 'clock'\n", &meter("other", protocol, 2), keys].concat());
        config.meters["feeder-1"].driver.may_broadcast_clock
    };
    assert!(may_broadcast("seabus", "allow = 'clock'"));
    assert!(may_broadcast("pml-dte", ""));
    assert!(!may_broadcast("seabus", ""));
    assert!(!may_broadcast("seabus", "allow = 'clock'\ntimezone = 'Asia/Tokyo'"));
}

#[test]
fn the_printed_settings_load_to_the_same_configuration() {
    let loaded = read(include_str!("../../../config/full.toml"), Syntax::Toml, &[]).unwrap();
    assert_eq!(from_toml(&loaded.effective).unwrap(), loaded.config);
}

#[test]
fn yaml_that_multiplies_or_nests_without_end_is_refused() {
    let lines = (1..12).map(|n| format!("k{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9)));
    let multiplying = "k0: &a0 x\n".to_owned() + &lines.collect::<String>();
    assert_says(&read(&multiplying, Syntax::Yaml, &[]).unwrap_err(), "aliases copy too much");
    assert_says(&read(&"- ".repeat(50_000), Syntax::Yaml, &[]).unwrap_err(), "not valid YAML");
    for deep in ["a = ".to_owned() + &"[".repeat(50_000), "a.".repeat(50_000) + "a = 1"] {
        assert_says(&read(&deep, Syntax::Toml, &[]).unwrap_err(), "not valid TOML");
    }
}

proptest! {
    #![proptest_config(testing::seeded())]

    #[test]
    fn arbitrary_bytes_are_refused_by_name(bytes in prop::collection::vec(any::<u8>(), 0..200), yaml: bool) {
        let syntax = if yaml { Syntax::Yaml } else { Syntax::Toml };
        assert_says(&read(&text::decode(&bytes), syntax, &[]).unwrap_err(), "file:");
    }

    #[test]
    fn a_damaged_example_loads_or_is_refused_by_name(
        at: prop::sample::Index,
        cut in 0..8_usize,
        patch in r#"[ -~\n"'é]{0,6}"#,
        yaml: bool,
    ) {
        let (text, syntax) = match yaml {
            true => (include_str!("../../../config/site.yaml"), Syntax::Yaml),
            false => (include_str!("../../../config/full.toml"), Syntax::Toml),
        };
        let (before, after) = text.split_at(at.index(text.len() - cut));
        if let Err(error) = read(&[before, &patch, &after[cut..]].concat(), syntax, &[]) {
            assert_says(&error, "file:");
        }
    }

    #[test]
    fn any_value_for_any_key_loads_or_is_refused_by_name(
        key: prop::sample::Index,
        value in r"\PC{0,12}|-?[0-9]{1,22}(\.[0-9]+)?(ms|s|h|d|KB|TiB|%)?|(relay:|mqtt://|tcp://)[0-9\[\]:/é]{0,8}",
    ) {
        let text = [HEAD, SITE].concat();
        let effective = read(&text, Syntax::Toml, &[]).unwrap().effective;
        let mut keys: Vec<&str> = effective.lines().filter_map(|line| line.split(' ').next()).collect();
        keys.extend(["meters.feeder-1.allow", "meters.feeder-1.include", "meters.feeder-1.deadbands.frequency"]);
        let variable = format!("METERGATE_{}", key.get(&keys).replace('.', "__"));
        match read(&text, Syntax::Toml, &[(&variable, &value)]) {
            Ok(loaded) => prop_assert!(line_loads(&loaded.config).iter().all(|line| line.share().is_finite())),
            Err(error) => prop_assert!(error.contains(&variable) || error.contains("file:"), "{}", error),
        }
    }
}
