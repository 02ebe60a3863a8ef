"""The commands of `upl`: their options, and what they print."""
