//! Overrides from variables.

use super::*;

fn with(rest: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
    read(&[HEAD, rest].concat(), Syntax::Toml, variables).map(|loaded| loaded.config)
}

#[test]
fn variables_reach_names_with_hyphens() {
    let variables = [
        ("METERGATE_BUSES__LINE_1__BAUD", "19200"),
        ("METERGATE_METERS__FEEDER_1__ALLOW", "relay,clock"),
        ("METERGATE_METERS__FEEDER_1__GROUPS__MIN_MAX", "15m"),
    ];
    let site = SITE.replace("[meters", "baud = 19200\n[meters");
    let stated = valid(&(site + "allow = ['relay', 'clock']\ngroups.min-max = '15m'"));
    assert_eq!(with(SITE, &variables), Ok(stated));
}

#[test]
fn variables_that_are_not_settings_are_ignored() {
    let variables = [
        ("METERGATE_SERVICE_HOST", "192.0.2.1"),
        ("METERGATE_PORT", "tcp://192.0.2.1:9480"),
        ("METERGATE_PORT_9480_TCP_ADDR", "192.0.2.1"),
        ("METERGATE_CONFIG", "a.toml"),
        ("OTHER__THING", "1"),
    ];
    assert_eq!(with(SITE, &variables), Ok(valid(SITE)));
}

#[test]
fn a_password_of_digits_keeps_its_zeros_and_replaces_the_files() {
    let config = with("username = 'u'\npassword_file = 'absent'", &[("METERGATE_MQTT__PASSWORD", "00123")]);
    assert_eq!(config.unwrap().mqtt.password.unwrap().expose(), "00123");
}

#[test]
fn an_empty_variable_restores_the_default() {
    let config = with(&[SITE, "allow = ['relay']"].concat(), &[("METERGATE_METERS__FEEDER_1__ALLOW", "")]);
    assert_eq!(config, Ok(valid(SITE)));
}

#[test]
fn a_mistake_in_a_variable_names_the_variable() {
    let error = with("", &[("METERGATE_MQTT__KEEPALIVE", "5s")]).unwrap_err();
    assert_eq!(
        error,
        "$METERGATE_MQTT__KEEPALIVE: mqtt.keepalive: unknown key; did you mean \"keep_alive\"?"
    );
}

#[test]
fn a_variable_that_fits_two_meters_changes_neither() {
    let site = [SITE, &meter("feeder_1", "seabus", 2)].concat();
    let error = with(&site, &[("METERGATE_METERS__FEEDER_1__ALLOW", "relay")]).unwrap_err();
    assert_says(&error, "could mean this or \"feeder_1\"");
}
