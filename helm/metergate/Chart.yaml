apiVersion: v2
name: metergate
description: Edge agent that polls legacy power meters and publishes them to MQTT as Sparkplug B
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.27.0-0"
keywords: [sparkplug, mqtt, modbus, metering, scada]
