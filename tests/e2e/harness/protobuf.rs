//! Our protobuf messages, as a consumer would write them from docs/topics.md and the schema.

#[derive(prost::Message)]
pub struct Status {
    #[prost(bool, tag = "3")]
    pub online: bool,
    #[prost(message, repeated, tag = "5")]
    pub metrics: Vec<Definition>,
}

#[derive(prost::Message)]
pub struct Definition {
    #[prost(uint32, tag = "1")]
    pub id: u32,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, tag = "3")]
    pub unit: String,
}

#[derive(prost::Message)]
pub struct Telemetry {
    #[prost(string, tag = "1")]
    pub meter: String,
    #[prost(message, repeated, tag = "2")]
    pub readings: Vec<Reading>,
    #[prost(bool, tag = "3")]
    pub historical: bool,
}

#[derive(prost::Message)]
pub struct Reading {
    #[prost(int64, tag = "1")]
    pub time_us: i64,
    #[prost(sint32, repeated, tag = "2")]
    pub id_steps: Vec<i32>,
    #[prost(sint64, repeated, tag = "3")]
    pub digits: Vec<i64>,
    #[prost(sint32, repeated, tag = "4")]
    pub exponents: Vec<i32>,
}

#[derive(prost::Message)]
pub struct Event {
    #[prost(uint32, tag = "3")]
    pub code: u32,
    #[prost(string, tag = "4")]
    pub text: String,
}
