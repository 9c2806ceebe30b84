//! The setup blocks of the manual's section 3.6, a row for each field: name, offset, registers and form.

use crate::driver::setup::Field;
use crate::driver::setup::Form::{self, Choice, Flag, Ipv4, Number, Text};

const WORD: Form = Number(0, 65535, 0);
const LONG: Form = Number(i32::MIN as i64, i32::MAX as i64, 0);
const NINE_DIGITS: Form = Number(-999_999_999, 999_999_999, 0);
/// Seconds, or when negative, cycles.
const INTERVAL: Form = Number(-100_000_000, 100_000_000, -3);
const RATE: Form = Number(1, 240, 0);
const STREAM_ID: Form = Number(1, 65534, 0);
const IP_PORT: Form = Number(1024, 49151, 0);
const NAME: Form = Text(16);
const LOGIC: Form = Choice(&[(0, "or"), (1, "and")]);
const WEEK: Form = Choice(&[(1, "first"), (2, "second"), (3, "third"), (4, "fourth"), (5, "last")]);
const WEEKDAY: Form =
    Choice(&[(1, "sun"), (2, "mon"), (3, "tue"), (4, "wed"), (5, "thu"), (6, "fri"), (7, "sat")]);
const RELATION: Form = Choice(&[
    (0, "none"),
    (1, ">="),
    (2, "<="),
    (3, "="),
    (4, "!="),
    (5, "on"),
    (6, "off"),
    (7, "new"),
    (8, "delta"),
    (12, "delta+"),
    (13, "delta-"),
    (14, "rdelta"),
    (15, "rdelta+"),
    (16, "rdelta-"),
]);

pub const MODBUS: &[Field] = &[
    Field::new("raw_low", 0, 1, Number(0, 32768, 0)),
    Field::new("raw_high", 1, 1, Number(1023, 65535, 0)),
    Field::new("voltage_scale_v", 2, 1, Number(60, 600, 0)),
    Field::new("current_scale_a", 3, 1, Number(10, 200, -1)),
    Field::new(
        "format",
        6,
        1,
        Choice(&[(0, "integer"), (1, "float-values"), (4, "float-counters"), (5, "float")]),
    ),
];

pub const BASIC: &[Field] = &[
    Field::new("pt_ratio", 1, 1, Number(10, 65000, -1)),
    Field::new("pt_secondary_v", 2, 1, Number(500, 7000, -1)),
    Field::new("ct_primary_a", 5, 1, Number(1, 30000, 0)),
    Field::new("nominal_frequency_hz", 17, 1, Choice(&[(50, "50"), (60, "60")])),
    Field::new("phase_order", 18, 1, Choice(&[(0, "ABC"), (1, "CBA")])),
    Field::new("frame_rate", 23, 1, RATE),
    Field::new("reverse_current_a", 60, 1, Flag),
    Field::new("reverse_current_b", 61, 1, Flag),
    Field::new("reverse_current_c", 62, 1, Flag),
];

pub const LOCAL: &[Field] = &[
    Field::new("utc_offset_min", 0, 1, Number(-720, 720, 0)),
    Field::new("dst", 1, 1, Flag),
    Field::new("dst_start_month", 2, 1, Number(1, 12, 0)),
    Field::new("dst_start_week", 3, 1, WEEK),
    Field::new("dst_start_weekday", 4, 1, WEEKDAY),
    Field::new("dst_end_month", 5, 1, Number(1, 12, 0)),
    Field::new("dst_end_week", 6, 1, WEEK),
    Field::new("dst_end_weekday", 7, 1, WEEKDAY),
    Field::new("clock_source", 8, 1, Choice(&[(0, "irig-b"), (0x7FFD, "ptp")])),
    Field::new("dst_start_hour", 10, 1, Number(1, 6, 0)),
    Field::new("dst_end_hour", 11, 1, Number(1, 6, 0)),
];

pub const PORT: &[Field] = &[
    Field::new(
        "protocol",
        0,
        1,
        Choice(&[(0, "modbus-rtu"), (1, "modbus-ascii"), (2, "dnp3"), (7, "iec-60870-5")]),
    )
    .comms(),
    Field::new("interface", 1, 1, Choice(&[(2, "rs-485")])).comms(),
    Field::new("address", 2, 1, Number(1, 247, 0)).comms(),
    Field::new(
        "baud",
        3,
        1,
        Choice(&[
            (4, "2400"),
            (5, "4800"),
            (6, "9600"),
            (7, "19200"),
            (8, "38400"),
            (9, "57600"),
            (10, "115200"),
        ]),
    )
    .comms(),
    Field::new("data_format", 4, 1, Choice(&[(0, "7E1"), (1, "8N1"), (2, "8E1")])).comms(),
    Field::new("reply_delay_ms", 7, 1, Number(0, 1000, 0)).comms(),
    Field::new("character_timeout_ms", 8, 1, Number(1, 1000, 0)).comms(),
];

