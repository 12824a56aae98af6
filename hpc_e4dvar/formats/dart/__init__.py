"""Reading DART's observation sequences (obs_seq), as text or binary."""
