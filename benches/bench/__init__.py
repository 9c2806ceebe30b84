"""The benchmark of metergate. It shares no code with the agent."""