pub const NETWORK: &[Field] = &[
    Field::new("ip_address", 0, 2, Ipv4).comms(),
    Field::new("subnet_mask", 2, 2, Ipv4).comms(),
    Field::new("gateway", 4, 2, Ipv4).comms(),
    Field::new("dhcp", 6, 2, Flag).comms(),
    Field::new("idle_timeout_s", 14, 2, Number(0, 300, 0)),
    Field::new("switch_mode", 18, 2, Choice(&[(0, "daisy-chain"), (1, "separated")])).comms(),
    Field::new("keepalive_s", 20, 2, Number(0, 60, 0)),
];

pub const NOTIFICATION: &[Field] = &[
    Field::new("enabled", 0, 2, Flag),
    Field::new("server", 2, 2, Ipv4),
    Field::new("port", 4, 2, WORD),
    Field::new("register", 6, 2, WORD),
];

pub const FILE: &[Field] = &[
    Field::new("wrap_around", 1, 1, Flag),
    Field::new("records", 2, 1, WORD),
    Field::new("sections", 3, 1, Number(0, 0, 0)),
    Field::new("parameters", 4, 1, Number(0, 16, 0)),
    Field::new("record_bytes", 7, 1, WORD).read_only(),
];

pub const DATA_LOG: &[Field] = &[
    Field::new("point_1", 0, 1, WORD),
    Field::new("point_2", 1, 1, WORD),
    Field::new("point_3", 2, 1, WORD),
    Field::new("point_4", 3, 1, WORD),
    Field::new("point_5", 4, 1, WORD),
    Field::new("point_6", 5, 1, WORD),
    Field::new("point_7", 6, 1, WORD),
    Field::new("point_8", 7, 1, WORD),
    Field::new("point_9", 8, 1, WORD),
    Field::new("point_10", 9, 1, WORD),
    Field::new("point_11", 10, 1, WORD),
    Field::new("point_12", 11, 1, WORD),
    Field::new("point_13", 12, 1, WORD),
    Field::new("point_14", 13, 1, WORD),
    Field::new("point_15", 14, 1, WORD),
    Field::new("point_16", 15, 1, WORD),
];

pub const SETPOINT: &[Field] = &[
    Field::new("trigger_1", 0, 1, WORD),
    Field::new("trigger_2", 1, 1, WORD),
    Field::new("trigger_3", 2, 1, WORD),
    Field::new("trigger_4", 3, 1, WORD),
    Field::new("logic_1", 4, 1, LOGIC),
    Field::new("logic_2", 5, 1, LOGIC),
    Field::new("logic_3", 6, 1, LOGIC),
    Field::new("logic_4", 7, 1, LOGIC),
    Field::new("relation_1", 8, 1, RELATION),
    Field::new("relation_2", 9, 1, RELATION),
    Field::new("relation_3", 10, 1, RELATION),
    Field::new("relation_4", 11, 1, RELATION),
    Field::new("operate_limit_1", 12, 2, LONG),
    Field::new("operate_limit_2", 14, 2, LONG),
    Field::new("operate_limit_3", 16, 2, LONG),
    Field::new("operate_limit_4", 18, 2, LONG),
    Field::new("release_limit_1", 20, 2, LONG),
    Field::new("release_limit_2", 22, 2, LONG),
    Field::new("release_limit_3", 24, 2, LONG),
    Field::new("release_limit_4", 26, 2, LONG),
    Field::new("action_1", 28, 1, WORD),
    Field::new("action_2", 29, 1, WORD),
    Field::new("action_3", 30, 1, WORD),
    Field::new("action_4", 31, 1, WORD),
    Field::new("action_value_1", 32, 2, LONG),
    Field::new("action_value_2", 34, 2, LONG),
    Field::new("action_value_3", 36, 2, LONG),
    Field::new("action_value_4", 38, 2, LONG),
    Field::new("operate_delay_s", 40, 2, Number(0, 10_000_000, -3)),
    Field::new("release_delay_s", 42, 2, Number(0, 10_000_000, -3)),
];

pub const TIMERS: &[Field] = &[
    Field::new("timer_1_s", 0, 2, INTERVAL),
    Field::new("timer_2_s", 2, 2, INTERVAL),
    Field::new("timer_3_s", 4, 2, INTERVAL),
    Field::new("timer_4_s", 6, 2, INTERVAL),
    Field::new("timer_5_s", 8, 2, INTERVAL),
    Field::new("timer_6_s", 10, 2, INTERVAL),
    Field::new("timer_7_s", 12, 2, INTERVAL),
    Field::new("timer_8_s", 14, 2, INTERVAL),
    Field::new("timer_9_s", 16, 2, INTERVAL),
    Field::new("timer_10_s", 18, 2, INTERVAL).read_only(),
    Field::new("timer_11_s", 20, 2, INTERVAL).read_only(),
    Field::new("timer_12_s", 22, 2, INTERVAL).read_only(),
    Field::new("timer_13_s", 24, 2, INTERVAL).read_only(),
    Field::new("timer_14_s", 26, 2, INTERVAL).read_only(),
    Field::new("timer_15_s", 28, 2, INTERVAL).read_only(),
    Field::new("timer_16_s", 30, 2, INTERVAL).read_only(),
];

