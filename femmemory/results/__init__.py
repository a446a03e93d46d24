"""What a run leaves behind: fields, probes, checkpoints and pictures."""
