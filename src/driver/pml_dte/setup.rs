//! The PM172's setup, which this protocol can only read.

use crate::driver::pml::setup::{DEMAND_PERIODS, PORT, SEQUENCE};
use crate::driver::setup::{Field, Form};

const WIRING: Form = Form::Choice(&[(0, "4-wire wye"), (1, "delta"), (4, "3-wire wye")]);
const AMPS: Form = Form::Number(5, 10_000, 0);

pub const BASIC: &[Field] = &[
    Field::new("pt_primary_v", 16, 4, Form::Number(120, 1_150_000, 0)).read_only(),
    Field::new("ct_primary_a", 22, 2, AMPS).read_only(),
    Field::new("baud_code", 24, 2, Form::Number(1, 9, 0)).read_only(),
    Field::new("wiring", 26, 2, WIRING).read_only(),
    Field::new("phase_sequence", 30, 2, SEQUENCE).read_only(),
    Field::new("demand_period_min", 36, 2, Form::Number(1, 60, 0)).read_only(),
    Field::new("demand_periods", 38, 2, DEMAND_PERIODS).read_only(),
    Field::new("standard_frequency_hz", 42, 2, Form::Number(25, 400, 0)).read_only(),
    Field::new("port", 48, 2, PORT).read_only(),
    Field::new("neutral_ct_primary_a", 60, 2, AMPS).read_only(),
];
