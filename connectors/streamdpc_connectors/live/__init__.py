"""What sources that run until stopped share: metrics, health, messages and a state folder."""
