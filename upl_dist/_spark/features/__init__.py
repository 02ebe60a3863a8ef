"""From a catalogue to its items' features."""
