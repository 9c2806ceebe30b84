//! The ACL of docs/commands.md, on a real Mosquitto.

use std::process::Command;

use serde_json::json;

use super::forms::{self, dated};
use crate::harness::{Agent, Broker, Client, Simulator, TCP};

#[test]
#[ignore = "needs Mosquitto"]
fn under_the_acl_of_the_docs_only_the_operator_moves_a_relay() {
    let folder = tempfile::tempdir().unwrap();
    let passwords = folder.path().join("passwords");
    std::fs::write(&passwords, "edge-1:secret\noperator:secret\nviewer:secret\n").unwrap();
    assert!(Command::new("mosquitto_passwd").arg("-U").arg(&passwords).status().unwrap().success());
    let (page, acl) = (include_str!("../../../docs/commands.md"), folder.path().join("acl"));
    std::fs::write(&acl, page.split_once("```acl").unwrap().1.split_once("```").unwrap().0).unwrap();
    let rules =
        format!("allow_anonymous false\npassword_file {}\nacl_file {}", passwords.display(), acl.display());
    for (format, birth) in
        [("json", "metergate/plant-a/edge-1/m/status"), ("sparkplug", "spBv1.0/plant-a/DBIRTH/edge-1/m")]
    {
        let (broker, line) = (Broker::mosquitto(&rules), Simulator::one("seabus", TCP));
        let login = |user: &str| {
            let mut options = Client::options(broker.port());
            options.set_credentials(user, "secret");
            Client::with(options, &["metergate/#", "spBv1.0/#"])
        };
        let (viewer, operator) = (login("viewer"), login("operator"));
        let config = format!(
            "node = {{group = 'plant-a', id = 'edge-1'}}\n\
             mqtt = {{format = '{format}', username = 'edge-1', password = 'secret'}}\n{}",
            line.config("m", "seabus", "allow = ['relay']")
        );
        let agent = Agent::start(&broker.url(), &config);
        viewer.wait(0, "the meter's birth", |message| message.topic == birth);
        for (client, user, number) in [(&viewer, "viewer", 1), (&operator, "operator", 2)] {
            let command = dated(json!({"id": user, "relay": {"number": number, "action": "operate"}}), 0);
            client.publish("metergate/plant-a/edge-1/m/command", command.to_string(), false);
            let write =
                forms::to_sparkplug(&command, &[(&format!("Relay/{}/State", 2 * number - 1), None, true)]);
            client.publish("spBv1.0/plant-a/DCMD/edge-1/m", write, false);
        }
        operator.publish("metergate/plant-a/edge-1/m/result", "forged", false);
        let result = viewer.wait(0, "a result", |message| message.topic.ends_with("/result"));
        assert!(result.json()["id"] == "operator" && result.json()["status"] == "confirmed", "{result:?}");
        if format == "sparkplug" {
            agent.wait_log("relay 3 operate: confirmed");
        }
        assert!(!agent.log().contains("viewer"));
        assert_eq!(line.state()["relays"][0]["operations"], 0);
        assert!(viewer.all().iter().all(|message| message.bytes != "forged"));
    }
}