pub const COUNTER_SOURCE: &[Field] = &[
    Field::new("source", 0, 1, Number(0, 0x0718, 0)),
    Field::new("counter_index", 1, 1, Number(0, 31, 0)),
    Field::new("multiplier", 2, 2, Number(-10000, 10000, 0)),
];

pub const INPUT: &[Field] = &[
    Field::new("pulse_mode", 0, 1, Choice(&[(0, "pulse"), (1, "kyz")])),
    Field::new("inverted", 1, 1, Choice(&[(0, "none"), (1, "pulse"), (2, "input"), (3, "both")])),
    Field::new("debounce_ms", 2, 1, Number(1, 1000, 0)),
];

pub const RELAY: &[Field] = &[
    Field::new("mode", 0, 1, Choice(&[(0, "unlatched"), (1, "latched"), (2, "pulse"), (3, "kyz")])),
    Field::new(
        "options",
        1,
        1,
        Choice(&[(0, "none"), (1, "inverting"), (2, "retentive"), (3, "inverting-retentive")]),
    ),
    Field::new("pulse_width_ms", 2, 1, Number(1, 3000, 0)),
];

pub const ANALOG_INPUT: &[Field] = &[
    Field::new("point", 0, 1, WORD),
    Field::new("zero_scale", 2, 2, NINE_DIGITS),
    Field::new("full_scale", 4, 2, NINE_DIGITS),
];

pub const SYNCHROPHASORS: &[Field] = &[
    Field::new("station_name", 0, 10, NAME),
    Field::new("stream_1_id", 10, 1, STREAM_ID),
    Field::new("coordinates", 11, 1, Choice(&[(0, "rectangular"), (1, "polar")])),
    Field::new(
        "phasor_format",
        12,
        1,
        Choice(&[(0, "integer"), (1, "float"), (2, "float-actual-frequency")]),
    ),
    Field::new("frame_rate", 13, 1, RATE),
    Field::new("latitude_deg", 22, 2, Number(-9_000_000, 9_000_000, -5)),
    // Beyond 128, a float cannot hold a fifth decimal.
    Field::new("longitude_deg", 24, 2, Number(-1_800_000, 1_800_000, -4)),
    Field::new("elevation_m", 26, 2, Number(-100_000, 100_000, -1)),
    Field::new("change_count", 28, 1, WORD).read_only(),
    Field::new("udp_port", 29, 1, IP_PORT),
    Field::new("tcp_port", 30, 1, IP_PORT),
    Field::new("stop_udp_streams", 31, 1, Flag),
    Field::new("udp_1_enabled", 32, 1, Flag),
    Field::new("udp_1_port", 33, 1, IP_PORT),
    Field::new("udp_1_address", 34, 2, Ipv4),
    Field::new("class", 36, 1, Choice(&[(0, "P"), (1, "M")])),
    Field::new("analog_format", 37, 1, Choice(&[(0, "integer"), (1, "float")])),
    Field::new("analog_bits", 38, 1, Number(0, 31, 0)),
    Field::new("digital_words", 39, 1, Number(0, 2, 0)),
    Field::new("clock_source", 40, 1, Choice(&[(0, "irig-b"), (1, "ptp")])),
    Field::new("phasor_type", 41, 1, Number(0, 7, 0)),
    Field::new("spontaneous_config", 42, 1, Choice(&[(0, "none"), (1, "cfg-2"), (2, "cfg-3")])),
    Field::new("stream_1_rate", 43, 1, RATE),
    Field::new("udp_2_enabled", 44, 1, Flag),
    Field::new("udp_2_port", 45, 1, IP_PORT),
    Field::new("udp_2_address", 46, 2, Ipv4),
    Field::new("udp_1_id", 48, 1, STREAM_ID),
    Field::new("udp_1_rate", 49, 1, RATE),
    Field::new("udp_2_id", 50, 1, STREAM_ID),
    Field::new("udp_2_rate", 51, 1, RATE),
    Field::new("stream_2_id", 52, 1, STREAM_ID),
    Field::new("stream_2_rate", 53, 1, RATE),
];

pub const PHASOR_NAMES: &[Field] = &[
    Field::new("va", 0, 10, NAME),
    Field::new("vb", 10, 10, NAME),
    Field::new("vc", 20, 10, NAME),
    Field::new("ia", 30, 10, NAME),
    Field::new("ib", 40, 10, NAME),
    Field::new("ic", 50, 10, NAME),
    Field::new("v1", 60, 10, NAME),
    Field::new("i1", 70, 10, NAME),
    Field::new("v2", 80, 10, NAME),
    Field::new("i2", 90, 10, NAME),
];

pub const ANALOG_NAMES: &[Field] = &[
    Field::new("p", 0, 10, NAME),
    Field::new("q", 10, 10, NAME),
    Field::new("s", 20, 10, NAME),
    Field::new("pf", 30, 10, NAME),
];
