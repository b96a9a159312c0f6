"""The theorems of the paper: presets, batch schedules, guarantees and bounds."""
